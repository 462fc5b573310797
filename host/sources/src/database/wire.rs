//! A connection to a followed database. sqlx has none for replication, so this is made of `postgres-protocol`'s messages.

use std::fmt;
use std::time::Duration;

use attrium_store::Login;
use attrium_transport::Stream;
use bytes::{Buf, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::{DataRowBody, ErrorResponseBody, Header, Message};
use postgres_protocol::message::frontend;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::error::SourceError;

/// How long connecting, or a short statement, may take.
const SHORT_TIME: Duration = Duration::from_secs(10);
/// The limit on a message before the server has accepted the login. Afterwards it is PostgreSQL's own.
const MAX_GREETING_BYTES: usize = 1 << 20;
const MAX_MESSAGE_BYTES: usize = 1 << 30;
/// The tag of the message with which a stream begins. `postgres-protocol` does not know it.
const COPY_BOTH: u8 = b'W';

/// The settings of every connection. They fix the text of values, and undo a role's time limits. With `row_security`
/// off, a table that would hide rows gives an error. A database with no encoding sends its bytes unchecked, so that
/// one faulty value does not stop the stream.
const SESSION: &str = "
    SET DateStyle = ISO; SET TimeZone = UTC; SET IntervalStyle = iso_8601; SET extra_float_digits = 3;
    SET bytea_output = hex; SET row_security = off; SET synchronous_commit = local; SET jit = off;
    SET statement_timeout = 0; SET lock_timeout = 0; SET idle_in_transaction_session_timeout = 0;
    SET default_transaction_read_only = off; SET default_transaction_isolation = 'read committed';
    SELECT set_config(name, '0', false) FROM unnest(ARRAY['idle_session_timeout', 'transaction_timeout']) AS name
        WHERE current_setting(name, true) IS NOT NULL;
    SELECT set_config('client_encoding', 'SQL_ASCII', false) WHERE current_setting('server_encoding') = 'SQL_ASCII';
    SELECT pg_backend_pid(), current_setting('server_version_num'),
        (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint";

/// A position in the database's write-ahead log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lsn(pub u64);

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:X}/{:X}", self.0 >> 32, self.0 & u64::from(u32::MAX))
    }
}

impl std::str::FromStr for Lsn {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (high, low) = text.split_once('/').ok_or(())?;
        let half = |digits| u32::from_str_radix(digits, 16).map(u64::from).map_err(|_| ());
        Ok(Self(half(high)? << 32 | half(low)?))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Plain,
    Replication,
}

pub struct Connection {
    pub reader: Reader,
    pub writer: Writer,
    /// The process that serves it.
    pub pid: i32,
    /// The server's version, as in 150004.
    pub version: u32,
    /// The microsecond at which the server started. It tells one run of one server from any other.
    pub server: i64,
}

pub struct Reader {
    stream: ReadHalf<Box<dyn Stream>>,
    buffer: BytesMut,
    max_bytes: usize,
}

pub struct Writer(WriteHalf<Box<dyn Stream>>);

/// One row of an answer, as text.
pub struct TextRow(DataRowBody);

pub async fn in_time<T>(work: impl Future<Output = Result<T, SourceError>>) -> Result<T, SourceError> {
    tokio::time::timeout(SHORT_TIME, work).await.unwrap_or(Err(SourceError::TimedOut))
}

impl Connection {
    /// Connects as the application `name`.
    pub async fn open(login: &Login, name: &str, mode: Mode) -> Result<Self, SourceError> {
        in_time(async {
            let (stream, writer) = tokio::io::split(login.connect().await?);
            let reader = Reader { stream, buffer: BytesMut::new(), max_bytes: MAX_GREETING_BYTES };
            let mut connection = Self { reader, writer: Writer(writer), pid: 0, version: 0, server: 0 };
            let mut parameters =
                Vec::from_iter(login.parameters.iter().map(|(name, value)| (*name, &**value)));
            parameters.extend([("application_name", name), ("client_encoding", "UTF8")]);
            parameters.extend((mode == Mode::Replication).then_some(("replication", "database")));
            connection.writer.send(|out| frontend::startup_message(parameters, out)).await?;
            connection.log_in(login).await?;
            connection.reader.max_bytes = MAX_MESSAGE_BYTES;
            connection.next_row().await?;
            let row = connection.query_row(SESSION).await?;
            connection.pid = row.get(0)?;
            connection.version = row.get(1)?;
            connection.server = row.get(2)?;
            Ok(connection)
        })
        .await
    }

    async fn log_in(&mut self, login: &Login) -> Result<(), SourceError> {
        let no_password =
            SourceError::Login("the database asks for a password; put it in the URL or in PGPASSWORD");
        let request = self.reader.receive().await?;
        let password = login.password.as_deref().map(str::as_bytes).ok_or(no_password);
        match request {
            Some(Message::AuthenticationOk) => return Ok(()),
            Some(Message::AuthenticationCleartextPassword) => {
                let password = password?;
                self.writer.send(|out| frontend::password_message(password, out)).await?;
            }
            Some(Message::AuthenticationMd5Password(body)) => {
                let hash = md5_hash(login.user.as_bytes(), password?, body.salt());
                self.writer.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            Some(Message::AuthenticationSasl(_)) => self.prove_password(password?).await?,
            _ => {
                return Err(SourceError::Login("the database asks for neither a password nor a certificate"));
            }
        }
        match self.reader.receive().await? {
            Some(Message::AuthenticationOk) => Ok(()),
            _ => Err(SourceError::Protocol("it did not end the login")),
        }
    }

    async fn prove_password(&mut self, password: &[u8]) -> Result<(), SourceError> {
        let out_of_order = || SourceError::Protocol("it left the exchange of the password");
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        self.writer.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)).await?;
        let Some(Message::AuthenticationSaslContinue(challenge)) = self.reader.receive().await? else {
            return Err(out_of_order());
        };
        scram.update(challenge.data())?;
        self.writer.send(|out| frontend::sasl_response(scram.message(), out)).await?;
        let Some(Message::AuthenticationSaslFinal(proof)) = self.reader.receive().await? else {
            return Err(out_of_order());
        };
        Ok(scram.finish(proof.data())?)
    }

    /// Sends statements. Read their rows with [`Self::next_row`].
    pub async fn send_query(&mut self, sql: &str) -> Result<(), SourceError> {
        self.writer.send(|out| frontend::query(sql, out)).await
    }

    /// The next row, or `None` once the server is ready for more. After an error the connection is of no further use.
    pub async fn next_row(&mut self) -> Result<Option<TextRow>, SourceError> {
        loop {
            match self.reader.receive().await? {
                Some(Message::DataRow(row)) => return Ok(Some(TextRow(row))),
                Some(Message::ReadyForQuery(_)) => return Ok(None),
                _ => {}
            }
        }
    }

    /// Runs statements, and returns the last row that they give, if any.
    pub async fn query(&mut self, sql: &str) -> Result<Option<TextRow>, SourceError> {
        self.send_query(sql).await?;
        let mut last = None;
        while let Some(row) = self.next_row().await? {
            last = Some(row);
        }
        Ok(last)
    }

    pub async fn query_row(&mut self, sql: &str) -> Result<TextRow, SourceError> {
        self.query(sql).await?.ok_or(SourceError::Protocol("an answer has no row"))
    }

    /// Runs a command that begins a stream. From then on, only [`Reader::receive_data`] and [`Writer::send_data`] work.
    pub async fn begin_stream(&mut self, command: &str) -> Result<(), SourceError> {
        self.send_query(command).await?;
        while self.reader.receive().await?.is_some() {}
        Ok(())
    }

    /// Says goodbye, so that the server logs no broken connection.
    pub async fn close(mut self) {
        let goodbye = self.writer.send(|out| {
            frontend::terminate(out);
            Ok(())
        });
        in_time(goodbye).await.ok();
    }
}

impl Reader {
    /// The next message, or `None` for the one with which a stream begins. Dropping the call loses nothing.
    async fn receive(&mut self) -> Result<Option<Message>, SourceError> {
        loop {
            if let Some(header) = Header::parse(&self.buffer)? {
                let length = header.len().cast_unsigned() as usize + 1;
                if length > self.max_bytes {
                    return Err(SourceError::Protocol("a message is too long; is this PostgreSQL's port?"));
                }
                if header.tag() == COPY_BOTH && self.buffer.len() >= length {
                    self.buffer.advance(length);
                    return Ok(None);
                }
                match Message::parse(&mut self.buffer)? {
                    Some(Message::ErrorResponse(body)) => return Err(database_error(&body)),
                    Some(Message::NoticeResponse(_) | Message::ParameterStatus(_)) => continue,
                    Some(message) => return Ok(Some(message)),
                    None => {}
                }
            }
            self.buffer.reserve(16 << 10);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(std::io::Error::new(
                    std::io::ErrorKind::UnexpectedEof,
                    "it closed the connection",
                )
                .into());
            }
        }
    }

    /// The next piece of a stream. Dropping the call loses nothing.
    pub async fn receive_data(&mut self) -> Result<Bytes, SourceError> {
        match self.receive().await? {
            Some(Message::CopyData(body)) => Ok(body.into_bytes()),
            _ => Err(std::io::Error::new(std::io::ErrorKind::UnexpectedEof, "it ended the stream").into()),
        }
    }
}

impl Writer {
    async fn send(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>,
    ) -> Result<(), SourceError> {
        let mut message = BytesMut::new();
        write(&mut message)?;
        self.0.write_all(&message).await?;
        Ok(self.0.flush().await?)
    }

    pub async fn send_data(&mut self, data: &[u8]) -> Result<(), SourceError> {
        self.send(|out| frontend::CopyData::new(data).map(|message| message.write(out))).await
    }
}

/// Takes an error's code and message. Its detail may quote a row, so that is left out.
fn database_error(body: &ErrorResponseBody) -> SourceError {
    let field = |wanted| {
        let found = body.fields().find(|field| Ok(field.type_() == wanted)).ok().flatten();
        found.map(|field| String::from_utf8_lossy(field.value_bytes()).into_owned()).unwrap_or_default()
    };
    SourceError::Database { code: field(b'C'), message: field(b'M') }
}

impl TextRow {
    /// Each column's bytes, or `None` for NULL.
    pub fn columns(&self) -> Result<Vec<Option<&[u8]>>, SourceError> {
        Ok(self.0.ranges().map(|range| Ok(range.and_then(|range| self.0.buffer().get(range)))).collect()?)
    }

    pub fn get<T: std::str::FromStr>(&self, place: usize) -> Result<T, SourceError> {
        let text = self.columns()?.get(place).copied().flatten().and_then(|bytes| str::from_utf8(bytes).ok());
        text.and_then(|text| text.parse().ok())
            .ok_or(SourceError::Protocol("an answer has an unexpected value"))
    }
}
