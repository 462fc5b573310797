//! The thread and the runtime that one open project's background work runs on.
//!
//! With a runtime of its own, a lease is renewed however busy the program's runtime is, and closing ends every task.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use attrium_authority::Authority;
use attrium_decision::Decider;
use attrium_model::Problem;
use attrium_model::fleet::Role;
use tokio::runtime;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::error::Error;
use crate::assembly::sidecar::{Backend, Sidecar};
use crate::config::values::Url;
use crate::failure::Failure;
use crate::offline::testing::summarize_tests;
use crate::plugins::fetch;
use crate::project::Project;
use crate::reload::policies::PolicyFeed;
use crate::reload::reloader::STACK_BYTES;
use crate::reload::test_gate::TestRunner;
use crate::warnings;

const WORKER_THREADS: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub folder: PathBuf,
    pub state: Option<PathBuf>,
    pub code_cache: Option<PathBuf>,
    pub store_url: Option<String>,
    pub authorities: Vec<String>,
}

pub struct Instance {
    pub decider: Arc<Decider>,
    /// The thread owns the authority, so that its memory is freed when the thread ends.
    pub authority: Option<Weak<Authority>>,
    pub runtime: Handle,
    pub stop: CancellationToken,
    /// It is cancelled when the thread has closed everything.
    pub stopped: CancellationToken,
    _stop_on_drop: DropGuard,
}

impl Instance {
    pub async fn start(options: Options) -> Result<Self, Error> {
        let (opened, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("attrium".into()).stack_size(STACK_BYTES);
        thread
            .spawn(move || run(&options, opened))
            .map_err(|error| Error::of_project(Problem::new(error).into()))?;
        outcome.await.map_err(|_| Error::closed())?.map_err(Error::of_project)
    }
}

/// Opens the project, hands the instance over, and keeps it running until it is told to stop.
fn run(options: &Options, opened: oneshot::Sender<Result<Instance, Failure>>) {
    let stopped = CancellationToken::new();
    let _announce_stop = stopped.clone().drop_guard();
    let (runtime, project, sidecar) = match open(options) {
        Ok(Opened { runtime, project, sidecar }) => (runtime, project, sidecar),
        Err(failure) => {
            opened.send(Err(failure)).ok();
            return;
        }
    };
    let stop = CancellationToken::new();
    let authority = sidecar.authority.as_ref().map(|running| Arc::new(running.authority.clone()));
    let instance = Instance {
        decider: sidecar.decider.clone(),
        authority: authority.as_ref().map(Arc::downgrade),
        runtime: runtime.handle().clone(),
        stop: stop.clone(),
        stopped,
        _stop_on_drop: stop.clone().drop_guard(),
    };
    // If the caller has gone, the instance is dropped here, which stops it.
    opened.send(Ok(instance)).ok();
    runtime.block_on(async {
        stop.cancelled().await;
        sidecar.close().await;
        project.log.close().await;
    });
    drop(runtime);
    // A reloading thread may hold the store a moment longer.
    if let Some(authority) = authority {
        authority.store().unlock();
    }
}

struct Opened {
    runtime: runtime::Runtime,
    project: Project,
    sidecar: Sidecar,
}

fn open_project(options: &Options) -> Result<Project, Failure> {
    let config = Project::read_config(&options.folder)?;
    let runtime = match &options.code_cache {
        Some(folder) => attrium_runtime::Runtime::new(Some(folder.clone()))?,
        None => crate::project::runtime()?,
    };
    Ok(Project::new(options.folder.clone(), options.state.clone(), config, runtime))
}

fn open(options: &Options) -> Result<Opened, Failure> {
    let authorities = options.authorities.iter().map(|url| url.parse::<Url>()).collect::<Result<Vec<_>, _>>();
    let authorities = authorities.map_err(|cause| Problem::new(format_args!("for an authority, {cause}")))?;
    if options.store_url.is_some() && !authorities.is_empty() {
        return Err(Problem::new("a process with a remote authority has no store of its own").into());
    }
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(WORKER_THREADS)
        .enable_all()
        .build()
        .map_err(Problem::new)?;
    let mut project = open_project(options)?;
    project.introduce(Role::Sidecar, None, None);
    runtime.block_on(fetch::all(&project))?;
    let (source, policies) = PolicyFeed::load(&project, &test_in_process(options.clone()))?;
    let sidecar = runtime.block_on(async {
        project.open_log("sidecar")?;
        let started = async {
            let backend = Backend::open(&project, options.store_url.clone(), authorities).await?;
            Ok::<_, Failure>(Sidecar::start(&project, source, policies, backend).await?)
        };
        let sidecar = started.await;
        if sidecar.is_err() {
            project.log.close().await;
        }
        sidecar
    })?;
    warnings::log(sidecar.decider.policies().warnings());
    warnings::log(&sidecar.warnings);
    Ok(Opened { runtime, project, sidecar })
}

/// Runs the project's tests on the calling thread. The program is not `attrium`, so no child process can run them.
fn test_in_process(options: Options) -> TestRunner {
    Arc::new(move |digest| {
        let runtime = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(runtime.block_on(summarize_tests(open_project(&options), digest)))
    })
}
