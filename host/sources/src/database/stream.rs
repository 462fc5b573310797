//! The stream of a database's committed transactions, and the reports that go back.

use std::convert::Infallible;
use std::time::Duration;

use attrium_system::clock;
use bytes::{Buf, BufMut};
use pg_walstream::{LogicalReplicationMessage, LogicalReplicationParser, parse_keepalive_message};
use tokio::sync::watch;

use super::control::Control;
use super::error::SourceError;
use super::mapping::Mapping;
use super::wire::{Lsn, Mode, Reader, Writer, in_time};

/// How often the server is sent a report and asked for a sign of life, when there is nothing new.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How long the server may leave those unanswered.
pub const SILENCE_TIME: Duration = Duration::from_secs(60);
/// The bounds on how long a follower may be silent before the server frees its slot for another. Within them, it is `max_lag`.
const TAKEOVER_TIMES: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(60)];
/// The bytes before a change: its tag, two positions and a time.
const DATA_HEADER_BYTES: usize = 25;
/// The start of the year 2000, from which PostgreSQL counts, in milliseconds since 1970.
const POSTGRES_EPOCH: i64 = 946_684_800_000;
/// The codes with which a stream fails that lies before its publication was made, whose log has been removed, or that has
/// text which the server cannot convert. It would fail there again each time.
const UNUSABLE_SLOT: [&str; 5] = ["42704", "55000", "58P01", "22021", "22P05"];

fn about_slot(error: SourceError) -> SourceError {
    match error {
        SourceError::Database { code, message } if UNUSABLE_SLOT.contains(&&*code) => {
            SourceError::UnusableSlot(message)
        }
        other => other,
    }
}

pub enum Event {
    Message(Box<LogicalReplicationMessage>),
    /// Between transactions, this says that all which committed before a position have been sent.
    Reached(Lsn),
}

/// What the server is told.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Report {
    /// The slot need not keep what is before this. Commits at `synchronous_commit = on` wait for it.
    pub flushed: Lsn,
    /// No decision uses what the commits before this have replaced. Commits at `remote_apply` wait for it.
    pub applied: Lsn,
}

pub struct Stream {
    pub events: Events,
    pub reports: Reports,
    /// The run of the server that it is from.
    pub server: i64,
}

pub struct Events {
    reader: Reader,
    parser: LogicalReplicationParser,
}

pub struct Reports(Writer);

impl Stream {
    /// Takes the source's slot, and streams the transactions whose commit records begin at `start` or later.
    pub async fn start(control: &Control, mapping: &Mapping, start: Lsn) -> Result<Self, SourceError> {
        let name = mapping.follower_name();
        let [least, most] = TAKEOVER_TIMES;
        let mut connection = control.open(Mode::Replication).await?;
        let timeout = format!("SET wal_sender_timeout = {}", mapping.max_lag.clamp(least, most).as_millis());
        in_time(connection.query(&timeout)).await?;
        let options = format!("proto_version '1', publication_names '{name}', messages 'true'");
        in_time(
            connection.begin_stream(&format!("START_REPLICATION SLOT {name} LOGICAL {start} ({options})")),
        )
        .await
        .map_err(about_slot)?;
        Ok(Self {
            events: Events {
                reader: connection.reader,
                parser: LogicalReplicationParser::with_protocol_version(1),
            },
            reports: Reports(connection.writer),
            server: connection.server,
        })
    }
}

impl Events {
    /// Dropping the call loses nothing.
    pub async fn next(&mut self) -> Result<Event, SourceError> {
        let unreadable = |_| SourceError::Protocol("a message of the stream cannot be read");
        let mut data = self.reader.receive_data().await.map_err(about_slot)?;
        match data.first() {
            Some(b'k') => {
                Ok(Event::Reached(Lsn(parse_keepalive_message(&data).map_err(unreadable)?.wal_end)))
            }
            Some(b'w') if data.len() > DATA_HEADER_BYTES => {
                data.advance(DATA_HEADER_BYTES);
                Ok(Event::Message(
                    self.parser.parse_wal_message_bytes(data).map_err(unreadable)?.message.into(),
                ))
            }
            _ => Err(SourceError::Protocol("the stream has a message of an unknown kind")),
        }
    }
}

impl Reports {
    /// Sends each new report at once, and the last one again every so often.
    pub async fn send_all(mut self, mut reports: watch::Receiver<Report>) -> Result<Infallible, SourceError> {
        loop {
            let is_idle =
                !matches!(tokio::time::timeout(REPORT_INTERVAL, reports.changed()).await, Ok(Ok(())));
            let Report { flushed, applied } = *reports.borrow_and_update();
            let mut message = vec![b'r'];
            for position in [applied, flushed, applied] {
                message.put_u64(position.0);
            }
            message.put_i64((clock::unix_millis() - POSTGRES_EPOCH).saturating_mul(1000));
            message.put_u8(is_idle.into());
            self.0.send_data(&message).await?;
        }
    }
}
