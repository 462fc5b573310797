//! Puts policies in force as their files change: live ones once the project's tests pass, and shadow ones at once.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use attrium_decision::{Decider, Loader, Policies};
use attrium_model::{Problem, text};
use attrium_runtime::{Listing, Watch};

use crate::config::Config;
use crate::plugin::{Places, replace};
use crate::project::Project;
use crate::report::shell_word;
use crate::state::State;

/// In the state folder, the digest of the last set that passed.
const PASSED: &str = "tested-policies";
const MAX_NAMED: usize = 3;

pub struct Rollout {
    live: Loader,
    watch: Watch,
    trial: Option<Trial>,
}

struct Trial {
    folder: PathBuf,
    state: State,
}

impl Trial {
    /// The tests get a process of their own, so that they show in no metric and leave no memory behind.
    fn pass(&self, policies: &Policies) -> Result<(), Problem> {
        let (tests, record) = (self.folder.join("tests"), self.state.0.join(PASSED));
        let has_tests =
            tests.is_dir() && text::files_in(&tests)?.iter().any(|file| text::has_extension(file, "json"));
        if !has_tests && record.exists() {
            tracing::warn!(
                "{} had tests and now has none, so the policies go live untested",
                tests.display()
            );
        }
        if !has_tests || text::read(&record, 1 << 10).is_ok_and(|passed| passed == *policies.digest) {
            return Ok(());
        }
        // This one still runs after its file has been replaced.
        let program = Some(Path::new("/proc/self/exe"))
            .filter(|path| path.exists())
            .map_or_else(std::env::current_exe, |path| Ok(path.into()));
        let run = |program| {
            Command::new(program)
                .args(["test", "--digest", &policies.digest, "--state"])
                .arg(&self.state.0)
                .arg("--")
                .arg(&self.folder)
                .stdin(Stdio::null())
                .output()
        };
        let output = program
            .and_then(run)
            .map_err(|error| Problem::in_file(&tests, format_args!("the tests cannot be run: {error}")))?;
        if output.status.success() {
            self.state.create().and_then(|_| replace(&record, policies.digest.as_bytes())).ok();
            return Ok(());
        }
        let [results, problems] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        let failed = results.lines().filter_map(|line| line.strip_prefix("FAILED ")).take(MAX_NAMED);
        let cause = match results.lines().last() {
            Some(summary) => format!("{summary}, among them {}", Vec::from_iter(failed).join("; ")),
            None => problems
                .lines()
                .find_map(|line| line.strip_prefix("error: "))
                .unwrap_or("they did not finish")
                .into(),
        };
        Err(Problem::new(format_args!("the policies do not pass the project's tests: {cause}"))
            .help(format_args!("`attrium test {}` says more", shell_word(self.folder.display()))))
    }
}

impl Rollout {
    /// Returns the first set too.
    pub fn start(project: &Project) -> Result<(Self, Policies), Vec<Problem>> {
        let (mut live, trial) = (
            project.loader(project.folder.join("policies")),
            project
                .config
                .policies
                .require_tests
                .then(|| Trial { folder: project.folder.clone(), state: project.state.clone() }),
        );
        // Mending a test, or what it rests on, gives a refused set another try.
        let paths = Vec::from_iter(live.paths().into_iter().chain(trial.iter().flat_map(
            |Trial { folder, .. }| [folder.join("tests"), folder.join("data"), Config::path(folder)],
        )));
        let watch = Watch::new(move || paths.clone());
        let first = load(&mut live, trial.as_ref(), &project.places)?;
        Ok((Self { live, watch, trial }, first))
    }

    /// Works from threads of its own.
    pub fn keep(self, project: &Project, decider: &Arc<Decider>) -> Result<(), Problem> {
        let (Self { mut live, watch, trial }, interval) = (self, project.config.policies.poll.0);
        let (listing, swapper) = (Listing::new("policy", decider.policies().code()), decider.clone());
        let (swap, places) = (move |policies: Policies| swapper.swap(policies), project.places.clone());
        follow(
            "policies",
            (watch, interval),
            (listing, decider.policies().digest.clone()),
            move || load(&mut live, trial.as_ref(), &places),
            swap,
        )?;

        let (mut shadow, decider, runtime) =
            (project.shadow_loader(), decider.clone(), tokio::runtime::Handle::current());
        let paths = shadow.paths();
        let (watch, first) = (Watch::new(move || paths.clone()), shadow.load());
        let (listing, swap) =
            (Listing::new("shadow", first.iter().flat_map(Policies::code)), move |policies| {
                decider.swap_shadow(policies, runtime.clone())
            });
        let digest = first.as_ref().map(|policies| policies.digest.clone()).unwrap_or_default();
        first.map_or_else(|problems| refuse("shadow policies", &listing, &problems), &swap);
        follow("shadow policies", (watch, interval), (listing, digest), move || shadow.load(), swap)
    }
}

fn load(loader: &mut Loader, trial: Option<&Trial>, places: &Places) -> Result<Policies, Vec<Problem>> {
    let policies = loader.load()?;
    trial.map_or(Ok(()), |trial| trial.pass(&policies)).map_err(|problem| vec![problem])?;
    places.set_aside(policies.code());
    Ok(policies)
}

fn refuse(what: &str, listing: &Listing, problems: &[Problem]) {
    problems
        .iter()
        .for_each(|problem| tracing::error!("the last good {what} stay in force: {}", problem.one_line()));
    listing.refused();
}

fn follow(
    what: &'static str,
    (mut watch, interval): (Watch, Duration),
    (mut listing, mut digest): (Listing, Arc<str>),
    mut load: impl FnMut() -> Result<Policies, Vec<Problem>> + Send + 'static,
    swap: impl Fn(Policies) + Send + 'static,
) -> Result<(), Problem> {
    let work = move || {
        let mut was_refused = false;
        while let Some(loaded) = watch.next_before(None, interval, &mut load) {
            let Ok(policies) = loaded.inspect_err(|problems| refuse(what, &listing, problems)) else {
                was_refused = true;
                continue;
            };
            policies.warnings.iter().for_each(|warning| tracing::warn!("{}", warning.one_line()));
            let (files, code) = (policies.files, Vec::from_iter(policies.code().cloned()));
            let is_new = std::mem::replace(&mut digest, policies.digest.clone()) != digest;
            if is_new {
                swap(policies);
            }
            listing.reloaded(&code);
            if std::mem::take(&mut was_refused) || is_new {
                tracing::info!(files, "the changed {what} are in force");
            }
        }
    };
    std::thread::Builder::new()
        .name("policies".into())
        .stack_size(8 << 20)
        .spawn(work)
        .map(drop)
        .map_err(Problem::new)
}
