//! The arguments that several commands share.

use std::net::SocketAddr;
use std::path::PathBuf;

use attrium::internal::client::{Credential, ServerClient};
use attrium::internal::state::StateFolder;
use attrium::internal::{Failure, Project, config, plugins, server};
use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::report::start_logging;

#[derive(Args)]
pub struct Folder {
    /// The project folder
    #[arg(value_name = "DIR")]
    pub path: PathBuf,
    /// Where to keep what Attrium writes [default: DIR/.attrium]
    #[arg(long, value_name = "FOLDER")]
    state: Option<PathBuf>,
}

#[derive(Args)]
pub struct Address {
    /// The address to listen on [default: 127.0.0.1:8180]
    #[arg(long, value_name = "ADDR", value_parser = config::address)]
    pub listen: Option<SocketAddr>,
}

#[derive(Args)]
pub struct Storage {
    /// The store, as sqlite://PATH or postgres://USER@HOST/DATABASE [default: store.sqlite in the state folder]
    #[arg(long, value_name = "URL")]
    pub store: Option<String>,
}

#[derive(Args)]
pub struct Name {
    /// Its name in `attrium status` [default: HOST:PORT]
    #[arg(long, value_parser = name)]
    pub name: Option<String>,
}

/// How to reach an authority.
#[derive(Args)]
pub struct Connection {
    /// The authority, or a sidecar that holds its own
    #[arg(long, value_name = "URL")]
    authority: config::Url,
    /// A file with the token to use, in place of the one in the environment or the state folder
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A PEM file of certificates to trust [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

/// The same, for a command that has no project.
#[derive(Args)]
pub struct Remote {
    #[command(flatten)]
    connection: Connection,
    /// The authority's state folder, which has its tokens, unless they are in the environment
    #[arg(long, value_name = "FOLDER", default_value = ".attrium")]
    state: PathBuf,
}

impl Connection {
    pub fn client(self, credential: Credential, states: Vec<StateFolder>) -> ServerClient {
        ServerClient { url: self.authority, credential, states, token_file: self.token_file, ca: self.ca }
    }
}

impl Remote {
    pub fn client(self, credential: Credential) -> ServerClient {
        self.connection.client(credential, vec![StateFolder::new(self.state)])
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = !text.contains(|character: char| character.is_control() || character.is_whitespace());
    if is_plain && (1..=253).contains(&text.len()) {
        Ok(text.into())
    } else {
        Err("expected 1 to 253 bytes, with no spaces")
    }
}

impl Folder {
    pub fn new(path: PathBuf, state: Option<PathBuf>) -> Self {
        Self { path, state }
    }

    /// The state folders in which a token may be: the project's, and then that of the current folder.
    pub fn states(&self) -> Vec<StateFolder> {
        let projects = [&self.path, &PathBuf::new()];
        projects.map(|project| StateFolder::of_project(project, self.state.clone())).into()
    }

    /// Opens a server's project, whose log's level then follows its settings.
    pub fn open_for_server(self) -> Result<Project, Failure> {
        let mut set_log_level = None;
        let start = |config: &config::Config| set_log_level = Some(start_logging(&config.logging));
        let mut project = server::open_project(self.path, self.state, start)?;
        project.set_log_level = set_log_level;
        Ok(project)
    }

    /// Opens the project, and starts to log as its settings say.
    pub fn open(self) -> Result<Project, Failure> {
        let config = Project::read_config(&self.path)?;
        start_logging(&config.logging);
        Ok(Project::new(self.path, self.state, config, attrium::internal::runtime()?))
    }

    /// Opens the project, and fetches the plugins that it names.
    pub async fn open_and_fetch(self) -> Result<Project, Failure> {
        let project = self.open()?;
        plugins::fetch::all(&project).await?;
        Ok(project)
    }
}

/// Parses the path of a file that a command reads. To name one that is not there is wrong use.
pub fn input() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match path.try_exists() {
        Ok(false) if path != *"-" => Err("there is no such file"),
        _ => Ok(path),
    })
}
