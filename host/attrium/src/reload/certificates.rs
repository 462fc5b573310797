//! Gives the listeners new certificates as their files change, and tells when those expire.

use std::path::PathBuf;
use std::sync::LazyLock;

use attrium_model::Problem;
use attrium_transport::{Acceptor, ServerIdentity};
use prometheus::{IntGaugeVec, register_int_gauge_vec};

use super::reloader::Reloader;
use super::settings::{self, Change, Part};
use crate::config::root::Config;
use crate::config::sections::Tls;
use crate::project::Project;

#[expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]
static EXPIRY: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let help = "When the first certificate of a listener's chain expires.";
    register_int_gauge_vec!("attrium_certificate_expiry_timestamp_seconds", help, &["listener"])
        .expect("unique")
});

/// One of the sockets that a process may listen on.
#[derive(Clone, Copy)]
pub enum Socket {
    Server,
    Proxy,
}

impl Socket {
    fn tls(self, config: &Config) -> Option<&Tls> {
        match self {
            Self::Server => config.server.tls.as_ref(),
            Self::Proxy => config.proxy.as_ref()?.tls.as_ref(),
        }
    }

    fn show_expiry(self, identity: &ServerIdentity) {
        let label = [if matches!(self, Self::Server) { "server" } else { "proxy" }];
        match identity.expires {
            Some(expires) => EXPIRY.with_label_values(&label).set(expires.cast_signed()),
            None => EXPIRY.remove_label_values(&label).unwrap_or_default(),
        }
    }
}

/// The certificate of a socket that has TLS.
#[derive(Clone)]
pub struct Certificate {
    socket: Socket,
    pub acceptor: Acceptor,
    /// The files that it started with. They stay in use if the settings come to name none.
    first_files: Tls,
}

impl Certificate {
    pub fn load(project: &Project, socket: Socket) -> Result<Option<Self>, Problem> {
        let Some(files) = socket.tls(&project.config) else { return Ok(None) };
        let identity = project.identity(files)?;
        socket.show_expiry(&identity);
        Ok(Some(Self { socket, acceptor: Acceptor::new(identity), first_files: files.clone() }))
    }

    fn files<'a>(&'a self, project: &'a Project) -> &'a Tls {
        self.socket.tls(&project.config).unwrap_or(&self.first_files)
    }
}

struct Certificates(Vec<Certificate>);

/// Follows the files of a process's certificates, if it has any.
pub fn follow(
    project: &Project,
    reloader: &Reloader,
    all: impl IntoIterator<Item = Certificate>,
) -> Result<(), Problem> {
    let all = Vec::from_iter(all);
    if all.is_empty() { Ok(()) } else { settings::start(project, reloader, Certificates(all)) }
}

impl Part for Certificates {
    const NAME: &str = "certificates";

    fn files(&self, project: &Project) -> Vec<PathBuf> {
        let all = self.0.iter().map(|certificate| certificate.files(project));
        all.flat_map(|files| [&files.certificate, &files.key]).map(|file| project.folder.join(file)).collect()
    }

    fn prepare(&self, project: &Project) -> Result<Change, Problem> {
        let mut changes = Vec::new();
        for certificate in &self.0 {
            changes.push((certificate.clone(), project.identity(certificate.files(project))?));
        }
        Ok(Box::new(move || {
            for (certificate, identity) in changes {
                certificate.socket.show_expiry(&identity);
                certificate.acceptor.replace(identity);
            }
        }))
    }
}
