//! TLS to PostgreSQL that trusts `sslrootcert` and nothing else, as psql does.
//!
//! sqlx ignores that file below `verify-ca`, and above it adds the system's certificates to it. It takes no socket of
//! ours either. So it connects to a socket in a private folder, and this carries the bytes on.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_transport::Stream;
use attrium_transport::tls::{self, NameCheck, ServerName, TlsConnector};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::address::Address;
use crate::error::Error;
use crate::timeouts::SHORT_TIME;

/// The message that asks a server for TLS: its length, and the protocol's code for it.
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

/// Dropping it closes the socket.
pub struct Tunnel {
    folder: TempDir,
    task: AbortHandle,
}

struct Destination {
    /// The name that the certificate must have.
    name: String,
    host: String,
    port: u16,
    connector: TlsConnector,
    needs_tls: bool,
}

/// The path of a PEM file. As with sqlx, a setting may also hold the PEM text itself.
fn pem_file(setting: String, folder: &Path, name: &str) -> io::Result<PathBuf> {
    if !setting.trim_start().starts_with("-----BEGIN") {
        return Ok(setting.into());
    }
    let path = folder.join(name);
    std::fs::write(&path, setting)?;
    Ok(path)
}

fn private_folder(parent: &Path) -> io::Result<TempDir> {
    let only_owner = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    tempfile::Builder::new().prefix("attrium").permissions(only_owner).tempdir_in(parent)
}

impl Tunnel {
    /// The socket goes in the system's temporary folder, or in `fallback` if that cannot be written.
    pub fn open(address: &Address, root_certificate: String, fallback: &Path) -> Result<Self, Error> {
        let folder = private_folder(&std::env::temp_dir()).or_else(|_| private_folder(fallback))?;
        let destination = Arc::new(Destination::new(address, root_certificate, fallback)?);
        let listener = UnixListener::bind(folder.path().join(format!(".s.PGSQL.{}", destination.port)))?;
        let task = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((near, _)) => {
                        tokio::spawn(destination.clone().carry(near));
                    }
                    // The process may be out of descriptors.
                    Err(_) => tokio::time::sleep(SHORT_TIME / 100).await,
                }
            }
        });
        Ok(Self { folder, task: task.abort_handle() })
    }

    /// The options with which sqlx connects through the tunnel.
    pub fn redirect(&self, options: PgConnectOptions) -> PgConnectOptions {
        options.socket(self.folder.path()).ssl_mode(PgSslMode::Disable)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Destination {
    fn new(address: &Address, root_certificate: String, folder: &Path) -> Result<Self, Error> {
        let scratch = private_folder(folder)?;
        let file =
            |name| address.parameter(name).map(|text| pem_file(text, scratch.path(), name)).transpose();
        let mode = address.options.get_ssl_mode();
        let is_system = root_certificate == "system";
        let roots = if is_system { None } else { file("sslrootcert")? };
        let name_check = if matches!(mode, PgSslMode::VerifyFull) { NameCheck::On } else { NameCheck::Off };
        let mut trust = tls::trust_with(roots.as_deref(), name_check).map_err(Error::tls)?;
        match (file("sslcert")?, file("sslkey")?) {
            (Some(certificate), Some(key)) => {
                tls::identify(&mut trust, &certificate, &key).map_err(Error::tls)?
            }
            (None, None) => {}
            _ => return Err(Error::Tls("`sslcert` and `sslkey` must be given together".into())),
        }
        let name = address.options.get_host().trim_matches(['[', ']']).to_owned();
        Ok(Self {
            host: address.parameter("hostaddr").unwrap_or_else(|| name.clone()),
            name,
            port: address.options.get_port(),
            connector: Arc::new(trust).into(),
            needs_tls: is_system || !matches!(mode, PgSslMode::Prefer),
        })
    }

    async fn carry(self: Arc<Self>, mut near: UnixStream) -> io::Result<()> {
        match timeout(SHORT_TIME, self.connect()).await? {
            Ok(mut far) => {
                tokio::io::copy_bidirectional(&mut near, &mut far).await?;
            }
            Err(cause) => {
                near.write_all(&error_response(&cause)).await?;
                // Closing with the client's first message unread could lose the answer.
                timeout(SHORT_TIME, tokio::io::copy(&mut near, &mut tokio::io::sink())).await??;
            }
        }
        Ok(())
    }

    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let mut socket = TcpStream::connect((&*self.host, self.port)).await?;
        socket.set_nodelay(true)?;
        socket.write_all(&TLS_REQUEST).await?;
        match socket.read_u8().await? {
            b'S' => {
                let name = ServerName::try_from(self.name.clone()).map_err(io::Error::other)?;
                let refused = |cause| {
                    io::Error::other(format!("the server's TLS does not pass `sslrootcert`: {cause}"))
                };
                Ok(Box::new(self.connector.connect(name, socket).await.map_err(refused)?))
            }
            b'N' if !self.needs_tls => Ok(Box::new(socket)),
            _ => Err(io::Error::other("the server does not offer TLS")),
        }
    }
}

/// A fatal error as a server would send it, so that sqlx reports the cause.
fn error_response(cause: &io::Error) -> Vec<u8> {
    // sqlx waits for a server that refuses connections, and for one that says with this code that it is starting.
    let code = if cause.kind() == io::ErrorKind::ConnectionRefused { "57P03" } else { "08001" };
    let fields = format!("SFATAL\0VFATAL\0C{code}\0M{}\0\0", cause.to_string().replace('\0', " "));
    [&b"E"[..], &(fields.len() as u32 + 4).to_be_bytes(), fields.as_bytes()].concat()
}
