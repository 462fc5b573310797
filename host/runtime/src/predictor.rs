//! Predictor plugins. One that fails is set aside for a while, and `invalidate` serves meanwhile.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use attrium_coherence::{Costs, Item, Prices, SessionId, Strategy};
use attrium_system::clock::{self, Moment};
use wasmtime::Store;

use crate::compile::Code;
use crate::failure::{Failure, LoadError};
use crate::metrics;
use crate::sandbox::{SETUP_TIME, Sandbox};

mod world {
    wasmtime::component::bindgen!({ path: "../../wit", world: "predictor" });
}

/// The built-in predictors, by name.
pub const PREDICTORS: [(&str, &[u8]); 5] = [
    ("validate", include_bytes!("../../../plugins/prebuilt/validate.wasm")),
    ("invalidate", include_bytes!("../../../plugins/prebuilt/invalidate.wasm")),
    ("push", include_bytes!("../../../plugins/prebuilt/push.wasm")),
    ("safiam", include_bytes!("../../../plugins/prebuilt/safiam.wasm")),
    ("adaptive", include_bytes!("../../../plugins/prebuilt/adaptive.wasm")),
];

/// The time limit for one call. The authority's queries and notices wait for each call, so it is short.
const CALL_TIME: Duration = Duration::from_millis(20);
/// An instance may take twice what its statistics may, and this much more.
const SPARE_MEMORY: u64 = 16 << 20;
/// How long a predictor is set aside after its first failure. The pause doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

type Instance = (Store<Sandbox<()>>, world::Predictor);

pub struct Predictor {
    pub code: Code,
    linked: world::PredictorPre<Sandbox<()>>,
    prices: Prices,
    /// The round trip to the sidecars that the next call is about.
    round_trip: Duration,
    /// The bytes that its statistics may take.
    memory: u64,
    instance: Option<Instance>,
    /// The latest failure, and when it was.
    failure: Option<(Failure, Moment)>,
    pause: Duration,
}

impl Predictor {
    /// Makes the first instance. This blocks.
    pub fn load(code: Code, prices: Prices, memory: u64) -> Result<Self, LoadError> {
        let linked = Sandbox::link(&code, |_| Ok(())).and_then(world::PredictorPre::new);
        let linked = linked.map_err(|error| LoadError::OtherWorld("predictor", error))?;
        let mut predictor = Self {
            code,
            linked,
            prices,
            round_trip: Duration::ZERO,
            memory,
            instance: None,
            failure: None,
            pause: Duration::ZERO,
        };
        predictor.instance = Some(predictor.instantiate(SETUP_TIME).map_err(LoadError::Configuring)?);
        metrics::expect_faults("predictor", &predictor.code.name);
        Ok(predictor)
    }

    /// Its latest failure, if it has had one.
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref().map(|(failure, _)| failure)
    }

    fn instantiate(&self, time: Duration) -> Result<Instance, Failure> {
        let limit = self.memory.saturating_mul(2).saturating_add(SPARE_MEMORY);
        let mut store = Sandbox::store(self.linked.engine(), limit.try_into().unwrap_or(usize::MAX), ());
        Sandbox::allow(&mut store, time);
        let exports = self.linked.instantiate(&mut store)?;
        let configured = exports.call_configure(&mut store, self.memory);
        store.data_mut().report_log(&self.code);
        configured?;
        Ok((store, exports))
    }

    /// Calls the plugin about an item. Returns `None` if the call fails, or the plugin is set aside.
    fn call<T>(
        &mut self,
        item: Item<'_>,
        call: impl FnOnce(&mut Instance, &world::Item) -> Result<T, Failure>,
    ) -> Option<T> {
        let instance = match (self.instance.take(), &self.failure) {
            (Some(instance), _) => Ok(instance),
            (None, Some((_, at))) if clock::now() < *at + self.pause => return None,
            (None, _) => self.instantiate(CALL_TIME),
        };
        let result = instance.and_then(|mut instance| {
            Sandbox::allow(&mut instance.0, CALL_TIME);
            let result = call(&mut instance, &self.describe(item));
            instance.0.data_mut().report_log(&self.code);
            self.instance = result.is_ok().then_some(instance);
            result
        });
        match result {
            Ok(answer) => Some(answer),
            Err(failure) => {
                self.set_aside(failure);
                None
            }
        }
    }

    fn set_aside(&mut self, failure: Failure) {
        let now = clock::now();
        let again = self.failure.as_ref().is_some_and(|(_, at)| now < *at + 2 * LONGEST_PAUSE);
        self.pause = if again { (self.pause * 2).min(LONGEST_PAUSE) } else { FIRST_PAUSE };
        metrics::count_fault("predictor", &self.code.name, failure.cause());
        tracing::warn!("the predictor {} {failure}; invalidating for {:?}", self.code.name, self.pause);
        self.failure = Some((failure, now));
    }

    fn describe(&self, item: Item<'_>) -> world::Item {
        let mut key = DefaultHasher::new();
        (item.key, item.set).hash(&mut key);
        let Costs { query, not_modified, value, notice, push, ack } = self.prices.of(item, self.round_trip);
        world::Item {
            set: item.set.into(),
            key: key.finish(),
            costs: world::Costs { query, not_modified, value, notice, push, ack },
        }
    }
}

impl From<world::Strategy> for Strategy {
    fn from(strategy: world::Strategy) -> Self {
        match strategy {
            world::Strategy::Validate => Self::Validate,
            world::Strategy::Invalidate => Self::Invalidate,
            world::Strategy::Push => Self::Push,
        }
    }
}

impl attrium_coherence::Predictor for Predictor {
    fn set_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip;
    }

    fn on_query(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) -> Strategy {
        let chosen = self
            .call(item, |(store, exports), item| Ok(exports.call_on_query(store, item, sidecar.0, reads)?));
        chosen.map_or(Strategy::Invalidate, Into::into)
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        let sidecars: Vec<u64> = subscribers.iter().map(|session| session.0).collect();
        let chosen = self.call(item, |(store, exports), item| {
            match exports.call_on_write(store, item, &sidecars)? {
                chosen if chosen.len() == subscribers.len() => {
                    Ok(chosen.into_iter().map(Into::into).collect())
                }
                chosen => Err(Failure::Error(format!(
                    "chose {} strategies for {} subscribers",
                    chosen.len(),
                    subscribers.len()
                ))),
            }
        });
        chosen.unwrap_or_else(|| vec![Strategy::Invalidate; subscribers.len()])
    }

    fn on_ack(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) {
        self.call(item, |(store, exports), item| Ok(exports.call_on_ack(store, item, sidecar.0, reads)?));
    }
}
