//! `attrium archiver`.

use std::net::SocketAddr;

use attrium_archive::Archiver;
use attrium_transport::Token;

use crate::listener::{Listener, Parts, stop_signal};
use crate::project::Project;
use crate::report::{Failure, say};
use crate::state::ARCHIVE_TOKEN;

pub async fn archiver(project: &Project, listen: Option<SocketAddr>) -> Result<(), Failure> {
    let token = Token::new("archive token", &project.state.token(&ARCHIVE_TOKEN)?);
    let senders = project.config.archiver.senders.as_ref().map(|file| project.folder.join(file));
    let archiver = Archiver::open(project.state.create()?, senders)?;
    let (listener, stop) = (
        Listener::of_server(project, listen.unwrap_or(project.config.server.listen.0)).await?,
        stop_signal()?,
    );
    say(format_args!(
        "The archiver is listening on {}. Give each sender the token in {}, and:\n",
        listener.url(),
        project.state.source(&ARCHIVE_TOKEN)
    ));
    say(format_args!(
        "  [log]\n  enabled = true\n  archiver = \"{}\"\n\nIts public key is {}",
        listener.local_url(),
        archiver.key()
    ));
    listener.run(archiver.routes(token), Parts::default(), stop).await;
    Ok(())
}
