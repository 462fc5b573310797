//! The cached copy of a published document, such as an issuer's keys or a status list.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_system::clock::{self, Moment};
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use crate::document::DocumentError;

/// How often [`Published::keep_fresh`] reads a file, and how often it fetches a URL.
const FILE_INTERVAL: Duration = Duration::from_secs(1);
const URL_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub struct CachePolicy {
    /// How long a copy is used, from the start of its fetch.
    pub max_age: Duration,
    /// Whether a copy outlives a failed fetch. Callers then do not see the failure, so it is logged.
    pub keeps_last_good: bool,
    /// The least time after a fetch that failed or did not help, before a request may cause another.
    pub pause: Duration,
    /// Is told whether each fetch of a URL succeeded.
    pub on_fetch: fn(bool),
}

type Load<T> = Box<dyn Fn() -> BoxFuture<'static, Result<T, DocumentError>> + Send + Sync>;

struct State<T> {
    /// The last good copy, and when its fetch began.
    good: Option<(Arc<T>, Moment)>,
    /// Why the last fetch failed, if it did.
    failure: Option<DocumentError>,
    /// When the last fetch began.
    fetched: Option<Moment>,
}

pub struct Published<T> {
    load: Load<T>,
    policy: CachePolicy,
    is_file: bool,
    is_kept_fresh: AtomicBool,
    state: ArcSwap<State<T>>,
    /// When a request may next cause a fetch. The lock is held during each fetch.
    next_turn: Mutex<Moment>,
}

impl<T: Send + Sync + 'static> Published<T> {
    /// A document at a URL. Nothing is fetched before [`Self::get`] or [`Self::keep_fresh`].
    pub fn new<F>(policy: CachePolicy, load: impl Fn() -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<T, DocumentError>> + Send + 'static,
    {
        Self::with_copy(policy, Box::new(move || Box::pin(load())), None)
    }

    /// A document in a file, which must be good from the start.
    pub async fn from_file<F>(
        policy: CachePolicy,
        load: impl Fn() -> F + Send + Sync + 'static,
    ) -> Result<Arc<Self>, DocumentError>
    where
        F: Future<Output = Result<T, DocumentError>> + Send + 'static,
    {
        let first = load().await?;
        Ok(Self::with_copy(policy, Box::new(move || Box::pin(load())), Some(first)))
    }

    fn with_copy(policy: CachePolicy, load: Load<T>, from_file: Option<T>) -> Arc<Self> {
        let is_file = from_file.is_some();
        let good = from_file.map(|copy| (Arc::new(copy), clock::now()));
        let state = ArcSwap::from_pointee(State { good, failure: None, fetched: None });
        Arc::new(Self {
            load,
            policy,
            is_file,
            is_kept_fresh: false.into(),
            state,
            next_turn: Mutex::default(),
        })
    }

    /// Starts a task that fetches the document from time to time, for as long as that is in use. It starts only one.
    pub fn keep_fresh(self: &Arc<Self>) {
        if self.is_kept_fresh.swap(true, Ordering::Relaxed) {
            return;
        }
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(this) = weak.upgrade() {
                let turn = this.next_turn.lock().await;
                this.fetch().await;
                drop(turn);
                let interval = if this.is_file {
                    FILE_INTERVAL
                } else if this.failure().is_some() {
                    this.policy.pause
                } else {
                    URL_INTERVAL
                };
                drop(this);
                tokio::time::sleep(interval).await;
            }
        });
    }

    /// The copy at hand, if it is not too old.
    pub fn current(&self) -> Result<Arc<T>, DocumentError> {
        self.copy_at(clock::now())
    }

    /// Why the last fetch failed, if it did.
    pub fn failure(&self) -> Option<DocumentError> {
        self.state.load().failure.clone()
    }

    /// The copy at hand, or a new one if that does not `suit` and the publisher has not just been asked. Requests that
    /// come during a fetch wait for it.
    pub async fn get(&self, suits: impl Fn(&T) -> bool) -> Result<Arc<T>, DocumentError> {
        let arrived = clock::now();
        let suitable = || self.copy_at(arrived).ok().filter(|copy| suits(copy));
        if let Some(copy) = suitable() {
            return Ok(copy);
        }
        let mut next_turn = self.next_turn.lock().await;
        let state = self.state.load_full();
        let was_fetched_meanwhile = state.fetched.is_some_and(|began| began > arrived);
        let has_only_aged = state.failure.is_none() && state.good.is_some() && self.copy_at(arrived).is_err();
        if suitable().is_none() && !was_fetched_meanwhile && (clock::now() >= *next_turn || has_only_aged) {
            // The turn is spent beforehand, so that a client who hangs up cannot cause fetch after fetch.
            *next_turn = clock::now() + self.policy.pause;
            self.fetch().await;
            // Only the publisher can make a fetch help, so a fetch that helped costs no turn.
            *next_turn = if suitable().is_some() { Moment::ZERO } else { clock::now() + self.policy.pause };
        }
        self.copy_at(arrived)
    }

    /// The copy that a request which arrived at a certain time may use.
    fn copy_at(&self, arrived: Moment) -> Result<Arc<T>, DocumentError> {
        let state = self.state.load();
        match &state.good {
            Some((copy, began)) if arrived <= *began + self.policy.max_age => Ok(copy.clone()),
            _ => Err(state.failure.clone().unwrap_or(DocumentError::NotYet)),
        }
    }

    async fn fetch(&self) {
        let began = clock::now();
        let loaded = (self.load)().await;
        if !self.is_file {
            (self.policy.on_fetch)(loaded.is_ok());
        }
        let mut state = State { good: None, failure: None, fetched: Some(began) };
        match loaded {
            Ok(copy) => state.good = Some((Arc::new(copy), began)),
            Err(failure) => {
                if self.policy.keeps_last_good {
                    state.good = self.state.load().good.clone();
                    self.log_if_new(&failure);
                }
                state.failure = Some(failure);
            }
        }
        self.state.store(Arc::new(state));
    }

    fn log_if_new(&self, failure: &DocumentError) {
        let message = failure.to_string();
        if self.failure().is_none_or(|before| before.to_string() != message) {
            tracing::warn!("{}; trying again", message.replace(char::is_control, " "));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use attrium_system::paused;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// A document whose text is the number of its fetch. The third fetch fails.
    fn numbered(keeps_last_good: bool) -> Arc<Published<u32>> {
        let fetches = AtomicU32::new(0);
        let policy = CachePolicy { max_age: 10 * SECOND, keeps_last_good, pause: SECOND, on_fetch: |_| {} };
        Published::new(policy, move || {
            let number = fetches.fetch_add(1, Ordering::Relaxed) + 1;
            async move { if number == 3 { Err(DocumentError::NotYet) } else { Ok(number) } }
        })
    }

    #[test]
    fn a_copy_is_used_until_its_age_and_no_longer() {
        paused::run(async {
            let document = numbered(false);
            assert_eq!(*document.get(|_| true).await.unwrap(), 1);
            paused::advance(9 * SECOND).await;
            assert_eq!(*document.get(|_| true).await.unwrap(), 1);
            paused::advance(2 * SECOND).await;
            assert!(document.current().is_err());
            assert_eq!(*document.get(|_| true).await.unwrap(), 2);
        })
        .unwrap();
    }

    #[test]
    fn requests_that_no_copy_suits_cause_one_fetch_in_each_pause() {
        paused::run(async {
            let document = numbered(false);
            for _ in 0..5 {
                assert_eq!(*document.get(|_| false).await.unwrap(), 1);
            }
            paused::advance(SECOND).await;
            assert_eq!(*document.get(|_| false).await.unwrap(), 2);
        })
        .unwrap();
    }

    #[test]
    fn a_copy_outlives_a_failed_fetch_only_if_the_policy_says_so() {
        for (keeps_last_good, expected) in [(true, Some(2)), (false, None)] {
            paused::run(async {
                let document = numbered(keeps_last_good);
                for _ in 0..3 {
                    document.get(|_| false).await.ok();
                    paused::advance(SECOND).await;
                }
                assert_eq!(document.current().ok().as_deref().copied(), expected);
            })
            .unwrap();
        }
    }
}
