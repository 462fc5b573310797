//! Policy plugins: a pool of configured instances, and the call that decides.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use attrium_model::terms::{PROOFS, Proof, Test};
use attrium_model::{Comparison, Problem, Request, clock, json};
use tokio::sync::Semaphore;
use wasmtime::Store;
use wasmtime::component::HasSelf;

use crate::sandbox::{SETUP_TIME, Sandbox};
use crate::{Code, Failure, Limits, metrics};
pub use attributes::Answer;
use world::attrium::plugin::attributes;
pub use world::{Action, Effect, File, Verdict};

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
    fn read(&mut self, type_name: &str, id: &str, name: &str) -> Answer;
}

type State<R> = Sandbox<Option<Box<R>>>;

/// A plugin with its files.
pub struct Policy<R: Reads> {
    pub code: Code,
    /// What metrics call it: `policy` or `shadow`.
    kind: &'static str,
    pub actions: Vec<Action>,
    linked: world::PolicyPre<State<R>>,
    pub files: Vec<File>,
    limits: Limits,
    /// Whether each call gets a new instance.
    isolate: bool,
    idle: Mutex<Vec<Instance<R>>>,
    threads: Arc<Semaphore>,
    /// In seconds on the lease clock, or 0.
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
        limits: Limits,
        isolate: bool,
        kind: &'static str,
    ) -> Result<(Self, Vec<Problem>), Vec<Problem>> {
        // The built-in plugin has no file of its own.
        let path =
            Some(folder.join(&code.name)).filter(|path| path.is_file()).unwrap_or_else(|| folder.into());
        let linked =
            Sandbox::link(&code, |linker| attributes::add_to_linker::<_, HasSelf<_>>(linker, |state| state));
        let linked = linked.and_then(world::PolicyPre::new).map_err(|error| {
            let help = "build it against the `policy` world of attrium:plugin@1.0.0";
            vec![Problem::in_file(&path, format_args!("this is no policy plugin: {error:#}")).help(help)]
        })?;
        let (idle, threads, slow_until) =
            (Mutex::default(), Arc::new(Semaphore::new(MAX_THREADS)), AtomicU64::new(0));
        let mut policy = Self {
            code,
            kind,
            actions: Vec::new(),
            linked,
            files,
            limits,
            isolate,
            idle,
            threads,
            slow_until,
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
            problem.help.into_iter().fold(located, |located, help| located.help(cut(help)))
        };
        let description = configured.map_err(|mut problems| {
            let silent =
                world::Problem { message: "the plugin refused its files".into(), help: None, span: None };
            problems.extend(problems.is_empty().then_some(silent));
            problems.into_iter().take(MAX_REASONS).map(&locate).collect::<Vec<_>>()
        })?;
        let warnings =
            description.warnings.into_iter().take(MAX_REASONS).map(|w| locate(w).warning()).collect();
        policy.actions = description.actions;
        policy.idle = Mutex::new(vec![instance]);
        metrics::expect_faults(kind, &policy.code.name);
        Ok((policy, warnings))
    }

    /// Calls the guest, lending it `reads`. That is left empty only if the host itself failed.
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
            match self.call(instance, &request, reads, self.limits.time.min(SLOW_CALL)) {
                Err(Failure::Timeout(allowed)) if allowed < self.limits.time => {}
                result => return result,
            }
        }

        let lost = || Failure::Trap("its thread failed".into());
        let thread = self.threads.clone().acquire_owned().await.map_err(|_| lost())?;
        let (policy, mut lent) = (self.clone(), reads.take());
        let call = move || {
            let _thread = thread;
            let instance = policy.take_idle().map_or_else(|| policy.another_instance(), Ok);
            (
                instance.and_then(|instance| policy.call(instance, &request, &mut lent, policy.limits.time)),
                lent,
            )
        };
        let result;
        (result, *reads) = tokio::task::spawn_blocking(call).await.map_err(|_| lost())?;
        result
    }

    /// Counts a failure that denied a request. One that followed a pending read does not.
    pub fn count(&self, failure: &Failure) {
        metrics::count_fault(self.kind, &self.code.name, failure.cause());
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
        if !self.isolate {
            self.idle.lock().unwrap_or_else(PoisonError::into_inner).push(instance);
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
        self.idle.lock().unwrap_or_else(PoisonError::into_inner).pop()
    }

    fn another_instance(&self) -> Result<Instance<R>, Failure> {
        let (instance, configured) = self.instantiate()?;
        configured
            .map(|_| instance)
            .map_err(|_| Failure::Error("refused the files that it took before".into()))
    }

    #[expect(clippy::type_complexity)]
    fn instantiate(&self) -> Result<(Instance<R>, Result<world::Description, Vec<world::Problem>>), Failure> {
        let mut store = Sandbox::store(self.linked.engine(), self.limits.memory, None);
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
    fn read(&mut self, entity: attributes::Entity, name: String) -> Answer {
        // While a guest is being configured, there is no decision for a value to be fresh for.
        self.host.as_mut().map_or(Answer::Pending, |reads| reads.read(&entity.type_, &entity.id, &name))
    }

    fn holds(
        &mut self,
        entity: attributes::Entity,
        name: String,
        is: attributes::Comparison,
        operand: String,
    ) -> attributes::Truth {
        use attributes::{Comparison as Wit, Truth};
        let comparison = match is {
            Wit::Equal => Comparison::Equal,
            Wit::NotEqual => Comparison::NotEqual,
            Wit::Less => Comparison::Less,
            Wit::AtMost => Comparison::AtMost,
            Wit::Greater => Comparison::Greater,
            Wit::AtLeast => Comparison::AtLeast,
            Wit::Contains => Comparison::Contains,
        };
        let parse = |text: &str| json::parse(text.as_bytes()).ok();
        let truth = match self.read(entity.clone(), name.clone()) {
            Answer::Pending => return Truth::Pending,
            Answer::Present(value) => parse(&value)
                .zip(parse(&operand))
                .and_then(|(value, operand)| comparison.holds(&value, &operand)),
            Answer::Absent => match self.read(entity, PROOFS.into()) {
                Answer::Pending => return Truth::Pending,
                Answer::Absent => None,
                Answer::Present(proofs) => {
                    let operand = parse(&operand)
                        .filter(|operand| !operand.is_array() && !operand.is_object() && !operand.is_null());
                    let asked = Test { attribute: name, is: operand.map(|operand| (comparison, operand)) };
                    serde_json::from_str::<Vec<Proof>>(&proofs)
                        .unwrap_or_default()
                        .iter()
                        .find_map(|proof| proof.test.settles(&asked))
                }
            },
        };
        truth.map_or(Truth::Unknown, |holds| if holds { Truth::Yes } else { Truth::No })
    }
}
