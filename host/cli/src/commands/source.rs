//! `attrium source`.

use attrium::internal::{Failure, databases};
use clap::Subcommand;

use crate::arguments::Folder;
use crate::report::say;

#[derive(Subcommand)]
pub enum Command {
    /// Remove a source's slot and publication from its database, which then retains no log for it
    ///
    /// An authority that still has the source makes them again when it starts, and takes a new snapshot.
    Remove {
        #[command(flatten)]
        folder: Folder,
        /// The source's name in attrium.toml
        name: String,
    },
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        let Self::Remove { folder, name } = self;
        databases::remove(&folder.open()?, &name, say).await
    }
}
