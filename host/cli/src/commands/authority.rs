//! `attrium authority`.

use std::net::SocketAddr;
use std::path::PathBuf;

use attrium_authority::{Recorder, sync_route};
use attrium_model::Problem;
use attrium_transport::Token;

use crate::listener::{Listener, stop_signal};
use crate::owner::{self, Owner, Reach};
use crate::project::Project;
use crate::report::{Failure, say, shell_word};
use crate::state::{ADMIN_TOKEN, SIDECAR_TOKEN};

pub async fn authority(
    project: Project,
    listen: Option<SocketAddr>,
    store_url: Option<String>,
    record: Option<PathBuf>,
) -> Result<(), Failure> {
    let consistency = &project.config.consistency;
    let owner = Owner::load(&project, true)?;
    let store = project.state.store(store_url.as_deref()).await?;
    let listener = Listener::of_server(&project, listen.unwrap_or(project.config.server.listen.0)).await?;
    let warnings = project.prepare(&store, store_url.as_deref()).await?;
    let sidecars = Token::new("sidecar token", &project.state.token(&SIDECAR_TOKEN)?);

    let recorder = |path: PathBuf| {
        Recorder::create(&path, consistency.lease.0).map_err(|error| {
            Problem::in_file(&path, error).help("--record makes a new file, and overwrites none")
        })
    };
    let reach = Reach {
        lease: Some(consistency.lease.0),
        max_subscriptions: consistency.subscriptions.get(),
        recorder: record.map(recorder).transpose()?,
    };
    let (authority, keeper) = owner.start(&project, store, reach).await?;
    let routes = owner::routes(&project, &authority)?.merge(sync_route(authority.clone(), sidecars));
    keeper.keep(authority.clone())?;

    let stop = stop_signal()?;
    say(format_args!("The authority is listening on {}. Start a sidecar with:\n", listener.url()));
    let folder = if project.only_holds_data() { "DIR".into() } else { shell_word(project.folder.display()) };
    let url = shell_word(listener.local_url());
    say(format_args!("  attrium serve {folder} --authority {url} --listen 127.0.0.1:8181\n"));
    let [sidecar_source, admin_source] =
        [&SIDECAR_TOKEN, &ADMIN_TOKEN].map(|secret| project.state.source(secret));
    say(format_args!("Sidecars need the token in {sidecar_source}, and writes the one in {admin_source}."));
    warnings.iter().for_each(|warning| tracing::warn!("{}", warning.one_line()));

    listener.run(routes, None, true, stop).await;
    authority.close().await;
    Ok(())
}
