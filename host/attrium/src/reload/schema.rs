//! Has an authority check writes against the policies' schema, and follows that and `writes.schema`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use attrium_authority::{Authority, Publisher, SchemaCheck};
use attrium_decision::PolicyFiles;
use attrium_model::Problem;
use attrium_model::publication::StoredSet;
use attrium_registry::Bundle;
use attrium_runtime::CEDAR;
use attrium_system::sync::lock;
use attrium_system::text;
use attrium_system::watch::Watch;
use tokio::runtime::Handle;

use super::reloader::{Reloadable, Reloader};
use crate::cedar_files::CedarFiles;
use crate::config::root::Config;
use crate::config::writers::SchemaMode;
use crate::project::Project;
use crate::warnings;

/// A project's schema, between its first load and the start of its reloading.
pub struct SchemaSource {
    reader: SchemaReader,
    watch: Watch,
    first: Option<SchemaCheck>,
}

struct SchemaReader {
    project: Project,
    /// The last good setting.
    mode: SchemaMode,
}

/// Clones share it.
#[derive(Clone)]
pub struct SchemaFollower(Arc<Mutex<Running>>);

struct Running {
    reader: SchemaReader,
    authority: Authority,
    publisher: Publisher,
    /// The published set whose schema was last read.
    published: Option<StoredSet>,
    runtime: Handle,
}

/// The files that may hold a schema.
fn schema_files(project: &Project) -> Vec<PathBuf> {
    if project.config.policies.remote().is_some() {
        return vec![project.fetched_bundle()];
    }
    let mut files = text::files_in(&project.policies_folder()).unwrap_or_default();
    let is_other_than_rules = |file: &Path| CEDAR.is_own_name(file) && !text::has_extension(file, "cedar");
    files.retain(|file| is_other_than_rules(file) || text::has_extension(file, "json"));
    files
}

impl SchemaReader {
    /// This blocks.
    fn read(&self, mode: SchemaMode) -> Result<Option<SchemaCheck>, Problem> {
        let may_have_one =
            self.project.config.policies.are_published() || !schema_files(&self.project).is_empty();
        if mode == SchemaMode::Ignore || !may_have_one {
            return Ok(None);
        }
        let schema = self.project.cedar_files()?.schema()?;
        Ok(schema.map(|schema| SchemaCheck { schema, refuses: mode == SchemaMode::Refuse }))
    }
}

impl SchemaSource {
    /// Reads the schema. One that cannot be read stops the start only where it is to refuse writes. This blocks.
    pub fn load(project: &Project) -> Result<Self, Problem> {
        let watched = project.clone();
        let watch =
            Watch::new(move || [schema_files(&watched), vec![Config::path(&watched.folder)]].concat());
        let mode = project.config.writes.schema;
        let reader = SchemaReader { project: project.clone(), mode };
        let last_good = || project.last_good_cedar_files()?.schema().ok();
        let first = match reader.read(mode) {
            Ok(first) => first,
            Err(problem) => match last_good() {
                Some(schema) => {
                    schema.map(|schema| SchemaCheck { schema, refuses: mode == SchemaMode::Refuse })
                }
                None if mode == SchemaMode::Warn => {
                    warnings::log([&problem
                        .help("until it is mended, writes are not checked against it")
                        .warning()]);
                    None
                }
                None => return Err(problem),
            },
        };
        Ok(Self { reader, watch, first })
    }

    pub async fn start(
        self,
        reloader: &Reloader,
        authority: &Authority,
        publisher: Publisher,
    ) -> Result<SchemaFollower, Problem> {
        authority.rules().set_schema(self.first);
        let running = Running {
            reader: self.reader,
            authority: authority.clone(),
            publisher,
            published: None,
            runtime: Handle::current(),
        };
        let follower = SchemaFollower(Arc::new(Mutex::new(running)));
        let first = follower.clone();
        tokio::task::spawn_blocking(move || first.take_up_published()).await.map_err(Problem::new)?;
        reloader.follow("schema", self.watch, follower.clone())?;
        Ok(follower)
    }
}

impl SchemaFollower {
    /// Reads the schema of the published set, if the project takes published policies and that is another. This blocks.
    pub fn take_up_published(&self) {
        let mut running = lock(&self.0);
        if running.reader.project.config.policies.are_published() && running.fetch_published().is_some() {
            let check = running.reader.read(running.reader.mode);
            running.put_in_force(check);
        }
    }
}

impl Running {
    /// Gives `None` if the set is the same, or the store fails. That is logged elsewhere, and this is called again.
    fn fetch_published(&mut self) -> Option<()> {
        let live = self.runtime.block_on(self.publisher.live_set()).ok()?;
        let project = &self.reader.project;
        if live == self.published {
            return None;
        }
        let mut files = None;
        if let Some(set) = &live {
            let text = self.runtime.block_on(self.publisher.bundle(set)).ok()?;
            let folder = PathBuf::from("policies");
            let all = PolicyFiles::of_bundle(&folder, Bundle::parse(text.as_bytes()).ok()?.into());
            files = CedarFiles::read(folder, &all, project.runtime.clone()).ok();
        }
        project.set_published_files(files);
        self.published = live;
        Some(())
    }

    fn put_in_force(&self, loaded: Result<Option<SchemaCheck>, Problem>) {
        match loaded {
            Ok(check) => {
                let is_on = check.is_some();
                self.authority.rules().set_schema(check);
                if is_on {
                    tracing::info!("read the schema for writes again");
                }
            }
            Err(problem) => {
                tracing::error!("the last good schema stays in force for writes: {}", problem.one_line())
            }
        }
    }
}

impl Reloadable for SchemaFollower {
    /// The setting, and the schema with the published set that was live when it was read.
    type Loaded = (SchemaMode, Option<StoredSet>, Result<Option<SchemaCheck>, Problem>);

    fn load(&mut self) -> Self::Loaded {
        let running = lock(&self.0);
        let reader = &running.reader;
        // Settings that do not parse are reported with the others.
        let mode = Config::read(&reader.project.folder).map_or(reader.mode, |config| config.writes.schema);
        (mode, running.published.clone(), reader.read(mode))
    }

    fn apply(&mut self, (mode, published, loaded): Self::Loaded) {
        let mut running = lock(&self.0);
        running.reader.mode = mode;
        let loaded = if published == running.published { loaded } else { running.reader.read(mode) };
        running.put_in_force(loaded);
    }

    /// Another replica may have published a set.
    fn idle_time(&self) -> Option<Duration> {
        let running = lock(&self.0);
        let policies = &running.reader.project.config.policies;
        policies.are_published().then_some(policies.poll.0)
    }

    fn on_idle(&mut self) {
        self.take_up_published();
    }
}
