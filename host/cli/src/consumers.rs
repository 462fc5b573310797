//! Reads `[consumers]` and their token files, and reads them again when they change.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use attrium_authority::{Consumers, Hub};
use attrium_coherence::{Access, Layout, Scope};
use attrium_model::Problem;
use attrium_runtime::Watch;
use attrium_transport::Token;

use crate::config::{Config, Consumer};
use crate::project::Project;
use crate::sets::Sets;
use crate::state::{SIDECAR_TOKEN, tokens_in};

pub struct Admissions {
    folder: PathBuf,
    watch: Watch,
    /// Those of the consumers in force, for the watch.
    token_files: Arc<Mutex<BTreeSet<PathBuf>>>,
    config: Config,
    sets: Sets,
    /// The token of all sidecars, until a consumer is first named.
    shared: Option<String>,
}

fn token_files(folder: &Path, config: &Config) -> BTreeSet<PathBuf> {
    config.consumers.values().map(|consumer| folder.join(&consumer.token_file)).collect()
}

impl Admissions {
    pub fn load(project: &Project, sets: &Sets) -> Result<Self, Problem> {
        let shared =
            project.config.consumers.is_empty().then(|| project.state.token(&SIDECAR_TOKEN)).transpose()?;
        let admissions = Self::new(project, sets, shared);
        admissions.read(&project.config).map(|_| admissions)
    }

    /// Returns the warnings, and makes no token.
    pub fn check(project: &Project, sets: &Sets) -> Result<Vec<Problem>, Problem> {
        Ok(Self::new(project, sets, None).read(&project.config)?.1)
    }

    fn new(project: &Project, sets: &Sets, shared: Option<String>) -> Self {
        let (folder, token_files) =
            (project.folder.clone(), Arc::new(Mutex::new(token_files(&project.folder, &project.config))));
        let in_force = token_files.clone();
        let watch = Watch::new(move || {
            let mut files = in_force.lock().unwrap_or_else(PoisonError::into_inner).clone();
            files.insert(Config::path(&folder));
            files.into_iter().collect()
        });
        Self {
            folder: project.folder.clone(),
            watch,
            token_files,
            config: project.config.clone(),
            sets: sets.clone(),
            shared,
        }
    }

    /// Works from a thread of its own. Faulty settings leave the last good ones in force, but with
    /// the tokens that are in their files now.
    pub fn keep(mut self, hub: Arc<Hub>) -> Result<(), Problem> {
        let admit = move |(consumers, warnings): (Consumers, Vec<Problem>)| {
            warnings.iter().for_each(|warning| tracing::warn!("{}", warning.one_line()));
            hub.admit(consumers);
        };
        admit(self.read(&self.config)?);
        let run = move || {
            while let Some(new) =
                self.watch.next_before(None, self.config.policies.poll.0, || Config::read(&self.folder))
            {
                // The keeper tells of settings that do not parse.
                match new.ok().map(|new| self.read(&new).map(|_| new)) {
                    Some(Ok(new)) => self.config = new,
                    Some(Err(problem)) => {
                        tracing::error!("the last good consumers stay in force: {}", problem.one_line())
                    }
                    None => {}
                }
                self.shared.take_if(|_| !self.config.consumers.is_empty());
                *self.token_files.lock().unwrap_or_else(PoisonError::into_inner) =
                    token_files(&self.folder, &self.config);
                self.read(&self.config).into_iter().for_each(&admit);
                if !self.config.consumers.is_empty() {
                    tracing::info!("read the consumers and their tokens again");
                }
            }
        };
        std::thread::Builder::new().name("consumers".into()).spawn(run).map(drop).map_err(Problem::new)
    }

    /// A token file that cannot be read holds no token, so that deleting one revokes.
    fn read(&self, config: &Config) -> Result<(Consumers, Vec<Problem>), Problem> {
        let (mut consumers, mut warnings, mut doubled) = (Consumers::default(), Vec::new(), HashSet::new());
        for (name, consumer) in &config.consumers {
            let (name, path) = (name.get_ref(), self.folder.join(&consumer.token_file));
            let access = Arc::new(Access {
                consumer: name.clone(),
                region: consumer.region.clone(),
                scope: self.scope(name, consumer)?,
            });
            let tokens = tokens_in(&path).map_err(|problem| {
                warnings
                    .push(problem.help(format_args!("until it is mended, `{name}` cannot connect")).warning())
            });
            for token in tokens.iter().flatten().map(|token| Token::digest(token)) {
                if let Some(other) =
                    consumers.tokens.insert(token, access.clone()).filter(|other| *other != access)
                {
                    warnings.push(
                        Problem::in_file(
                            &path,
                            format_args!(
                                "`{}` has one of these tokens too, so it is good for neither",
                                other.consumer
                            ),
                        )
                        .warning(),
                    );
                    doubled.insert(token);
                }
            }
            consumers.all.push(access);
        }
        consumers.tokens.retain(|token, _| !doubled.contains(token));
        if let Some(shared) = self.shared.as_ref().filter(|_| config.consumers.is_empty()) {
            consumers.tokens.insert(Token::digest(shared), Arc::default());
            consumers.all.push(Arc::default());
        }
        for relay in config.relays.iter().map(|relay| relay.get_ref()) {
            let access =
                consumers.all.iter().find(|access| Some(&access.consumer) == relay.consumer.as_ref());
            consumers.relays.push((relay.url.to_string(), access.cloned().unwrap_or_default()));
        }
        Ok((consumers, warnings))
    }

    /// Only pins count as sets here, so that no similarity plugin can widen a scope.
    fn scope(&self, name: &str, Consumer { types, sets, .. }: &Consumer) -> Result<Option<Scope>, Problem> {
        let mut scope: Scope = types.iter().flatten().map(|type_name| (type_name.clone(), None)).collect();
        for set in sets.iter().flatten() {
            let placements =
                self.sets.0.iter().flat_map(|(type_name, all)| {
                    all.placements.iter().map(move |placed| (type_name, placed))
                });
            let mut pinned = placements
                .filter(|(type_name, (name, placement))| {
                    *name != Layout::REST
                        && placement.set.as_ref().is_some_and(|pin| format!("{type_name}.{pin}") == *set)
                })
                .peekable();
            if pinned.peek().is_none() {
                let problem = Problem::in_file(
                    &Config::path(&self.folder),
                    format_args!("`consumers.{name}` names the set `{set}`, which no attribute is pinned to"),
                );
                return Err(problem.help(r#"the set "user.work" holds each attribute of `user` that had `set = "work"` at the start"#));
            }
            for (type_name, (name, _)) in pinned {
                scope
                    .entry(type_name.clone())
                    .or_insert(Some(BTreeSet::new()))
                    .iter_mut()
                    .for_each(|names| _ = names.insert(name.clone()));
            }
        }
        Ok((types.is_some() || sets.is_some()).then_some(scope))
    }
}
