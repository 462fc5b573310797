//! Policy plugins: a pool of configured instances, and the call that decides.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use attrium_model::{Problem, Request, Side, Template};
use attrium_system::clock;
use attrium_system::sync::lock;
use tokio::sync::Semaphore;
use wasmtime::Store;
pub use world::{Action, Effect, File};

use crate::bindings::{self, MAX_REASONS, core as world, cut};
use crate::compile::Code;
use crate::extensions::{Document, ExtensionIndices, Extensions, Finding, Rule, TestOutcome};
use crate::failure::Failure;
use crate::imports::{self, Call, Outputs, Reads, State};
use crate::metrics;
use crate::sandbox::{Limits, SETUP_TIME, Sandbox};
use crate::world::VERSION;

/// How many calls of one policy may run on threads of their own.
const MAX_THREADS: usize = 32;
/// A call that runs longer than this would hold up other requests on its thread.
const SLOW_CALL: Duration = Duration::from_millis(2);
/// After a slow call, a policy's calls get threads of their own for this many seconds.
const SLOW_SECONDS: u64 = 5;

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
    linked: world::PolicyPre<State<R>>,
    extensions: ExtensionIndices,
    pub files: Vec<File>,
    settings: PolicySettings,
    /// Whether WASI's wall clock gives the request's time. A plugin for 1.0.0 was promised a clock at zero.
    has_clock: bool,
    idle: Mutex<Vec<Instance<R>>>,
    threads: Arc<Semaphore>,
    /// The second, on the lease clock, until which calls get threads of their own. It is 0 if none was ever slow.
    slow_until: AtomicU64,
}

struct Instance<R: Reads> {
    store: Store<State<R>>,
    exports: world::Policy,
    extensions: Extensions,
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
        let linked = Sandbox::link(&code, imports::add_to_linker);
        let find_exports =
            |linked| Ok((ExtensionIndices::find(&code, &linked)?, world::PolicyPre::new(linked)?));
        let (extensions, linked) = linked.and_then(find_exports).map_err(|error| {
            let help = format!("build it against the `policy` world of attrium:plugin@{VERSION}");
            vec![Problem::in_file(&path, format_args!("this is no policy plugin: {error:#}")).help(help)]
        })?;
        let mut policy = Self {
            has_clock: code.wit_version() != "1.0.0",
            code,
            actions: Vec::new(),
            templates: Vec::new(),
            tests: 0,
            entity_types: Vec::new(),
            linked,
            extensions,
            files,
            settings,
            idle: Mutex::default(),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            slow_until: AtomicU64::new(0),
        };

        let failed = |failure: Failure| {
            vec![Problem::in_file(&path, format_args!("while it was being configured, the plugin {failure}"))]
        };
        let (mut instance, configured) = policy.instantiate().map_err(failed)?;
        let locate = |problem: world::Problem| {
            let message = cut(problem.message);
            let span = problem
                .span
                .and_then(|span| Some((policy.files.iter().find(|f| f.name == span.file)?, span)));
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
        policy.actions = description.actions;
        let declared = policy.take_declarations(&mut instance);
        instance.store.data_mut().report_log(&policy.code);
        declared.map_err(|error| failed(error.into()))?;
        policy.idle = Mutex::new(vec![instance]);
        metrics::expect_faults(settings.role.label(), &policy.code.name);
        Ok((policy, warnings))
    }

    fn take_declarations(
        &mut self,
        Instance { store, extensions, .. }: &mut Instance<R>,
    ) -> wasmtime::Result<()> {
        self.templates = extensions.templates(store)?;
        self.tests = extensions.count_tests(store)?;
        self.entity_types = extensions.entity_types(store)?;
        Ok(())
    }

    /// Calls the guest, and lends it `reads` for the call. `reads` comes back `None` only if the call's thread failed.
    pub async fn decide(
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Verdict, Failure> {
        let request = bindings::request(request, time);
        let call = move |Instance { store, exports, .. }: &mut Instance<R>| {
            let verdict = exports.call_decide(&mut *store, &request)?;
            Ok((verdict, store.data_mut().host.outputs.take()))
        };
        let (verdict, outputs) = self.run(reads, time, call).await?;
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
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Document, Failure> {
        if !self.extensions.has_documents() {
            return Ok(Document::Elsewhere);
        }
        let request = request.clone();
        let call = move |Instance { store, extensions, .. }: &mut Instance<R>| {
            request
                .query()
                .map_or(Ok(Ok(Document::Elsewhere)), |query| extensions.evaluate(store, query, time))
        };
        self.run(reads, time, call).await?.map_err(|message| Failure::Error(cut(message)))
    }

    /// As [`Self::decide`], for one of the tests among its files.
    pub async fn run_test(
        self: &Arc<Self>,
        test: u32,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Vec<TestOutcome>, Failure> {
        let call = move |Instance { store, extensions, .. }: &mut Instance<R>| {
            extensions.run_test(store, test, time)
        };
        self.run_on_thread(reads, time, call, SETUP_TIME).await
    }

    /// As [`Self::decide`], for the rules that are left when one entity is unknown. A plugin may have none to give.
    pub async fn residual(
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        open: Side,
        reads: &mut Option<Box<R>>,
    ) -> Result<Option<Vec<Rule>>, Failure> {
        let request = bindings::request(request, time).into();
        let call = move |Instance { store, extensions, .. }: &mut Instance<R>| {
            extensions.residual(store, &request, open)
        };
        self.run(reads, time, call).await?.transpose().map_err(|message| Failure::Error(cut(message)))
    }

    /// As [`Self::decide`], for what became of the rules.
    pub async fn explain(
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Vec<Finding>, Failure> {
        let request = bindings::request(request, time).into();
        self.run(reads, time, move |Instance { store, extensions, .. }| extensions.explain(store, &request))
            .await
    }

    /// The usual call takes microseconds, and runs right here. One that turns out slow is stopped and
    /// made again on a thread of its own, so that other requests go on. So are the calls after it,
    /// and any that needs a new instance.
    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        reads: &mut Option<Box<R>>,
        time: i64,
        export: impl Fn(&mut Instance<R>) -> wasmtime::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        if !self.is_slow()
            && let Some(instance) = self.take_idle()
        {
            match self.call(instance, &export, reads, time, self.settings.limits.time.min(SLOW_CALL)) {
                Err(failure) if self.is_worth_repeating(&failure) => {}
                result => return result,
            }
        }
        self.run_on_thread(reads, time, export, self.settings.limits.time).await
    }

    async fn run_on_thread<T: Send + 'static>(
        self: &Arc<Self>,
        reads: &mut Option<Box<R>>,
        time: i64,
        export: impl Fn(&mut Instance<R>) -> wasmtime::Result<T> + Send + 'static,
        limit: Duration,
    ) -> Result<T, Failure> {
        let lost = || Failure::Trap("its thread failed".into());
        let thread = self.threads.clone().acquire_owned().await.map_err(|_| lost())?;
        let policy = self.clone();
        let mut lent = reads.take();
        let call = move || {
            let _thread = thread;
            let instance = policy.take_idle().map_or_else(|| policy.another_instance(), Ok);
            let result = instance.and_then(|instance| policy.call(instance, &export, &mut lent, time, limit));
            (result, lent)
        };
        let (result, returned) = tokio::task::spawn_blocking(call).await.map_err(|_| lost())?;
        *reads = returned;
        result
    }

    /// Counts a failure that denied a request. A failure that follows a pending read denies nothing, so the caller
    /// decides which to count.
    pub fn count_failure(&self, failure: &Failure) {
        metrics::count_fault(self.settings.role.label(), &self.code.name, failure.cause());
    }

    fn call<T>(
        &self,
        mut instance: Instance<R>,
        export: &impl Fn(&mut Instance<R>) -> wasmtime::Result<T>,
        reads: &mut Option<Box<R>>,
        time: i64,
        limit: Duration,
    ) -> Result<T, Failure> {
        if self.has_clock {
            instance.store.data_mut().environment.time = time.try_into().unwrap_or(0);
        }
        instance.store.data_mut().host = Call { reads: reads.take(), outputs: None };
        Sandbox::allow(&mut instance.store, limit);
        let result = export(&mut instance).map_err(Failure::from);
        *reads = instance.store.data_mut().host.reads.take();
        if let Some(log) = instance.store.data_mut().take_log(&self.code)
            && let Some(reads) = reads
            && !result.as_ref().is_err_and(|failure| self.is_worth_repeating(failure))
        {
            reads.add_log(log);
        }
        if instance.store.data().time_used > SLOW_CALL {
            self.slow_until.store(clock::now().as_secs() + SLOW_SECONDS, Ordering::Relaxed);
        }
        let result = result?;
        if !self.settings.isolate {
            lock(&self.idle).push(instance);
        }
        Ok(result)
    }

    /// Whether a call was stopped before it had had all its time.
    fn is_worth_repeating(&self, failure: &Failure) -> bool {
        matches!(failure, Failure::Timeout(allowed) if *allowed < self.settings.limits.time)
    }

    fn is_slow(&self) -> bool {
        let until = self.slow_until.load(Ordering::Relaxed);
        until != 0 && clock::now().as_secs() < until
    }

    fn take_idle(&self) -> Option<Instance<R>> {
        lock(&self.idle).pop()
    }

    fn another_instance(&self) -> Result<Instance<R>, Failure> {
        let (instance, configured) = self.instantiate()?;
        configured
            .map(|_| instance)
            .map_err(|_| Failure::Error("refused the files that it took before".into()))
    }

    #[expect(clippy::type_complexity)]
    fn instantiate(&self) -> Result<(Instance<R>, Result<world::Description, Vec<world::Problem>>), Failure> {
        let mut store = Sandbox::store(self.linked.engine(), self.settings.limits.memory, Call::none());
        Sandbox::allow(&mut store, SETUP_TIME);
        let instance = self.linked.instance_pre().instantiate(&mut store)?;
        let exports = world::Policy::new(&mut store, &instance)?;
        let extensions = self.extensions.load(&mut store, &instance)?;
        let configured = exports.call_configure(&mut store, &self.files);
        store.data_mut().report_log(&self.code);
        Ok((Instance { store, exports, extensions }, configured?))
    }
}
