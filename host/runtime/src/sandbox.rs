//! What every guest runs in: the limits on its time and memory, its log, and a WASI that grants nothing.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use attrium_system::clock;
use wasmtime::component::{HasSelf, InstancePre, Linker};
use wasmtime::{Engine, ResourceLimiter, Store, UpdateDeadline};

use crate::bindings::extended::attrium::plugin::log;
use crate::compile::Code;
use crate::failure::Failure;
use crate::plugin_log::PluginLog;
use crate::wasi::{self, Environment};

/// The processor time for making an instance and configuring it.
pub const SETUP_TIME: Duration = Duration::from_secs(10);
/// A call that runs longer than this would hold up other requests on its thread.
const SLOW_CALL: Duration = Duration::from_millis(2);
/// The most that a guest may hand to the host at once.
const MAX_TRANSFER_BYTES: usize = 4 << 20;

/// What a guest may use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Processor time for one call. Time spent waiting for the processor does not count, so a busy
    /// machine fails no call.
    pub time: Duration,
    /// Bytes for one instance.
    pub memory: usize,
}

/// What a wasmtime store holds: the host's side of the world, and how much time and memory the guest has used.
pub struct Sandbox<T> {
    pub host: T,
    pub environment: Environment,
    memory_limit: usize,
    memory_used: usize,
    time_limit: Duration,
    /// The thread's time at the call's last tick. Most calls end before their first, and never ask the system.
    last_tick: Option<Duration>,
    /// How long the call has run since its first tick.
    time_used: Duration,
    /// Whether the call pauses once it is slow, so that another thread can go on with it.
    pauses_if_slow: bool,
}

impl<T: Send + 'static> Sandbox<T> {
    pub fn store(engine: &Engine, memory_limit: usize, host: T) -> Store<Self> {
        let time_limit = Duration::ZERO;
        let time_used = Duration::ZERO;
        let mut store = Store::new(
            engine,
            Self {
                host,
                environment: Environment::default(),
                memory_limit,
                memory_used: 0,
                time_limit,
                last_tick: None,
                time_used,
                pauses_if_slow: false,
            },
        );
        store.limiter(|sandbox| sandbox);
        store.set_hostcall_fuel(MAX_TRANSFER_BYTES);
        store.epoch_deadline_callback(|mut store| {
            let sandbox = store.data_mut();
            let now = clock::thread_time();
            sandbox.time_used += now.saturating_sub(sandbox.last_tick.replace(now).unwrap_or(now));
            if sandbox.time_used > sandbox.time_limit {
                return Err(Failure::Timeout(sandbox.time_limit).into());
            }
            if sandbox.was_slow() && std::mem::take(&mut sandbox.pauses_if_slow) {
                // The next tick is by another thread's clock.
                sandbox.last_tick = None;
                return Ok(UpdateDeadline::Yield(1));
            }
            Ok(UpdateDeadline::Continue(1))
        });
        store
    }

    /// Sets the time limit for the next call.
    pub fn allow(store: &mut Store<Self>, time: Duration) {
        let sandbox = store.data_mut();
        sandbox.time_limit = time;
        sandbox.last_tick = None;
        sandbox.time_used = Duration::ZERO;
        sandbox.pauses_if_slow = false;
        store.set_epoch_deadline(1);
    }

    /// Has the next call pause, once, if it turns out slow.
    pub fn pause_if_slow(&mut self) {
        self.pauses_if_slow = true;
    }

    pub fn was_slow(&self) -> bool {
        self.time_used > SLOW_CALL
    }

    pub fn memory_used(&self) -> usize {
        self.memory_used
    }

    /// Links a component to its world's imports, which `world` adds, to the log, and to WASI.
    pub fn link(
        code: &Code,
        world: impl FnOnce(&mut Linker<Self>) -> wasmtime::Result<()>,
    ) -> wasmtime::Result<InstancePre<Self>> {
        let mut linker = Linker::new(code.component.engine());
        world(&mut linker)?;
        log::add_to_linker::<_, HasSelf<_>>(&mut linker, |sandbox| sandbox)?;
        wasi::stub(&mut linker, &code.component, |sandbox| &mut sandbox.environment)?;
        linker.instantiate_pre(&code.component)
    }

    /// Takes what the guest has logged since this was last called.
    pub fn take_log(&mut self, code: &Code) -> Option<PluginLog> {
        self.environment.log.take().map(|text| PluginLog { plugin: code.name.to_string(), text })
    }

    /// Passes on what the guest has logged, in calls that showed it no attribute and so no masked value.
    pub fn report_log(&mut self, code: &Code) {
        if let Some(log) = self.take_log(code) {
            log.report();
        }
    }

    /// Counts new memory, and fails the call past the limit. Merely refusing it would make the guest trap with no cause.
    fn charge(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        self.memory_used = self.memory_used.saturating_add(bytes);
        if self.memory_used > self.memory_limit {
            Err(Failure::Memory(self.memory_limit).into())
        } else {
            Ok(true)
        }
    }
}

/// Runs a call on this thread until it ends or pauses. A guest waits for nothing, so nothing has to wake it.
pub fn advance<F: Future>(call: Pin<&mut F>) -> Poll<F::Output> {
    call.poll(&mut Context::from_waker(Waker::noop()))
}

/// Runs a call on this thread until it ends.
pub fn finish<F: Future>(call: F) -> F::Output {
    let mut call = pin!(call);
    loop {
        if let Poll::Ready(result) = advance(call.as_mut()) {
            return result;
        }
    }
}

impl<T> log::Host for Sandbox<T> {
    fn write(&mut self, message: String) {
        self.environment.log.write(&message);
    }
}

impl<T: Send + 'static> ResourceLimiter for Sandbox<T> {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.charge(desired.saturating_sub(current))
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.charge(desired.saturating_sub(current).saturating_mul(size_of::<usize>()))
    }

    /// Limits the number of memories, since each reserves gigabytes of address space however little it uses.
    fn memories(&self) -> usize {
        16
    }
}
