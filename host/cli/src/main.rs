//! The `attrium` binary: commands, configuration and wiring.
//!
//! No other crate knows how the parts fit together. Start at `commands::serve`.

mod commands;
mod config;
mod console;
mod consumers;
mod front;
mod keeper;
mod listener;
mod owner;
mod plugin;
mod project;
mod report;
mod rollout;
mod sets;
mod state;
mod traces;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use project::Project;
use report::Failure;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An authorization sidecar that never decides on a revoked attribute.
#[derive(Parser)]
#[command(name = "attrium", version, after_help = "Exit status: 0 success, 1 a failure, 2 wrong use.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a project folder, with the todo example in it
    Init {
        /// A folder that is new or empty
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Answer authorization requests, and stand in front of a service
    Serve {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        address: Address,
        #[command(flatten)]
        storage: Storage,
        /// An authority or a relay to take attributes from; of several, the nearest that is ready [default: one in this process]
        #[arg(long, value_name = "URL,…", conflicts_with = "store", value_delimiter = ',')]
        authority: Vec<config::Url>,
        /// The address of the project's [proxy] [default: 127.0.0.1:8080]
        #[arg(long, value_name = "ADDR", value_parser = config::address)]
        proxy_listen: Option<SocketAddr>,
    },
    /// Own the attributes of a fleet of sidecars, or relay them
    Authority {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        address: Address,
        #[command(flatten)]
        storage: Storage,
        #[command(flatten)]
        options: commands::AuthorityOptions,
    },
    /// Start, check, sign, push or pull a plugin
    #[command(subcommand)]
    Plugin(commands::plugin::Command),
    /// Collect and countersign the logs of sidecars and authorities
    Archiver {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        address: Address,
    },
    /// Verify, search or replay the decision log
    #[command(subcommand)]
    Log(commands::log::Command),
    /// Prove to a provider what a service needs, disclosing as little as possible
    Negotiate(commands::negotiate::Options),
    /// Link your accounts at two providers, and release their attributes to a service
    #[command(subcommand)]
    Link(commands::link::Command),
    /// Issue, revoke or keep a credential
    #[command(subcommand)]
    Credential(commands::credential::Command),
    /// Print the public keys of a wallet, an issuer or a provider, making its file if there is none
    Key(commands::credential::KeyOptions),
    /// Write a file's entities to an authority: all of them, or none
    Import(commands::transfer::Import),
    /// Print an authority's entities
    Export(commands::transfer::Export),
    /// Group attributes into sets by their ratings
    Sets(commands::sets::Options),
    /// Replay a trace, and compare a predictor's traffic with the fixed strategies'
    Simulate(commands::simulate::Options),
    /// Validate a project's settings, policies, data and tests
    Check(Folder),
    /// Run a project's decision tests against its data/
    Test {
        #[command(flatten)]
        folder: Folder,
        #[arg(long, hide = true)]
        digest: Option<String>,
    },
    /// Decide one request against a project's data/, and print the API's answer
    Eval {
        #[command(flatten)]
        folder: Folder,
        /// A file with an AuthZEN evaluation or batch, or - for standard input
        #[arg(value_name = "REQUEST.json", value_parser = config::input())]
        request: PathBuf,
        /// Add the rules that decided, and each attribute read
        #[arg(long)]
        explain: bool,
    },
    /// Apply the changes in data/ to a store; on SQLite, its server must be stopped
    ///
    /// An entry that is new or changed replaces the stored entity, and one that is gone removes it.
    /// All other entities stay as they were last written.
    Seed {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        storage: Storage,
    },
    /// Print a shell's completions
    Completions {
        /// The shell that will read them
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
struct Folder {
    /// The project folder
    #[arg(value_name = "DIR")]
    path: PathBuf,
    /// Where to keep what Attrium writes [default: DIR/.attrium]
    #[arg(long, value_name = "FOLDER")]
    state: Option<PathBuf>,
}

#[derive(Args)]
struct Address {
    /// The address to listen on [default: 127.0.0.1:8180]
    #[arg(long, value_name = "ADDR", value_parser = config::address)]
    listen: Option<SocketAddr>,
}

#[derive(Args)]
struct Storage {
    /// The store, as sqlite://PATH or postgres://USER@HOST/DATABASE [default: store.sqlite in the state folder]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
}

impl Folder {
    fn open(self) -> Result<Project, Failure> {
        Project::open(self.path, self.state)
    }

    /// With the plugins that it names at hand.
    async fn fetch(self) -> Result<Project, Failure> {
        let project = self.open()?;
        plugin::fetch::all(&project).await?;
        Ok(project)
    }

    async fn serve(
        self,
        role: &str,
        server: impl AsyncFnOnce(&Project) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let project = self.fetch().await?;
        traces::start(&project)?;
        let result = project.logged(role, server).await;
        traces::finish().await;
        result
    }
}

impl Command {
    async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Serve { folder, address, storage, authority, proxy_listen } => {
                let serve = async |project: &_| {
                    commands::serve(project, address.listen, proxy_listen, storage.store, authority).await
                };
                folder.serve("sidecar", serve).await
            }
            Self::Authority { folder, address, storage, options } => {
                let role = options.role();
                folder
                    .serve(role, async |project| {
                        commands::authority(project, address.listen, storage.store, options).await
                    })
                    .await
            }
            Self::Negotiate(options) => commands::negotiate::negotiate(options).await,
            Self::Link(command) => command.run().await,
            Self::Credential(command) => command.run(),
            Self::Key(options) => commands::credential::key(options),
            Self::Import(options) => commands::transfer::import(options).await,
            Self::Export(options) => commands::transfer::export(options).await,
            Self::Sets(options) => commands::sets::sets(&options),
            Self::Simulate(options) => commands::simulate::simulate(&options),
            Self::Check(folder) => commands::check(&folder.fetch().await?).await,
            Self::Test { folder, digest: None } => commands::test(&folder.fetch().await?, None).await,
            Self::Test { folder, digest } => commands::test(&folder.open()?, digest).await,
            Self::Init { folder } => commands::scaffold::init(&folder),
            Self::Plugin(command) => command.run().await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "attrium", &mut script);
                report::say(String::from_utf8_lossy(&script));
                Ok(())
            }
            Self::Eval { folder, request, explain } => {
                commands::eval(&folder.fetch().await?, &request, explain).await
            }
            Self::Seed { folder, storage } => {
                folder
                    .open()?
                    .logged("seed", async |project| commands::seed(project, storage.store).await)
                    .await
            }
            Self::Archiver { folder, address } => commands::archiver(&folder.open()?, address.listen).await,
            Self::Log(command) => command.run().await,
        }
    }
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let run = || {
        let runtime = tokio::runtime::Runtime::new().map_err(attrium_model::Problem::new)?;
        let result = runtime.block_on(command.run());
        // A guest may be spinning out its time on a thread of its own.
        runtime.shutdown_background();
        result
    };
    run().map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}
