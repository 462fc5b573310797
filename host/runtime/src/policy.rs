//! Policy plugins: a pool of configured instances, and the call that decides.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use attributes::{Answer as AttributeAnswer, Truth};
use attrium_model::{Comparison, Problem, Request};
use attrium_system::clock;
use attrium_system::sync::lock;
use tokio::sync::Semaphore;
use wasmtime::Store;
use wasmtime::component::HasSelf;
use world::attrium::plugin::attributes;
pub use world::{Action, Effect, File, Verdict};

use crate::compile::Code;
use crate::failure::Failure;
use crate::metrics;
use crate::sandbox::{Limits, SETUP_TIME, Sandbox};

mod world {
    wasmtime::component::bindgen!({ path: "../../wit", world: "policy" });
}

/// How many calls of one policy may run on threads of their own.
const MAX_THREADS: usize = 32;
/// A call that runs longer than this would hold up other requests on its thread.
const SLOW_CALL: Duration = Duration::from_millis(2);
/// After a slow call, a policy's calls get threads of their own for this many seconds.
const SLOW_SECONDS: u64 = 5;
/// Reasons and errors reach answers and logs, so what a guest says is cut to size.
const MAX_REASONS: usize = 32;
const MAX_MESSAGE_BYTES: usize = 1024;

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
    linked: world::PolicyPre<State<R>>,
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
        let linked =
            Sandbox::link(&code, |linker| attributes::add_to_linker::<_, HasSelf<_>>(linker, |state| state));
        let linked = linked.and_then(world::PolicyPre::new).map_err(|error| {
            let help = "build it against the `policy` world of attrium:plugin@1.0.0";
            vec![Problem::in_file(&path, format_args!("this is no policy plugin: {error:#}")).help(help)]
        })?;
        let mut policy = Self {
            code,
            actions: Vec::new(),
            linked,
            files,
            settings,
            idle: Mutex::default(),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            slow_until: AtomicU64::new(0),
        };

        let (instance, configured) = policy.instantiate().map_err(|failure| {
            vec![Problem::in_file(&path, format_args!("while it was being configured, the plugin {failure}"))]
        })?;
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
        policy.idle = Mutex::new(vec![instance]);
        metrics::expect_faults(settings.role.label(), &policy.code.name);
        Ok((policy, warnings))
    }

    /// Calls the guest, and lends it `reads` for the call. `reads` comes back `None` only if the call's thread failed.
    ///
    /// The usual call takes microseconds, and runs right here. One that turns out slow is stopped and
    /// made again on a thread of its own, so that other requests go on. So are the calls after it,
    /// and any that needs a new instance.
    pub async fn decide(
        self: &Arc<Self>,
        request: &Request,
        time: i64,
        reads: &mut Option<Box<R>>,
    ) -> Result<Verdict, Failure> {
        let entity = |key: &attrium_model::EntityKey| world::Entity {
            type_: key.type_name().into(),
            id: key.id().into(),
        };
        let request = world::Request {
            subject: entity(&request.subject.key),
            action: request.action.name.clone(),
            action_properties: request.action.properties.clone(),
            resource: entity(&request.resource.key),
            context: request.context.as_deref().map(Into::into),
            time,
        };
        if !self.is_slow()
            && let Some(instance) = self.take_idle()
        {
            match self.call(instance, &request, reads, self.settings.limits.time.min(SLOW_CALL)) {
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
                .and_then(|instance| policy.call(instance, &request, &mut lent, policy.settings.limits.time));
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

    fn call(
        &self,
        mut instance: Instance<R>,
        request: &world::Request,
        reads: &mut Option<Box<R>>,
        time: Duration,
    ) -> Result<Verdict, Failure> {
        let Instance { store, exports } = &mut instance;
        store.data_mut().host = reads.take();
        Sandbox::allow(store, time);
        let result = exports.call_decide(&mut *store, request);
        *reads = store.data_mut().host.take();
        if store.data().time_used > SLOW_CALL {
            self.slow_until.store(clock::now().as_secs() + SLOW_SECONDS, Ordering::Relaxed);
        }
        let result = result?;
        if !self.settings.isolate {
            lock(&self.idle).push(instance);
        }
        let Verdict { effect, reasons, conclusive } =
            result.map_err(|message| Failure::Error(cut(message)))?;
        Ok(Verdict { effect, conclusive, reasons: reasons.into_iter().take(MAX_REASONS).map(cut).collect() })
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
        let exports = self.linked.instantiate(&mut store)?;
        let configured = exports.call_configure(&mut store, &self.files)?;
        Ok((Instance { store, exports }, configured))
    }
}

fn cut(mut message: String) -> String {
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    message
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
