//! Policy plugins: loading one, and the calls that decide.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;
use std::time::Duration;

use attrium_model::{Problem, Request, Side, Template};
use attrium_system::clock;
pub use world::{Action, Effect, File};

use crate::bindings::{self, MAX_REASONS, core as world, cut};
use crate::compile::Code;
use crate::extensions::{Document, Finding, Rule, TestOutcome};
use crate::failure::Failure;
use crate::imports::{self, Call, Outputs, Reads};
use crate::instance::{Instance, InstanceFactory};
use crate::metrics;
use crate::pool::{Loan, Pool};
use crate::sandbox::{Limits, SETUP_TIME, Sandbox, advance, finish};
use crate::world::VERSION;

/// After two slow calls within this many seconds, a policy's calls begin on threads of their own for as long again.
const SLOW_SECONDS: u64 = 2;

/// Whether a set of policies decides requests, or is only compared with the set that does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyRole {
    Live,
    Shadow,
}

impl PolicyRole {
    /// The label `kind` in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Live => "policy",
            Self::Shadow => "shadow",
        }
    }
}

#[derive(Clone, Copy)]
pub struct PolicySettings {
    pub limits: Limits,
    /// Whether each call gets a new instance.
    pub isolate: bool,
    pub role: PolicyRole,
}

/// What one policy says of a request.
#[derive(Debug)]
pub struct Verdict {
    pub effect: Effect,
    pub reasons: Vec<String>,
    /// Whether it would be the same whatever the pending reads found.
    pub conclusive: bool,
    pub outputs: Option<Outputs>,
}

/// A plugin with its files.
pub struct Policy<R: Reads> {
    pub code: Code,
    /// The actions that the plugin says it knows.
    pub actions: Vec<Action>,
    pub templates: Vec<Template>,
    /// How many tests its files have.
    pub tests: u32,
    /// The types of entity that its rules name, if it says so.
    pub entity_types: Vec<String>,
    pub files: Arc<[File]>,
    settings: PolicySettings,
    /// Whether WASI's wall clock gives the request's time. A plugin for 1.0.0 was promised a clock at zero.
    has_clock: bool,
    pool: Arc<Pool<InstanceFactory<R>>>,
    /// The second, on the lease clock, of the last slow call.
    last_slow: AtomicU64,
    /// The second until which calls begin on threads of their own, or 0 if they do not.
    slow_until: AtomicU64,
}

/// An instance that is ready for a call, and has the reads for it.
struct Running<R: Reads> {
    instance: Box<Instance<R>>,
    loan: Loan<InstanceFactory<R>>,
    is_on_own_thread: bool,
}

/// A call that has ended.
struct Ended<R, T> {
    result: Result<T, Failure>,
    reads: Option<Box<R>>,
    was_slow: bool,
}

impl<R: Reads> Running<R> {
    /// Takes back the reads, and gives the instance back unless the call has failed.
    fn end<T>(mut self, result: wasmtime::Result<T>) -> Ended<R, T> {
        let sandbox = self.instance.store.data_mut();
        let mut reads = sandbox.host.reads.take();
        if let Some((log, reads)) = sandbox.take_log(&self.loan.factory().code).zip(reads.as_mut()) {
            reads.add_log(log);
        }
        let was_slow = sandbox.was_slow();
        if result.is_ok() {
            self.loan.give_back(self.instance);
        }
        Ended { result: result.map_err(Failure::from), reads, was_slow }
    }
}

impl<R: Reads> Policy<R> {
    /// Configures a plugin with files from `folder`, and returns it with its warnings. This blocks.
    pub fn load(
        code: Code,
        folder: &Path,
        files: Vec<File>,
        settings: PolicySettings,
    ) -> Result<(Self, Vec<Problem>), Vec<Problem>> {
        // A built-in plugin has no file of its own, so its problems are reported against the folder.
        let path =
            Some(folder.join(&code.name)).filter(|path| path.is_file()).unwrap_or_else(|| folder.into());
        let files = Arc::<[File]>::from(files);
        let factory =
            InstanceFactory::link(code.clone(), files.clone(), settings.limits.memory).map_err(|error| {
                let help = format!("build it against the `policy` world of attrium:plugin@{VERSION}");
                vec![Problem::in_file(&path, format_args!("this is no policy plugin: {error:#}")).help(help)]
            })?;

        let failed = |failure: Failure| vec![setup_problem(&path, &failure)];
        let (mut instance, configured) = factory.instantiate().map_err(failed)?;
        let locate = |problem: world::Problem| {
            let message = cut(problem.message);
            let span =
                problem.span.and_then(|span| Some((files.iter().find(|f| f.name == span.file)?, span)));
            let located = match span {
                Some((file, world::Span { offset, length, .. })) => {
                    let range = offset as usize..offset.saturating_add(length) as usize;
                    Problem::at(&folder.join(&file.name), &file.text, range, message)
                }
                None => Problem::in_file(&path, message),
            };
            match problem.help {
                Some(help) => located.help(cut(help)),
                None => located,
            }
        };
        let description = configured.map_err(|mut problems| {
            if problems.is_empty() {
                let message = "the plugin refused its files".into();
                problems.push(world::Problem { message, help: None, span: None });
            }
            problems.into_iter().take(MAX_REASONS).map(&locate).collect::<Vec<_>>()
        })?;
        let warnings =
            description.warnings.into_iter().take(MAX_REASONS).map(|w| locate(w).warning()).collect();
        let Instance { store, extensions, .. } = &mut *instance;
        let declared =
            (extensions.templates(store), extensions.count_tests(store), extensions.entity_types(store));
        store.data_mut().report_log(&code);
        let (templates, tests, entity_types) = declared;
        let failed = |error: wasmtime::Error| failed(error.into());
        let policy = Self {
            actions: description.actions,
            templates: templates.map_err(failed)?,
            tests: tests.map_err(failed)?,
            entity_types: entity_types.map_err(failed)?,
            has_clock: code.wit_version() != "1.0.0",
            pool: Pool::new(factory, instance, settings.limits.memory, settings.isolate),
            code,
            files,
            settings,
            last_slow: AtomicU64::new(0),
            slow_until: AtomicU64::new(0),
        };
        metrics::expect_faults(settings.role.label(), &policy.code.name);
        Ok((policy, warnings))
    }

    /// Builds as many instances as another policy has come to need, which this one is about to replace. This blocks.
    pub fn prepare_to_replace(&self, other: &Self) {
        self.pool.build_ahead(other.pool.size());
    }

    /// Whether a call would have to wait for an instance.
    pub fn is_busy(&self) -> bool {
        self.pool.is_busy()
    }

    /// Calls the guest, and lends it `reads` for the call. `reads` comes back `None` only if the call's thread failed.
    pub async fn decide(
        &self,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Verdict, Failure> {
        let request = bindings::request(request, time);
        let call = |mut running: Running<R>| async move {
            let Instance { store, exports, .. } = &mut *running.instance;
            let verdict = exports.call_decide(&mut *store, &request).await;
            let outputs = store.data_mut().host.outputs.take();
            running.end(verdict.map(|verdict| (verdict, outputs)))
        };
        let (verdict, outputs) = self.run(reads, time, self.settings.limits.time, call).await?;
        let world::Verdict { effect, reasons, conclusive } =
            verdict.map_err(|message| Failure::Error(cut(message)))?;
        Ok(Verdict {
            effect,
            conclusive,
            reasons: reasons.into_iter().take(MAX_REASONS).map(cut).collect(),
            outputs: outputs.as_deref().map(imports::parse_outputs).transpose()?,
        })
    }

    /// As [`Self::decide`], for the document that a query to the data API asks for.
    pub async fn evaluate(
        &self,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Document, Failure> {
        if !self.pool.factory.extensions.has_documents() {
            return Ok(Document::Elsewhere);
        }
        let request = request.clone();
        let call = |mut running: Running<R>| async move {
            let Instance { store, extensions, .. } = &mut *running.instance;
            let document = match request.query() {
                Some(query) => extensions.evaluate(store, query, time).await,
                None => Ok(Ok(Document::Elsewhere)),
            };
            running.end(document)
        };
        let document = self.run(reads, time, self.settings.limits.time, call).await?;
        document.map_err(|message| Failure::Error(cut(message)))
    }

    /// As [`Self::decide`], for one of the tests among its files.
    pub async fn run_test(
        &self,
        test: u32,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Vec<TestOutcome>, Failure> {
        let call = |mut running: Running<R>| async move {
            let Instance { store, extensions, .. } = &mut *running.instance;
            let outcomes = extensions.run_test(store, test, time).await;
            running.end(outcomes)
        };
        self.run(reads, time, SETUP_TIME, call).await
    }

    /// As [`Self::decide`], for the rules that are left when one entity is unknown. A plugin may have none to give.
    pub async fn residual(
        &self,
        request: &Request,
        time: i64,
        open: Side,
        reads: &mut Option<Box<R>>,
    ) -> Result<Option<Vec<Rule>>, Failure> {
        let request = bindings::request(request, time).into();
        let call = |mut running: Running<R>| async move {
            let Instance { store, extensions, .. } = &mut *running.instance;
            let rules = extensions.residual(store, &request, open).await;
            running.end(rules)
        };
        let rules = self.run(reads, time, self.settings.limits.time, call).await?;
        rules.transpose().map_err(|message| Failure::Error(cut(message)))
    }

    /// As [`Self::decide`], for what became of the rules.
    pub async fn explain(
        &self,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Vec<Finding>, Failure> {
        let request = bindings::request(request, time).into();
        let call = |mut running: Running<R>| async move {
            let Instance { store, extensions, .. } = &mut *running.instance;
            let findings = extensions.explain(store, &request).await;
            running.end(findings)
        };
        self.run(reads, time, self.settings.limits.time, call).await
    }

    /// The usual call takes microseconds, and runs right here. One that turns out slow pauses, and a thread of its own
    /// goes on with it, so that other requests do not wait.
    async fn run<T: Send + 'static, F: Future<Output = Ended<R, T>> + Send + 'static>(
        &self,
        reads: &mut Option<Box<R>>,
        time: i64,
        limit: Duration,
        call: impl FnOnce(Running<R>) -> F,
    ) -> Result<T, Failure> {
        let running = self.begin(reads, time, limit).await?;
        let is_on_own_thread = running.is_on_own_thread;
        let mut call = Box::pin(call(running));
        let so_far = if is_on_own_thread { Poll::Pending } else { advance(call.as_mut()) };
        let ended = match so_far {
            Poll::Ready(ended) => ended,
            Poll::Pending => {
                let thread = tokio::task::spawn_blocking(|| finish(call));
                thread.await.map_err(|_| Failure::Trap("its thread failed".into()))?
            }
        };
        if ended.was_slow {
            self.note_slow_call();
        }
        *reads = ended.reads;
        ended.result
    }

    async fn begin(
        &self,
        reads: &mut Option<Box<R>>,
        time: i64,
        limit: Duration,
    ) -> Result<Running<R>, Failure> {
        let (mut instance, loan) = self.pool.take().await?;
        Sandbox::allow(&mut instance.store, limit);
        let sandbox = instance.store.data_mut();
        if self.has_clock {
            sandbox.environment.time = time.try_into().unwrap_or(0);
        }
        sandbox.host = Call { reads: reads.take(), outputs: None };
        // Dropping an isolated instance takes a while too.
        let is_on_own_thread = self.is_slow() || self.settings.isolate;
        if !is_on_own_thread {
            sandbox.pause_if_slow();
        }
        Ok(Running { instance, loan, is_on_own_thread })
    }

    /// Counts a failure that denied a request. A failure that follows a pending read denies nothing, so the caller
    /// decides which to count.
    pub fn count_failure(&self, failure: &Failure) {
        metrics::count_fault(self.settings.role.label(), &self.code.name, failure.cause());
    }

    fn note_slow_call(&self) {
        let now = clock::now().as_secs();
        if now < self.last_slow.swap(now, Ordering::Relaxed) + SLOW_SECONDS {
            self.slow_until.store(now + SLOW_SECONDS, Ordering::Relaxed);
        }
    }

    fn is_slow(&self) -> bool {
        let until = self.slow_until.load(Ordering::Relaxed);
        let is_over = until != 0 && clock::now().as_secs() >= until;
        if is_over {
            self.slow_until.store(0, Ordering::Relaxed);
        }
        until != 0 && !is_over
    }
}

fn setup_problem(path: &Path, failure: &Failure) -> Problem {
    let problem = Problem::in_file(path, format_args!("while it was being configured, the plugin {failure}"));
    match failure {
        Failure::Memory(_) => {
            problem.help("raise `policies.memory_limit`, or keep in data what differs between rules")
        }
        Failure::Timeout(_) => problem.help(
            "give it less to load; with a Cedar schema, name each rule's action and types in its scope",
        ),
        Failure::Trap(_) | Failure::Error(_) => problem,
    }
}
