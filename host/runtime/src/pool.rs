//! A plugin's instances. They are built on threads of their own, one at a time, and a call that finds none free takes
//! the first that is given back or built. So a burst of requests costs neither a burst of memory nor one of work.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use attrium_system::sync::lock;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::failure::Failure;

const MAX_INSTANCES: usize = 32;
/// This many are allowed whatever they take, so that one slow call does not stop all others.
const ALWAYS_ALLOWED: usize = 2;
/// Once there is an instance for each core, a further one is built only for a call that has waited this long.
const PATIENCE: Duration = Duration::from_millis(20);
/// Instances that no call has needed for this long are dropped, but for one.
const IDLE_TIME: Duration = Duration::from_secs(10);

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));

/// Builds instances.
pub trait Factory: Send + Sync + 'static {
    type Instance: Send + 'static;

    /// This blocks, perhaps for seconds.
    fn build(&self) -> Result<Self::Instance, Failure>;

    /// The bytes of memory that an instance takes now.
    fn weigh(instance: &Self::Instance) -> usize;
}

pub struct Pool<F: Factory> {
    pub factory: F,
    /// The bytes that the instances may take together.
    budget: usize,
    /// Whether an instance serves only one call.
    is_single_use: bool,
    /// It has a permit for each idle instance, and keeps waiting calls in order.
    free: Semaphore,
    state: Mutex<State<F::Instance>>,
}

struct State<I> {
    /// The one that was used last is at the end.
    idle: Vec<I>,
    /// How many are idle or lent, and what they took when they were last idle.
    live: usize,
    bytes: usize,
    /// What a new one takes.
    bytes_of_new: usize,
    building: usize,
    /// How many there should be.
    wanted: usize,
    /// The fewest that have been idle since the last sweep.
    fewest_idle: usize,
    is_swept: bool,
    /// How many builds have failed, and why the last one did.
    failures: u64,
    last_failure: Option<Failure>,
}

/// Stands for an instance that is in use. If it is dropped, the instance counts as lost, and another is built.
pub struct Loan<F: Factory> {
    pool: Arc<Pool<F>>,
    /// What the instance took when it was lent. It is `None` once that is given back.
    bytes: Option<usize>,
}

impl<F: Factory> Pool<F> {
    pub fn new(factory: F, first: F::Instance, budget: usize, is_single_use: bool) -> Arc<Self> {
        let bytes = F::weigh(&first);
        let state = State {
            idle: vec![first],
            live: 1,
            bytes,
            bytes_of_new: bytes,
            building: 0,
            wanted: 1,
            fewest_idle: 0,
            is_swept: false,
            failures: 0,
            last_failure: None,
        };
        Arc::new(Self { factory, budget, is_single_use, free: Semaphore::new(1), state: Mutex::new(state) })
    }

    /// How many instances it keeps.
    pub fn size(&self) -> usize {
        lock(&self.state).wanted
    }

    /// Whether a call would have to wait.
    pub fn is_busy(&self) -> bool {
        self.free.available_permits() == 0
    }

    /// Builds instances until there are `count`, or as many as are allowed. This blocks.
    pub fn build_ahead(self: &Arc<Self>, count: usize) {
        let mut state = lock(&self.state);
        while state.wanted < count && self.want_another(&mut state) {}
        if state.live + state.building < state.wanted {
            state.building += 1;
            drop(state);
            self.build_until_enough();
        }
    }

    /// Lends an instance. It fails only if there is none, and none can be built.
    pub async fn take(self: &Arc<Self>) -> Result<(F::Instance, Loan<F>), Failure> {
        let permit = match self.free.try_acquire() {
            Ok(permit) => permit,
            Err(_) => Box::pin(self.wait()).await?,
        };
        permit.forget();
        let mut state = lock(&self.state);
        let instance = state.idle.pop().ok_or_else(no_instance)?;
        state.fewest_idle = state.fewest_idle.min(state.idle.len());
        drop(state);
        let loan = Loan { pool: self.clone(), bytes: Some(F::weigh(&instance)) };
        Ok((instance, loan))
    }

    async fn wait(self: &Arc<Self>) -> Result<SemaphorePermit<'_>, Failure> {
        let earlier_failures = lock(&self.state).failures;
        let mut turn = pin!(self.free.acquire());
        let mut is_late = false;
        loop {
            self.grow(is_late, earlier_failures)?;
            if let Ok(permit) = tokio::time::timeout(PATIENCE, &mut turn).await {
                return permit.map_err(|_| no_instance());
            }
            is_late = true;
        }
    }

    /// Has another instance built for a call that waits, if that may help.
    fn grow(self: &Arc<Self>, is_late: bool, earlier_failures: u64) -> Result<(), Failure> {
        let mut state = lock(&self.state);
        if state.live == 0 && state.failures > earlier_failures {
            return Err(state.last_failure.clone().unwrap_or_else(no_instance));
        }
        let is_all_begun = state.live + state.building >= state.wanted;
        if is_all_begun && state.building < self.most_builders() && (is_late || state.wanted < *CORES) {
            self.want_another(&mut state);
        }
        self.start_builder(&mut state);
        Ok(())
    }

    fn most_builders(&self) -> usize {
        if self.is_single_use { *CORES } else { 1 }
    }

    /// Raises the number of instances by one, and returns whether that was allowed.
    fn want_another(self: &Arc<Self>, state: &mut State<F::Instance>) -> bool {
        let unbuilt = (state.wanted + 1).saturating_sub(state.live);
        let fits = state.bytes + unbuilt * state.bytes_of_new <= self.budget;
        if state.wanted >= MAX_INSTANCES || (state.wanted >= ALWAYS_ALLOWED && !fits) {
            return false;
        }
        state.wanted += 1;
        if !state.is_swept {
            let pool = Arc::downgrade(self);
            let sweeper = std::thread::Builder::new().name("idle-instances".into());
            state.is_swept = sweeper.spawn(move || Self::sweep_until_one_is_left(&pool)).is_ok();
        }
        true
    }

    fn start_builder(self: &Arc<Self>, state: &mut State<F::Instance>) {
        let is_needed = state.live + state.building < state.wanted && state.building < self.most_builders();
        if is_needed && let Ok(runtime) = Handle::try_current() {
            state.building += 1;
            let pool = self.clone();
            runtime.spawn_blocking(move || pool.build_until_enough());
        }
    }

    /// The caller has counted it as building.
    fn build_until_enough(&self) {
        loop {
            let built = self.factory.build();
            let mut state = lock(&self.state);
            state.building -= 1;
            match built {
                Ok(instance) => {
                    state.live += 1;
                    state.bytes += F::weigh(&instance);
                    state.idle.push(instance);
                    self.free.add_permits(1);
                }
                Err(failure) => {
                    state.failures += 1;
                    state.last_failure = Some(failure);
                    state.wanted = state.live.max(1);
                    return;
                }
            }
            if state.live + state.building >= state.wanted {
                return;
            }
            state.building += 1;
        }
    }

    fn sweep_until_one_is_left(pool: &Weak<Self>) {
        loop {
            std::thread::sleep(IDLE_TIME);
            if !pool.upgrade().is_some_and(|pool| pool.sweep()) {
                return;
            }
        }
    }

    /// Drops the instances that have stayed idle since the last sweep. Returns whether several are left.
    fn sweep(&self) -> bool {
        let mut unused = Vec::new();
        let mut state = lock(&self.state);
        while unused.len() < state.fewest_idle
            && state.wanted > 1
            && let Ok(permit) = self.free.try_acquire()
        {
            permit.forget();
            let oldest = state.idle.remove(0);
            state.live -= 1;
            state.wanted -= 1;
            state.bytes -= F::weigh(&oldest);
            unused.push(oldest);
        }
        state.fewest_idle = state.idle.len();
        state.is_swept = state.wanted > 1;
        state.is_swept
    }
}

impl<F: Factory> Loan<F> {
    pub fn factory(&self) -> &F {
        &self.pool.factory
    }

    /// Gives back an instance that is fit for further calls. It is dropped if it has grown past the pool's budget.
    pub fn give_back(mut self, instance: F::Instance) {
        if self.pool.is_single_use {
            return;
        }
        let mut state = lock(&self.pool.state);
        let bytes = state.bytes - self.bytes.unwrap_or(0) + F::weigh(&instance);
        if bytes > self.pool.budget && state.wanted > ALWAYS_ALLOWED {
            state.wanted -= 1;
            return;
        }
        self.bytes = None;
        state.bytes = bytes;
        state.idle.push(instance);
        drop(state);
        self.pool.free.add_permits(1);
    }
}

impl<F: Factory> Drop for Loan<F> {
    fn drop(&mut self) {
        let Some(bytes) = self.bytes else { return };
        let mut state = lock(&self.pool.state);
        state.live -= 1;
        state.bytes -= bytes;
        self.pool.start_builder(&mut state);
    }
}

fn no_instance() -> Failure {
    Failure::Trap("it has no instance".into())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// Builds a number of instances, and then fails. An instance is its own size.
    struct Limited(AtomicUsize);

    impl Factory for Limited {
        type Instance = usize;

        fn build(&self) -> Result<usize, Failure> {
            let left = self.0.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
            left.map(|_| 10).map_err(|_| Failure::Error("no more".into()))
        }

        fn weigh(instance: &usize) -> usize {
            *instance
        }
    }

    fn pool(builds: usize, budget: usize) -> Arc<Pool<Limited>> {
        Pool::new(Limited(builds.into()), 10, budget, false)
    }

    #[tokio::test]
    async fn calls_past_the_budget_wait_for_an_instance_that_is_given_back() {
        let pool = pool(100, 35);
        let mut lent = Vec::new();
        for _ in 0..3 {
            lent.push(pool.take().await.unwrap());
        }
        let mut fourth = pin!(pool.take());
        assert!(tokio::time::timeout(4 * PATIENCE, &mut fourth).await.is_err());
        let (_, loan) = lent.remove(0);
        loan.give_back(11);
        assert_eq!((fourth.await.unwrap().0, pool.size()), (11, 3));
    }

    #[tokio::test]
    async fn one_that_outgrows_the_budget_goes_and_so_do_those_that_stay_idle() {
        let pool = pool(100, 45);
        pool.build_ahead(10);
        assert_eq!(pool.size(), 4);
        pool.take().await.unwrap().1.give_back(20);
        assert_eq!(pool.size(), 3);
        assert_eq!([pool.sweep(), pool.sweep()], [true, false]);
        assert_eq!(lock(&pool.state).idle, [10]);
    }

    #[tokio::test]
    async fn a_lost_instance_is_replaced_and_a_call_fails_if_none_can_be_built() {
        let pool = pool(1, 100);
        for _ in 0..2 {
            pool.take().await.unwrap();
        }
        assert_eq!(pool.take().await.err(), Some(Failure::Error("no more".into())));
    }
}
