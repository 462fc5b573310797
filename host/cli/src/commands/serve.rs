//! The commands that hold a store or a socket: `serve`, `authority`, `archiver` and `seed`.

use std::path::PathBuf;

use attrium::internal::config::Url;
use attrium::internal::server::{
    ArchiveServer, AuthorityOptions, AuthorityServer, Listener, SidecarOptions, SidecarServer,
    start_again_on_last_good, traces,
};
use attrium::internal::state::{API_TOKEN_VARIABLE, ARCHIVE_TOKEN, PUBLISH_TOKEN, SIDECAR_TOKEN};
use attrium::internal::words::{plural, shell_word};
use attrium::internal::{Failure, Project, offline, plugins, seeding};
use clap::Args;
use serde_json::json;

use crate::arguments::{Address, Folder, Name, Storage};
use crate::report::say;
use crate::signals::stop_signal;

#[derive(Args)]
pub struct AuthorityArguments {
    #[command(flatten)]
    name: Name,
    /// Be a relay of this authority or relay; of several, the nearest that is ready
    #[arg(long, value_name = "URL,…", conflicts_with_all = ["store", "advertise"], value_delimiter = ',')]
    upstream: Vec<Url>,
    /// For a replica on PostgreSQL: where sidecars reach it, for the other replicas to tell them
    #[arg(long, value_name = "URL")]
    advertise: Option<Url>,
    /// Write a trace for `attrium simulate` to a new file, with ids hashed
    #[arg(long, value_name = "TRACE.csv")]
    record: Option<PathBuf>,
    /// Take writes, and no sidecars: after a restore, repeat the revocations that it lost, and then start without this
    #[arg(long, conflicts_with = "upstream")]
    hold_sidecars: bool,
}

/// Does some work with the project's decision log open.
async fn with_log(
    mut project: Project,
    role: &str,
    work: impl AsyncFnOnce(&Project) -> Result<(), Failure>,
) -> Result<(), Failure> {
    project.open_log(role)?;
    let result = work(&project).await;
    project.log.close().await;
    result
}

/// Runs a server with its plugins fetched, its traces exported and its log open.
async fn run_server(
    folder: Folder,
    role: &str,
    server: impl AsyncFnOnce(&Project) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let project = folder.open_for_server()?;
    let run = async {
        plugins::fetch::all(&project).await?;
        traces::start(&project)?;
        let result = with_log(project.clone(), role, server).await;
        traces::finish().await;
        result
    };
    run.await.map_err(|failure| start_again_on_last_good(&project, failure))
}

pub async fn sidecar(folder: Folder, options: SidecarOptions) -> Result<(), Failure> {
    let with_test_data = options.with_test_data;
    let serve = async |project: &Project| {
        let server = SidecarServer::start(project, options).await?;
        let stop = stop_signal(project)?;
        if let Some((listener, settings)) = server.proxy_listener().zip(project.config.proxy.as_ref()) {
            let upstream =
                settings.upstream.as_ref().map_or("its routes' upstreams".into(), ToString::to_string);
            say(format_args!("The proxy is at {}, in front of {upstream}.", listener.url()));
        }
        say_how_to_ask(project, &server.listener, server.needs_token);
        if with_test_data {
            say("Its store has the tests' entities, and ends with it.");
        } else if server.has_store() && project.config.tests.data.is_some() {
            say("The tests' entities are not in its store. To try it with them, give --test-data.");
        }
        if server.has_store() {
            say(format_args!("Writes to /v1/entities need the token in {}.", project.describe_admin_token()));
        }
        if server.has_console {
            say_console(project, &server.listener);
        }
        server.run(stop).await;
        Ok(())
    };
    run_server(folder, "sidecar", serve).await
}

/// Says where the sidecar is, with a request to try: one that the project's tests permit, if any.
fn say_how_to_ask(project: &Project, listener: &Listener, needs_token: bool) {
    let request = offline::cases::first_permit(project).unwrap_or_else(|| {
        json!({"subject": {"type": "user", "id": "ann"}, "action": {"name": "read"}, "resource": {"type": "document", "id": "1"}})
    });
    let token = match &project.config.server.api_token_file {
        Some(file) => format!("$(tail -n 1 {})", shell_word(project.folder.join(file).display())),
        None => format!("${API_TOKEN_VARIABLE}"),
    };
    let token = if needs_token { format!(" -H \"Authorization: Bearer {token}\"") } else { String::new() };
    say(format_args!("Attrium is listening on {}. Try:\n", listener.url()));
    let url = shell_word(listener.local_url() + "/access/v1/evaluation");
    say(format_args!("  curl {url} -H 'Content-Type: application/json'{token} -d {}\n", shell_word(request)));
}

fn say_console(project: &Project, listener: &Listener) {
    let token = project.describe_admin_token();
    say(format_args!("The console is at {}/console, with the token in {token}.", listener.local_url()));
}

pub async fn authority(
    folder: Folder,
    address: Address,
    storage: Storage,
    arguments: AuthorityArguments,
) -> Result<(), Failure> {
    let AuthorityArguments { name, upstream, advertise, record, hold_sidecars } = arguments;
    let role = if upstream.is_empty() { "authority" } else { "relay" };
    let options = AuthorityOptions {
        listen: address.listen,
        name: name.name,
        store_url: storage.store,
        upstream,
        advertise,
        record,
        hold_sidecars,
    };
    let serve = async |project: &Project| {
        let server = AuthorityServer::start(project, options).await?;
        let stop = stop_signal(project)?;
        if hold_sidecars {
            say(format_args!(
                "The {role} is listening on {}. It takes writes, and no sidecars.",
                server.listener.url()
            ));
        } else {
            say(format_args!(
                "The {role} is listening on {}. Start a sidecar with:\n",
                server.listener.url()
            ));
            say_how_to_connect(project, &server);
        }
        if server.has_console {
            say_console(project, &server.listener);
        }
        server.run(stop).await;
        Ok(())
    };
    run_server(folder, role, serve).await
}

fn say_how_to_connect(project: &Project, server: &AuthorityServer) {
    let folder = if project.policies_folder().is_dir() || project.config.policies.are_published() {
        shell_word(project.folder.display())
    } else {
        "DIR".into()
    };
    let url = shell_word(server.listener.local_url());
    let next_port = server.listener.port().checked_add(1).unwrap_or(8181);
    say(format_args!("  attrium serve {folder} --authority {url} --listen 127.0.0.1:{next_port}\n"));

    let mut needs = if project.config.consumers.is_empty() {
        format!("the token in {}", project.state.describe(&SIDECAR_TOKEN))
    } else {
        "a token of one of the [consumers]".into()
    };
    if server.has_store() {
        needs += &format!(", and writes the one in {}", project.describe_admin_token());
    }
    say(format_args!("Sidecars need {needs}."));
    if server.has_store() && project.config.publishers.is_empty() {
        say(format_args!(
            "`attrium policy publish` needs the token in {}.",
            project.state.describe(&PUBLISH_TOKEN)
        ));
    }
}

pub async fn archiver(folder: Folder, address: Address) -> Result<(), Failure> {
    let project = folder.open_for_server()?;
    run_archiver(&project, address).await.map_err(|failure| start_again_on_last_good(&project, failure))
}

async fn run_archiver(project: &Project, address: Address) -> Result<(), Failure> {
    let server = ArchiveServer::start(project, address.listen).await?;
    let stop = stop_signal(project)?;
    let named = project
        .config
        .archiver
        .token_file
        .as_ref()
        .map(|file| project.folder.join(file).display().to_string());
    let token = named.unwrap_or_else(|| project.state.describe(&ARCHIVE_TOKEN));
    say(format_args!(
        "The archiver is listening on {}. Give each sender the token in {token}, and:\n",
        server.listener.url()
    ));
    say(format_args!("  [log]\n  enabled = true\n  archiver = \"{}\"\n", server.listener.local_url()));
    say(format_args!("Its public key is {}", server.public_key));
    server.run(stop).await;
    Ok(())
}

pub async fn seed(folder: Folder, storage: Storage) -> Result<(), Failure> {
    let seed = async |project: &Project| {
        let report = seeding::seed(project, storage.store.as_deref()).await?;
        say(format_args!(
            "Wrote {}, and removed {}.",
            plural(report.written, "entity", "entities"),
            report.removed
        ));
        Ok(())
    };
    with_log(folder.open()?, "seed", seed).await
}
