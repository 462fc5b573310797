//! `attrium authority`: alone on SQLite, a replica on PostgreSQL, or a relay.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use attrium_authority::{Hub, Recorder, RelaySettings};
use attrium_model::Problem;
use axum::Router;
use clap::Args;

use crate::config::Url;
use crate::consumers::Admissions;
use crate::front::Front;
use crate::keeper::Keeper;
use crate::listener::{Listener, Parts, stop_signal};
use crate::owner::{self, Owner, Reach};
use crate::plugin::fetch;
use crate::project::Project;
use crate::report::{Failure, say, shell_word};
use crate::state::{ADMIN_TOKEN, SIDECAR_TOKEN, is_postgres};

#[derive(Args)]
pub struct AuthorityOptions {
    /// Be a relay of this authority or relay; of several, the nearest that is ready
    #[arg(long, value_name = "URL,…", conflicts_with_all = ["store", "advertise"], value_delimiter = ',')]
    upstream: Vec<Url>,
    /// For a replica on PostgreSQL: where sidecars reach it, for the other replicas to tell them
    #[arg(long, value_name = "URL")]
    advertise: Option<Url>,
    /// Write a trace for `attrium simulate` to a new file, with ids hashed
    #[arg(long, value_name = "TRACE.csv")]
    record: Option<PathBuf>,
}

pub async fn authority(
    project: &Project,
    listen: Option<SocketAddr>,
    store_url: Option<String>,
    options: AuthorityOptions,
) -> Result<(), Failure> {
    let (consistency, address) =
        (&project.config.consistency, listen.unwrap_or(project.config.server.listen.0));
    if options.advertise.is_some() && !store_url.as_deref().is_some_and(is_postgres) {
        return Err(Failure::Usage(
            Problem::new("--advertise is for replicas").help("give them all one --store postgres://…"),
        ));
    }
    if !options.upstream.is_empty() {
        return relay(project, address, options).await;
    }
    let owner = fetch::or_earlier(project, |project| Owner::load(project, true))?;
    let admissions = Admissions::load(project, owner.sets())?;
    let site = project.config.server.public_url.as_ref().map(ToString::to_string);
    let sign_in =
        if owner.layout.has_consent() { Front::load(project, site.clone()).await?.sign_in } else { None };
    let store = project.state.store(store_url.as_deref()).await?;
    let listener = Listener::of_server(project, address).await?;
    let warnings = project.prepare(&store, store_url.as_deref()).await?;

    let reach = Reach {
        has_own_sidecar: false,
        url: options.advertise.as_ref().map(ToString::to_string),
        site,
        max_subscriptions: consistency.subscriptions.get(),
        recorder: options.recorder(project)?,
    };
    let (authority, keeper) = owner.start(project, store, reach).await?;
    let mut routes = owner::routes(project, &authority)?;
    if let Some(mut sign_in) = sign_in {
        sign_in.consents = Some(authority.clone());
        routes = routes.merge(sign_in.routes());
    }
    keeper.keep(authority.hub().clone(), Some(authority.clone()))?;
    admissions.keep(authority.hub().clone())?;
    warnings.iter().for_each(|warning| tracing::warn!("{}", warning.one_line()));
    serve(project, listener, authority.hub(), Some(routes)).await?;
    authority.close().await;
    Ok(())
}

async fn relay(project: &Project, address: SocketAddr, options: AuthorityOptions) -> Result<(), Failure> {
    let (keeper, predictor) = fetch::or_earlier(project, Keeper::load)?;
    let admissions = Admissions::load(project, &keeper.sets)?;
    let listener = Listener::of_server(project, address).await?;
    let hub = Hub::relay(RelaySettings {
        dialer: project.dialer(&options.upstream, true)?,
        cache_bytes: project.config.cache.size.0,
        idle: project.config.cache.idle.0,
        max_subscriptions: project.config.consistency.subscriptions.get(),
        predictor,
        log: project.log.clone(),
        recorder: options.recorder(project)?,
    });
    keeper.keep(hub.clone(), None)?;
    admissions.keep(hub.clone())?;
    serve(project, listener, &hub, None).await?;
    hub.close();
    Ok(())
}

/// A relay has no `ways_in` for attributes.
async fn serve(
    project: &Project,
    listener: Listener,
    hub: &Arc<Hub>,
    ways_in: Option<Router>,
) -> Result<(), Problem> {
    fetch::follow(project)?;
    let (stop, is_owner) = (stop_signal()?, ways_in.is_some());
    say(format_args!(
        "The {} is listening on {}. Start a sidecar with:\n",
        if is_owner { "authority" } else { "relay" },
        listener.url()
    ));
    let folder = if project.folder.join("policies").is_dir() {
        shell_word(project.folder.display())
    } else {
        "DIR".into()
    };
    say(format_args!(
        "  attrium serve {folder} --authority {} --listen 127.0.0.1:{}\n",
        shell_word(listener.local_url()),
        listener.address.port().checked_add(1).unwrap_or(8181)
    ));
    let token = match project.config.consumers.is_empty() {
        true => format!("the token in {}", project.state.source(&SIDECAR_TOKEN)),
        false => "a token of one of the [consumers]".into(),
    };
    let writes = if is_owner {
        format!(", and writes the one in {}", project.state.source(&ADMIN_TOKEN))
    } else {
        String::new()
    };
    say(format_args!("Sidecars need {token}{writes}."));
    let parts = Parts { gate: None, hub: Some(hub.clone()), is_owner, log: project.log.clone() };
    let routes = hub
        .routes(project.site())
        .merge(ways_in.unwrap_or_default())
        .merge(parts.console(project, &listener));
    listener.run(routes, parts, stop).await;
    Ok(())
}

impl AuthorityOptions {
    pub fn role(&self) -> &'static str {
        if self.upstream.is_empty() { "authority" } else { "relay" }
    }

    fn recorder(&self, project: &Project) -> Result<Option<Recorder>, Problem> {
        let create = |path: &PathBuf| {
            Recorder::create(path, project.config.consistency.lease.0).map_err(|error| {
                Problem::in_file(path, error).help("--record makes a new file, and overwrites none")
            })
        };
        self.record.as_ref().map(create).transpose()
    }
}
