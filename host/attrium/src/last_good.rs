//! The copies that `server.keep_last_good` keeps in the state folder, for a start on files that are refused.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_model::Problem;
use attrium_registry::Bundle;
use attrium_system::text;

use crate::config::changes::table_of;
use crate::config::root::Config;
use crate::plugins::paths::replace_file;
use crate::state::StateFolder;

#[derive(Clone)]
pub struct LastGood(StateFolder);

/// Where settings are kept, a file that has lost them all counts as faulty.
pub fn refuse_if_empty(folder: &Path, config: &Config) -> Result<(), Problem> {
    if table_of(config).is_empty() {
        return Err(Problem::in_file(&Config::path(folder), "the file is missing, or has no settings"));
    }
    Ok(())
}

impl LastGood {
    pub fn new(state: StateFolder) -> Self {
        Self(state)
    }

    fn folder(&self) -> PathBuf {
        self.0.path().join("last-good")
    }

    fn policies_file(&self) -> PathBuf {
        self.folder().join("policies.json")
    }

    pub fn settings(&self) -> Option<Config> {
        Config::read(&self.folder()).ok().filter(|config| config.server.keep_last_good)
    }

    pub fn policies(&self) -> Option<Arc<Bundle>> {
        Bundle::read(&self.policies_file()).ok().map(Arc::new)
    }

    /// Keeps the text of some settings. `None` removes both copies, which would otherwise grow old unseen.
    pub fn keep_settings(&self, text: Option<&str>) {
        match text {
            Some(text) => self.keep(Config::path(&self.folder()), Ok(text.into())),
            None => std::fs::remove_dir_all(self.folder()).unwrap_or_default(),
        }
    }

    pub fn keep_policies(&self, bundle: Result<Arc<Bundle>, Problem>) {
        self.keep(self.policies_file(), bundle.and_then(|bundle| bundle.to_json().map_err(Problem::new)));
    }

    /// If a copy cannot be written, the earlier one is removed, since that is no longer the last good one.
    fn keep(&self, path: PathBuf, text: Result<String, Problem>) {
        let write = |text: String| {
            if text::read_bytes(&path, text.len() as u64).is_ok_and(|kept| kept == text.as_bytes()) {
                return Ok(());
            }
            self.0.create()?;
            replace_file(&path, text.as_bytes())
        };
        if let Err(problem) = text.and_then(write) {
            std::fs::remove_file(&path).ok();
            tracing::warn!("no last good copy is kept: {}", problem.one_line());
        }
    }
}
