//! Opens a socket to a PostgreSQL server, with the TLS that psql would use.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_transport::Stream;
use attrium_transport::tls::{self, NameCheck, ServerName, TlsConnector};
use sqlx::postgres::PgSslMode;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::address::Address;
use crate::error::Error;

/// The message that asks a server for TLS: its length, and the protocol's code for it.
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

pub struct Destination {
    /// The name that the certificate must have.
    name: String,
    host: String,
    pub port: u16,
    /// The folder of the server's Unix socket, if it is reached by one.
    socket_folder: Option<PathBuf>,
    /// `None` if TLS is not to be tried.
    connector: Option<TlsConnector>,
    needs_tls: bool,
}

/// The path of a PEM file. As with sqlx, a setting may also hold the PEM text itself.
fn pem_file(setting: String, folder: &mut Option<TempDir>, parent: &Path, name: &str) -> io::Result<PathBuf> {
    if !setting.trim_start().starts_with("-----BEGIN") {
        return Ok(setting.into());
    }
    let folder = match folder {
        Some(folder) => folder,
        None => folder.insert(private_folder(parent)?),
    };
    let path = folder.path().join(name);
    std::fs::write(&path, setting)?;
    Ok(path)
}

pub fn private_folder(parent: &Path) -> io::Result<TempDir> {
    let only_owner = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    tempfile::Builder::new().prefix("attrium").permissions(only_owner).tempdir_in(parent)
}

fn connector(address: &Address, folder: &Path) -> Result<TlsConnector, Error> {
    let mut scratch = None;
    let mut file =
        |name| address.parameter(name).map(|text| pem_file(text, &mut scratch, folder, name)).transpose();
    let mode = address.options.get_ssl_mode();
    let name_check = if matches!(mode, PgSslMode::VerifyFull) { NameCheck::On } else { NameCheck::Off };
    let trust = match address.root_certificate().as_deref() {
        None if matches!(mode, PgSslMode::Prefer | PgSslMode::Require) => tls::trust_anyone(),
        None | Some("system") => tls::trust(None),
        Some(_) => tls::trust_with(file("sslrootcert")?.as_deref(), name_check),
    };
    let mut trust = trust.map_err(Error::tls)?;
    match (file("sslcert")?, file("sslkey")?) {
        (Some(certificate), Some(key)) => {
            tls::identify(&mut trust, &certificate, &key).map_err(Error::tls)?
        }
        (None, None) => {}
        _ => return Err(Error::Tls("`sslcert` and `sslkey` must be given together".into())),
    }
    Ok(Arc::new(trust).into())
}

impl Destination {
    /// Any PEM text in the address passes through a file in `folder`.
    pub fn new(address: &Address, folder: &Path) -> Result<Self, Error> {
        let options = &address.options;
        let mode = options.get_ssl_mode();
        let name = options.get_host().trim_matches(['[', ']']).to_owned();
        let socket_folder =
            options.get_socket().cloned().or_else(|| name.starts_with('/').then(|| (&name).into()));
        let is_plain = socket_folder.is_some() || matches!(mode, PgSslMode::Disable | PgSslMode::Allow);
        Ok(Self {
            host: address.parameter("hostaddr").unwrap_or_else(|| name.clone()),
            name,
            port: options.get_port(),
            socket_folder,
            connector: if is_plain { None } else { Some(connector(address, folder)?) },
            needs_tls: address.root_certificate().as_deref() == Some("system")
                || !matches!(mode, PgSslMode::Prefer),
        })
    }

    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        if let Some(folder) = &self.socket_folder {
            return Ok(Box::new(UnixStream::connect(folder.join(format!(".s.PGSQL.{}", self.port))).await?));
        }
        let mut socket = TcpStream::connect((&*self.host, self.port)).await?;
        socket.set_nodelay(true)?;
        let Some(connector) = &self.connector else { return Ok(Box::new(socket)) };
        socket.write_all(&TLS_REQUEST).await?;
        match socket.read_u8().await? {
            b'S' => {
                let name = ServerName::try_from(self.name.clone()).map_err(io::Error::other)?;
                let refused = |cause| {
                    io::Error::other(format!("the server's TLS does not pass `sslrootcert`: {cause}"))
                };
                Ok(Box::new(connector.connect(name, socket).await.map_err(refused)?))
            }
            b'N' if !self.needs_tls => Ok(Box::new(socket)),
            _ => Err(io::Error::other("the server does not offer TLS")),
        }
    }
}
