//! TLS to PostgreSQL that trusts `sslrootcert` and nothing else, as psql does.
//!
//! sqlx ignores that file below `verify-ca`, and above it adds the system's certificates to it. It takes no socket of
//! ours either. So it connects to a socket in a private folder, and this carries the bytes on.

use std::io;
use std::path::Path;
use std::sync::Arc;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::address::Address;
use super::destination::{Destination, private_folder};
use crate::error::Error;
use crate::timeouts::SHORT_TIME;

/// Dropping it closes the socket.
pub struct Tunnel {
    folder: TempDir,
    task: AbortHandle,
}

impl Tunnel {
    /// The socket goes in the system's temporary folder, or in `fallback` if that cannot be written.
    pub fn open(address: &Address, fallback: &Path) -> Result<Self, Error> {
        let folder = private_folder(&std::env::temp_dir()).or_else(|_| private_folder(fallback))?;
        let destination = Arc::new(Destination::new(address, fallback)?);
        let listener = UnixListener::bind(folder.path().join(format!(".s.PGSQL.{}", destination.port)))?;
        let task = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((near, _)) => {
                        tokio::spawn(carry(destination.clone(), near));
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

async fn carry(destination: Arc<Destination>, mut near: UnixStream) -> io::Result<()> {
    match timeout(SHORT_TIME, destination.connect()).await? {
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

/// A fatal error as a server would send it, so that sqlx reports the cause.
fn error_response(cause: &io::Error) -> Vec<u8> {
    // sqlx waits for a server that refuses connections, and for one that says with this code that it is starting.
    let code = if cause.kind() == io::ErrorKind::ConnectionRefused { "57P03" } else { "08001" };
    let fields = format!("SFATAL\0VFATAL\0C{code}\0M{}\0\0", cause.to_string().replace('\0', " "));
    [&b"E"[..], &(fields.len() as u32 + 4).to_be_bytes(), fields.as_bytes()].concat()
}
