//! Takes up a changed attrium.toml, and the files that it names, in a running process.
//!
//! The settings fall into *parts*, each with a thread of its own. A part takes a change whole or not at all.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use attrium_model::Problem;
use attrium_system::sync::lock;
use attrium_system::watch::Watch;

use super::reloader::{Reloadable, Reloader};
use crate::config::root::Config;
use crate::project::Project;

/// How often refused settings get another try. What they lacked may be no file, such as an issuer's answer.
pub const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// Puts in force what a part has prepared.
pub type Change = Box<dyn FnOnce() + Send>;

pub trait Part: Send + 'static {
    /// What the log and the metrics call it.
    const NAME: &str;

    /// The files besides attrium.toml that [`Self::prepare`] reads.
    fn files(&self, project: &Project) -> Vec<PathBuf>;

    /// Reads and checks all that it needs by the project's settings. It must put nothing in force. This may block.
    fn prepare(&self, project: &Project) -> Result<Change, Problem>;
}

struct PartReloader<P> {
    part: P,
    /// The project with the last settings that this part took.
    project: Project,
    watched: Arc<Mutex<BTreeSet<PathBuf>>>,
    is_refused: bool,
}

/// Runs a part by the project's settings, and has it follow its files from now on.
pub fn start<P: Part>(project: &Project, reloader: &Reloader, part: P) -> Result<(), Problem> {
    let (part, watch) = PartReloader::new(project, part);
    part.part.prepare(project)?();
    reloader.follow(P::NAME, watch, part)
}

/// As [`start`], for a part that runs by those settings already.
pub fn follow<P: Part>(project: &Project, reloader: &Reloader, part: P) -> Result<(), Problem> {
    let (part, watch) = PartReloader::new(project, part);
    reloader.follow(P::NAME, watch, part)
}

impl<P: Part> PartReloader<P> {
    fn new(project: &Project, part: P) -> (Self, Watch) {
        let mut part = Self { part, project: project.clone(), watched: Arc::default(), is_refused: false };
        part.watch_files_of(project);
        let watched = part.watched.clone();
        let watch = Watch::new(move || lock(&watched).iter().cloned().collect());
        // The file may have changed since the start began, or may have been refused then.
        part.is_refused = !project.has_present_settings();
        project.settings_status.add_part(P::NAME, &project.config);
        (part, watch)
    }

    /// Watches the files of the settings in force, and those of the `latest` ones, which may be waiting for one.
    fn watch_files_of(&self, latest: &Project) {
        let mut files = BTreeSet::from_iter(self.part.files(latest));
        files.extend(self.part.files(&self.project));
        files.insert(Config::path(&latest.folder));
        *lock(&self.watched) = files;
    }

    /// Returns whether the settings were taken.
    fn take(&mut self, Loaded { project, change }: Loaded) -> bool {
        let outcome = change.map(|change| change());
        if let Some(project) = project {
            if outcome.is_ok() {
                self.project = project.clone();
            }
            self.watch_files_of(&project);
        }
        self.is_refused = outcome.is_err();
        self.project.settings_status.report(P::NAME, outcome.map(|()| &self.project.config));
        !self.is_refused
    }
}

struct Loaded {
    /// The project with its present settings, if they can be read.
    project: Option<Project>,
    change: Result<Change, Problem>,
}

impl<P: Part> Reloadable for PartReloader<P> {
    type Loaded = Loaded;

    fn load(&mut self) -> Loaded {
        match self.project.with_present_settings() {
            Ok(project) => Loaded { change: self.part.prepare(&project), project: Some(project) },
            Err(problem) => Loaded { project: None, change: Err(problem) },
        }
    }

    /// Faulty settings leave the last good ones in force, but with what their files hold now.
    fn apply(&mut self, loaded: Loaded) {
        if !self.take(loaded)
            && let Ok(change) = self.part.prepare(&self.project)
        {
            change();
        }
    }

    fn idle_time(&self) -> Option<Duration> {
        self.is_refused.then_some(RETRY_INTERVAL)
    }

    fn on_idle(&mut self) {
        let loaded = self.load();
        self.take(loaded);
    }
}
