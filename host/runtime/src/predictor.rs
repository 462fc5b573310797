//! Predictor plugins. One that fails is set aside for a while, and `invalidate` serves meanwhile.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use attrium_coherence::authority::SessionId;
use attrium_coherence::{Costs, Item, Prices, Strategy};
use attrium_model::clock::{self, Moment};
use wasmtime::Store;

use crate::sandbox::{SETUP_TIME, Sandbox};
use crate::{Code, Failure, metrics};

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

/// The authority waits for each call, so this is short.
const CALL_TIME: Duration = Duration::from_millis(20);
/// An instance may take twice what its statistics may, and this much more.
const SPARE_MEMORY: u64 = 16 << 20;
/// After a failure, the pause starts at the first and doubles up to the second.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

type Instance = (Store<Sandbox<()>>, world::Predictor);

pub struct Predictor {
    pub code: Code,
    linked: world::PredictorPre<Sandbox<()>>,
    prices: Prices,
    /// The bytes that its statistics may take.
    memory: u64,
    instance: Option<Instance>,
    /// The latest failure, and when it was.
    failure: Option<(Failure, Moment)>,
    pause: Duration,
}

impl Predictor {
    /// Makes the first instance. This blocks.
    pub fn load(code: Code, prices: Prices, memory: u64) -> Result<Self, String> {
        let linked = Sandbox::link(&code, |_| Ok(())).and_then(world::PredictorPre::new);
        let linked = linked.map_err(|error| format!("this is no predictor plugin: {error:#}"))?;
        let mut predictor =
            Self { code, linked, prices, memory, instance: None, failure: None, pause: Duration::ZERO };
        let instance = predictor.instantiate(SETUP_TIME);
        predictor.instance =
            Some(instance.map_err(|failure| format!("while it was being configured, the plugin {failure}"))?);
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
        exports.call_configure(&mut store, self.memory)?;
        Ok((store, exports))
    }

    /// `None` if the plugin failed, or is set aside.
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
            let result = call(&mut instance, &self.describe(item))?;
            self.instance = Some(instance);
            Ok(result)
        });
        result.map_err(|failure| self.set_aside(failure)).ok()
    }

    fn set_aside(&mut self, failure: Failure) {
        let now = clock::now();
        let again = self.failure.as_ref().is_some_and(|(_, at)| now < *at + 2 * PAUSES.1);
        self.pause = if again { (self.pause * 2).min(PAUSES.1) } else { PAUSES.0 };
        metrics::count_fault("predictor", &self.code.name, failure.cause());
        tracing::warn!("the predictor {} {failure}; invalidating for {:?}", self.code.name, self.pause);
        self.failure = Some((failure, now));
    }

    fn describe(&self, item: Item<'_>) -> world::Item {
        let mut key = DefaultHasher::new();
        (item.key, item.set).hash(&mut key);
        let Costs { query, not_modified, value, notice, push, ack } = self.prices.of(item);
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
    fn on_query(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) -> Strategy {
        let chosen =
            self.call(item, |(store, exports), item| Ok(exports.call_on_query(store, item, sidecar, reads)?));
        chosen.map_or(Strategy::Invalidate, Into::into)
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        let chosen = self.call(item, |(store, exports), item| {
            match exports.call_on_write(store, item, subscribers)? {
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
        self.call(item, |(store, exports), item| Ok(exports.call_on_ack(store, item, sidecar, reads)?));
    }
}
