//! `attrium serve`, and `attrium seed` for the store that it serves.

use std::net::SocketAddr;

use attrium_enforcement::{authzen, gateway_routes};
use attrium_model::Problem;
use attrium_transport::Token;
use serde_json::json;

use super::cases;
use crate::config::Url;
use crate::front::{self, Front};
use crate::listener::{Listener, Parts, stop_signal};
use crate::owner::{self, Owner};
use crate::plugin::fetch;
use crate::project::Project;
use crate::report::{Failure, count, say, shell_word};
use crate::rollout::Rollout;
use crate::state::{self, ADMIN_TOKEN, API_TOKEN_VARIABLE};

pub async fn serve(
    project: &Project,
    listen: Option<SocketAddr>,
    proxy_listen: Option<SocketAddr>,
    store_url: Option<String>,
    remote: Vec<Url>,
) -> Result<(), Failure> {
    let server = &project.config.server;
    let address = listen.unwrap_or(server.listen.0);
    let token = state::from_environment(API_TOKEN_VARIABLE)?.map(|secret| Token::new("API token", &secret));
    if token.is_none() && !address.ip().to_canonical().is_loopback() && !server.allow_anonymous {
        let help = format!(
            "set {API_TOKEN_VARIABLE}, or put `allow_anonymous = true` under [server] in attrium.toml"
        );
        return Err(Failure::Usage(
            Problem::new(format_args!("on {address}, anyone could ask for decisions")).help(help),
        ));
    }

    if proxy_listen.is_some() && project.config.proxy.is_none() {
        let help = "set `upstream` under [proxy] in attrium.toml";
        return Err(Failure::Usage(Problem::new("--proxy-listen is for a project with a proxy").help(help)));
    }

    let (rollout, policies) = fetch::or_earlier(project, Rollout::start)?;
    let mut front = Front::load(project, None).await?;
    let (listener, decider, own) = match &remote[..] {
        urls @ [_, ..] => {
            (Listener::of_server(project, address).await?, project.remote(policies, urls)?, None)
        }
        [] => {
            let owner = fetch::or_earlier(project, |project| Owner::load(project, true))?;
            let store = project.state.store(store_url.as_deref()).await?;
            let listener = Listener::of_server(project, address).await?;
            let warnings = project.prepare(&store, store_url.as_deref()).await?;
            let has_consent = owner.layout.has_consent();
            let (decider, authority, keeper) = project.embedded(policies, store, owner).await?;
            keeper.keep(authority.hub().clone(), Some(authority.clone()))?;
            front
                .sign_in
                .iter_mut()
                .filter(|_| has_consent)
                .for_each(|sign_in| sign_in.consents = Some(authority.clone()));
            (listener, decider, Some((owner::routes(project, &authority)?, authority, warnings)))
        }
    };
    rollout.keep(project, &decider)?;
    fetch::follow(project)?;

    let gate = front.start(project, decider.clone());
    let proxy = front::proxy(project, proxy_listen, &gate).await?;

    let stop = stop_signal()?;
    if let Some(((listener, _), settings)) = proxy.as_ref().zip(project.config.proxy.as_ref()) {
        say(format_args!("The proxy is at {}, in front of {}.", listener.url(), settings.upstream));
    }
    greet(project, &listener, token.is_some());
    let settings = authzen::Settings { token, site: project.site() };
    let mut routes = authzen::routes(decider.clone(), settings).merge(gateway_routes(gate.clone()));
    if let Some((ways_in, ..)) = &own {
        say(format_args!("Writes to /v1/entities need the token in {}.", project.state.source(&ADMIN_TOKEN)));
        routes = routes.merge(ways_in.clone());
    }
    let of_the_store = own.iter().flat_map(|(.., warnings)| warnings);
    let of_the_front =
        front::oversights(project).into_iter().chain(front::misspelt_actions(project, &decider.policies()));
    for warning in decider.policies().warnings.iter().chain(of_the_store).chain(&Vec::from_iter(of_the_front))
    {
        tracing::warn!("{}", warning.one_line());
    }

    let proxying = async {
        if let Some((listener, proxy)) = proxy {
            listener.run_proxy(proxy, stop.clone()).await;
        }
    };
    let hub = own.as_ref().map(|(_, authority, _)| authority.hub().clone());
    let parts = Parts { gate: Some(gate), is_owner: hub.is_some(), hub, log: project.log.clone() };
    let routes = routes.merge(parts.console(project, &listener));
    tokio::join!(listener.run(routes, parts, stop.clone()), proxying);
    decider.link.close().await;
    if let Some((_, authority, _)) = own {
        authority.close().await;
    }
    Ok(())
}

/// Says where the sidecar is, with a request to try: one that the project's tests permit, if any.
fn greet(project: &Project, listener: &Listener, needs_token: bool) {
    let request = cases::first_permit(&project.folder).unwrap_or_else(|| {
        json!({"subject": {"type": "user", "id": "ann"}, "action": {"name": "read"}, "resource": {"type": "document", "id": "1"}})
    });
    let token = if needs_token {
        format!(" -H \"Authorization: Bearer ${API_TOKEN_VARIABLE}\"")
    } else {
        String::new()
    };
    say(format_args!("Attrium is listening on {}. Try:\n", listener.url()));
    let url = shell_word(listener.local_url() + "/access/v1/evaluation");
    say(format_args!("  curl {url} -H 'Content-Type: application/json'{token} -d {}\n", shell_word(request)));
}

pub async fn seed(project: &Project, store_url: Option<String>) -> Result<(), Failure> {
    let data = project.data()?;
    if data.is_empty() {
        let help = "to remove all that was seeded, leave one file that holds []";
        return Err(Problem::in_file(&project.folder.join("data"), "there are no entity files")
            .help(help)
            .into());
    }
    let store = project.state.store(store_url.as_deref()).await?;
    let seeded = project.seed(&data, &store, false).await?;
    // As for any write: sidecars may hold leases that were granted without it.
    tokio::time::sleep(store.summary().await.map_err(Problem::new)?.lease).await;
    store.close().await;
    say(format_args!(
        "Wrote {}, and removed {}.",
        count(seeded.written, "entity", "entities"),
        seeded.removed
    ));
    Ok(())
}
