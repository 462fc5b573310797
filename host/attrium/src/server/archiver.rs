//! The server of `attrium archiver`.

use std::net::SocketAddr;

use attrium_archive::Archiver;
use attrium_model::Problem;
use attrium_transport::Token;
use axum::Router;
use tokio_util::sync::CancellationToken;

use super::listener::Listener;
use super::roles::Roles;
use super::routes;
use crate::project::Project;
use crate::state::ARCHIVE_TOKEN;

pub struct ArchiveServer {
    pub listener: Listener,
    pub public_key: String,
    routes: Router,
}

impl ArchiveServer {
    pub async fn start(project: &Project, listen: Option<SocketAddr>) -> Result<Self, Problem> {
        let token = Token::new("archive token", &project.state.token(&ARCHIVE_TOKEN)?);
        let senders = project.config.archiver.senders.as_ref().map(|file| project.folder.join(file));
        let archiver = Archiver::open(project.state.create()?, senders)?;
        let listener = Listener::of_server(project, listen).await?;
        let public_key = archiver.key().to_string();
        Ok(Self { listener, public_key, routes: routes::complete(archiver.routes(token), Roles::default()) })
    }

    pub async fn run(self, stop: CancellationToken) {
        self.listener.run(self.routes, stop).await;
    }
}
