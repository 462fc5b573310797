//! Similarity plugins.

use std::time::Duration;

use attrium_system::clock;
use wasmtime::Store;
pub use world::{Attribute as Described, Usage as Uses};

use crate::compile::Code;
use crate::failure::{Failure, LoadError};
use crate::metrics;
use crate::sandbox::{SETUP_TIME, Sandbox};

mod world {
    wasmtime::component::bindgen!({ path: "../../wit", world: "similarity" });
}

/// The built-in similarity plugins, by name.
pub const SIMILARITIES: [(&str, &[u8]); 3] = [
    ("rsd", include_bytes!("../../../plugins/prebuilt/rsd.wasm")),
    ("usage", include_bytes!("../../../plugins/prebuilt/usage.wasm")),
    ("names", include_bytes!("../../../plugins/prebuilt/names.wasm")),
];

const MEMORY: usize = 128 << 20;
/// The processor time for scoring all the pairs of one type.
const SCORING_TIME: Duration = Duration::from_secs(10);

pub struct Similarity {
    pub code: Code,
    /// Whether its scores depend on how attributes are used.
    pub observes: bool,
    linked: world::SimilarityPre<Sandbox<()>>,
}

impl Similarity {
    /// Links the plugin, and asks whether it observes. This blocks.
    pub fn load(code: Code) -> Result<Self, LoadError> {
        let linked = Sandbox::link(&code, |_| Ok(())).and_then(world::SimilarityPre::new);
        let linked = linked.map_err(|error| LoadError::OtherWorld("similarity", error))?;
        let mut similarity = Self { code, observes: false, linked };
        let observes = similarity.instantiate().and_then(|(mut store, exports)| {
            let observes = exports.call_observes(&mut store);
            store.data_mut().report_log(&similarity.code);
            Ok(observes?)
        });
        similarity.observes = observes.map_err(LoadError::Starting)?;
        metrics::expect_faults("similarity", &similarity.code.name);
        Ok(similarity)
    }

    fn instantiate(&self) -> Result<(Store<Sandbox<()>>, world::Similarity), Failure> {
        let mut store = Sandbox::store(self.linked.engine(), MEMORY, ());
        Sandbox::allow(&mut store, SETUP_TIME);
        let exports = self.linked.instantiate(&mut store)?;
        Ok((store, exports))
    }

    /// For each attribute, its score against each one before it, from a new instance. This blocks.
    pub fn scores(
        &self,
        attributes: &[Described],
        together: impl Fn(usize, usize) -> Uses,
    ) -> Result<Vec<Vec<f64>>, Failure> {
        self.table(attributes, attributes, |row| row, together)
    }

    /// For each of `rows`, its score against each of `columns`. This blocks.
    pub fn against(&self, rows: &[Described], columns: &[Described]) -> Result<Vec<Vec<f64>>, Failure> {
        self.table(rows, columns, |_| columns.len(), |_, _| Uses { reads: 0, writes: 0 })
    }

    /// Scores each row against as many of the columns as `width` says.
    fn table(
        &self,
        rows: &[Described],
        columns: &[Described],
        width: impl Fn(usize) -> usize,
        together: impl Fn(usize, usize) -> Uses,
    ) -> Result<Vec<Vec<f64>>, Failure> {
        let all = self.instantiate().and_then(|(mut store, exports)| {
            let began = clock::thread_time();
            let mut score = |(a, one), (b, other)| {
                Sandbox::allow(&mut store, SCORING_TIME);
                let score = exports.call_score(&mut store, one, other, together(a, b));
                store.data_mut().report_log(&self.code);
                match score? {
                    _ if clock::thread_time() > began + SCORING_TIME => Err(Failure::Timeout(SCORING_TIME)),
                    score if (0.0..=1.0).contains(&score) => Ok(score),
                    score => Err(Failure::Error(format!("gave the score {score}, which is not from 0 to 1"))),
                }
            };
            rows.iter()
                .enumerate()
                .map(|row| {
                    columns.iter().enumerate().take(width(row.0)).map(|column| score(column, row)).collect()
                })
                .collect()
        });
        if let Err(failure) = &all {
            metrics::count_fault("similarity", &self.code.name, failure.cause());
        }
        all
    }
}
