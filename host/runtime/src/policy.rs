//! Policy plugins: a pool of configured instances, and the call that decides.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use attributes::{Answer as AttributeAnswer, Truth};
use attrium_model::{Comparison, Problem, Request, Side, Template};
use attrium_system::clock;
use attrium_system::sync::lock;
use tokio::sync::Semaphore;
use wasmtime::Store;
use wasmtime::component::HasSelf;
use world::attrium::plugin::attributes;
pub use world::{Action, Effect, File, Verdict};

use crate::bindings::extended::attrium::plugin::grants;
use crate::bindings::{self, MAX_REASONS, core as world, cut};
use crate::compile::Code;
use crate::extensions::{ExtensionIndices, Extensions, Finding, MatchingGrants, Rule};
use crate::failure::Failure;
use crate::metrics;
use crate::sandbox::{Limits, SETUP_TIME, Sandbox};
use crate::world::VERSION;

/// How many calls of one policy may run on threads of their own.
const MAX_THREADS: usize = 32;
/// A call that runs longer than this would hold up other requests on its thread.
const SLOW_CALL: Duration = Duration::from_millis(2);
/// After a slow call, a policy's calls get threads of their own for this many seconds.
const SLOW_SECONDS: u64 = 5;

/// Answers a guest's reads during one call.
pub trait Reads: Send + 'static {
    /// The value of an attribute, as JSON.
    fn read(&mut self, type_name: &str, id: &str, name: &str) -> AttributeAnswer;

    /// Whether an attribute compares so with `operand`, which is JSON.
    fn holds(
        &mut self,
        type_name: &str,
        id: &str,
        name: &str,
        comparison: Comparison,
        operand: &str,
    ) -> Truth;

    /// The grants that bear on the request, or `None` if no request is being decided.
    fn grants(&mut self) -> Option<&MatchingGrants>;
}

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

type State<R> = Sandbox<Option<Box<R>>>;

/// A plugin with its files.
pub struct Policy<R: Reads> {
    pub code: Code,
    /// The actions that the plugin says it knows.
    pub actions: Vec<Action>,
    pub templates: Vec<Template>,
    linked: world::PolicyPre<State<R>>,
    extensions: ExtensionIndices,
    pub files: Vec<File>,
    settings: PolicySettings,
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
        let linked = Sandbox::link(&code, |linker| {
            attributes::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
            grants::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
        });
        let find_exports =
            |linked| Ok((ExtensionIndices::find(&code, &linked)?, world::PolicyPre::new(linked)?));
        let (extensions, linked) = linked.and_then(find_exports).map_err(|error| {
            let help = format!("build it against the `policy` world of attrium:plugin@{VERSION}");
            vec![Problem::in_file(&path, format_args!("this is no policy plugin: {error:#}")).help(help)]
        })?;
        let mut policy = Self {
            code,
            actions: Vec::new(),
            templates: Vec::new(),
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
        policy.templates =
            instance.extensions.templates(&mut instance.store).map_err(|error| failed(error.into()))?;
        policy.idle = Mutex::new(vec![instance]);
        metrics::expect_faults(settings.role.label(), &policy.code.name);
        Ok((policy, warnings))
    }

    /// Calls the guest, and lends it `reads` for the call. `reads` comes back `None` only if the call's thread failed.
    pub async fn decide(
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Verdict, Failure> {
        let request = bindings::request(request, time);
        let call =
            move |Instance { store, exports, .. }: &mut Instance<R>| exports.call_decide(store, &request);
        let Verdict { effect, reasons, conclusive } =
            self.run(reads, call).await?.map_err(|message| Failure::Error(cut(message)))?;
        Ok(Verdict { effect, conclusive, reasons: reasons.into_iter().take(MAX_REASONS).map(cut).collect() })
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
        self.run(reads, call).await?.transpose().map_err(|message| Failure::Error(cut(message)))
    }

    /// As [`Self::decide`], for what became of the rules.
    pub async fn explain(
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Vec<Finding>, Failure> {
        let request = bindings::request(request, time).into();
        self.run(reads, move |Instance { store, extensions, .. }| extensions.explain(store, &request)).await
    }

    /// The usual call takes microseconds, and runs right here. One that turns out slow is stopped and
    /// made again on a thread of its own, so that other requests go on. So are the calls after it,
    /// and any that needs a new instance.
    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        reads: &mut Option<Box<R>>,
        export: impl Fn(&mut Instance<R>) -> wasmtime::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        if !self.is_slow()
            && let Some(instance) = self.take_idle()
        {
            match self.call(instance, &export, reads, self.settings.limits.time.min(SLOW_CALL)) {
                Err(Failure::Timeout(allowed)) if allowed < self.settings.limits.time => {}
                result => return result,
            }
        }

        let lost = || Failure::Trap("its thread failed".into());
        let thread = self.threads.clone().acquire_owned().await.map_err(|_| lost())?;
        let policy = self.clone();
        let mut lent = reads.take();
        let call = move || {
            let _thread = thread;
            let instance = policy.take_idle().map_or_else(|| policy.another_instance(), Ok);
            let result = instance
                .and_then(|instance| policy.call(instance, &export, &mut lent, policy.settings.limits.time));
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
        time: Duration,
    ) -> Result<T, Failure> {
        instance.store.data_mut().host = reads.take();
        Sandbox::allow(&mut instance.store, time);
        let result = export(&mut instance);
        *reads = instance.store.data_mut().host.take();
        if instance.store.data().time_used > SLOW_CALL {
            self.slow_until.store(clock::now().as_secs() + SLOW_SECONDS, Ordering::Relaxed);
        }
        let result = result?;
        if !self.settings.isolate {
            lock(&self.idle).push(instance);
        }
        Ok(result)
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
        let mut store = Sandbox::store(self.linked.engine(), self.settings.limits.memory, None);
        Sandbox::allow(&mut store, SETUP_TIME);
        let instance = self.linked.instance_pre().instantiate(&mut store)?;
        let exports = world::Policy::new(&mut store, &instance)?;
        let extensions = self.extensions.load(&mut store, &instance)?;
        let configured = exports.call_configure(&mut store, &self.files)?;
        Ok((Instance { store, exports, extensions }, configured))
    }
}

impl<R: Reads> attributes::Host for State<R> {
    fn read(&mut self, entity: attributes::Entity, name: String) -> AttributeAnswer {
        // While a guest is being configured there is no decision, and so nothing to read.
        self.host
            .as_mut()
            .map_or(AttributeAnswer::Pending, |reads| reads.read(&entity.type_, &entity.id, &name))
    }

    fn holds(
        &mut self,
        entity: attributes::Entity,
        name: String,
        is: attributes::Comparison,
        operand: String,
    ) -> Truth {
        use attributes::Comparison as Wit;
        let comparison = match is {
            Wit::Equal => Comparison::Equal,
            Wit::NotEqual => Comparison::NotEqual,
            Wit::Less => Comparison::Less,
            Wit::AtMost => Comparison::AtMost,
            Wit::Greater => Comparison::Greater,
            Wit::AtLeast => Comparison::AtLeast,
            Wit::Contains => Comparison::Contains,
        };
        let Some(reads) = &mut self.host else { return Truth::Pending };
        reads.holds(&entity.type_, &entity.id, &name, comparison, &operand)
    }
}

impl<R: Reads> grants::Host for State<R> {
    fn matching(&mut self) -> grants::Found {
        let matching = self.host.as_mut().and_then(|reads| reads.grants());
        matching.map_or(grants::Found { grants: Vec::new(), complete: false }, Into::into)
    }
}
