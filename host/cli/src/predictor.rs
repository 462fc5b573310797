//! Finds the predictor that is named, and swaps it when the name or the file changes.

use std::path::{Path, PathBuf};

use attrium_authority::Authority;
use attrium_model::{Problem, text};
use attrium_runtime::{Code, Listing, MAX_COMPONENT_BYTES, PREDICTORS, Predictor, Runtime, Watch};

use crate::config::Config;
use crate::project::Project;

/// The plugin file that a name stands for, unless it is a built-in predictor's.
fn file(folder: &Path, name: &str) -> Option<PathBuf> {
    text::has_extension(Path::new(name), "wasm").then(|| folder.join(name))
}

/// Checks that a name could be a predictor's.
pub fn check_name(name: &str) -> Result<String, String> {
    let names = PREDICTORS.map(|(name, _)| name);
    if names.contains(&name) || file(Path::new(""), name).is_some() {
        return Ok(name.into());
    }
    Err(format!("expected {}, or the path of a .wasm file", names.join(", ")))
}

/// Compiles a built-in predictor, or a file below `folder`.
pub fn compile(runtime: &Runtime, folder: &Path, name: &str) -> Result<Code, Problem> {
    match PREDICTORS.iter().find(|(built_in, _)| *built_in == name) {
        Some((_, bytes)) => runtime.compile(name, bytes).map_err(Problem::new),
        None => {
            let path = folder.join(name);
            runtime
                .compile(name, &text::read_bytes(&path, MAX_COMPONENT_BYTES)?)
                .map_err(|error| Problem::in_file(&path, error))
        }
    }
}

/// The predictor that a project's settings name, and the means to keep it so.
pub struct Named {
    pub predictor: Predictor,
    pub keeper: Keeper,
}

pub struct Keeper {
    runtime: Runtime,
    folder: PathBuf,
    watch: Watch,
    /// The settings that the process started with, but for the predictor in force.
    config: Config,
    code: Code,
}

fn load(code: Code, folder: &Path, config: &Config) -> Result<Predictor, Problem> {
    let path = folder.join(&code.name);
    Predictor::load(code, config.consistency.prices(), config.consistency.statistics.0)
        .map_err(|error| Problem::in_file(&path, error))
}

impl Named {
    pub fn load(project: &Project) -> Result<Self, Problem> {
        let (folder, runtime, config) =
            (project.folder.clone(), project.runtime.clone(), project.config.clone());
        let watched = folder.clone();
        let watch = Watch::new(move || {
            let named = Config::read(&watched)
                .ok()
                .and_then(|config| file(&watched, &config.consistency.predictor.0));
            named.into_iter().chain([Config::path(&watched)]).collect()
        });
        let code = compile(&runtime, &folder, &config.consistency.predictor.0)?;
        Ok(Self {
            predictor: load(code.clone(), &folder, &config)?,
            keeper: Keeper { runtime, folder, watch, config, code },
        })
    }
}

impl Keeper {
    /// Swaps in each change that loads, from a thread of its own.
    pub fn keep(self, authority: Authority) -> Result<(), Problem> {
        let Self { runtime, folder, mut watch, mut config, mut code } = self;
        let mut listing = Listing::new("predictor", [&code]);
        let swap = move || {
            loop {
                let changed = watch.next(config.policies.poll.0, || {
                    let new = Config::read(&folder)?;
                    let predictor =
                        load(compile(&runtime, &folder, &new.consistency.predictor.0)?, &folder, &config)?;
                    Ok::<_, Problem>((new, predictor))
                });
                let Ok((new, predictor)) = changed.inspect_err(|problem| {
                    tracing::error!(
                        "the last good settings and predictor stay in force: {}",
                        problem.one_line()
                    );
                    listing.refused();
                }) else {
                    continue;
                };

                // The one in force keeps its statistics if it is the one that is named.
                if (&predictor.code.name, &predictor.code.sha256) != (&code.name, &code.sha256) {
                    code = predictor.code.clone();
                    authority.swap_predictor(predictor);
                    tracing::info!(predictor = code.name, "the changed predictor is in force");
                }
                listing.reloaded([&code]);
                config.consistency.predictor = new.consistency.predictor.clone();
                if new != config {
                    tracing::warn!(
                        "attrium.toml has changed; settings other than the predictor take effect at the next start"
                    );
                }
            }
        };
        std::thread::Builder::new()
            .name("predictor".into())
            .stack_size(8 << 20)
            .spawn(swap)
            .map(drop)
            .map_err(Problem::new)
    }
}
