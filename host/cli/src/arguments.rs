//! The arguments that several commands share.

use std::net::SocketAddr;
use std::path::PathBuf;

use attrium::internal::{Failure, Project, config, plugins};
use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::report::start_logging;

#[derive(Args)]
pub struct Folder {
    /// The project folder
    #[arg(value_name = "DIR")]
    path: PathBuf,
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

impl Folder {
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
