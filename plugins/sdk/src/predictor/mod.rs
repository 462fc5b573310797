//! Predictors: plugins that choose how each sidecar's copies are kept fresh.
//!
//! ```
//! use attrium_sdk::predictor::*;
//!
//! /// Pushes small values, and invalidates large ones.
//! struct BySize;
//!
//! impl Predictor for BySize {
//!     fn configure(_memory: u64) -> Self {
//!         Self
//!     }
//!
//!     fn on_query(&mut self, _: &Item, _sidecar: u64, _reads: u32) -> Strategy {
//!         Strategy::Invalidate
//!     }
//!
//!     fn on_write(&mut self, item: &Item, subscribers: &[u64]) -> Vec<Strategy> {
//!         let strategy = if item.costs.push < 200 { Strategy::Push } else { Strategy::Invalidate };
//!         vec![strategy; subscribers.len()]
//!     }
//! }
//!
//! attrium_sdk::export_predictor!(BySize);
//! # fn main() {}
//! ```

mod recent;

pub use bindings::{Costs, Item, Strategy};
pub use recent::Recent;

#[doc(hidden)]
#[allow(clippy::too_many_arguments)]
pub mod bindings {
    wit_bindgen::generate!({ path: "../../wit", world: "predictor", pub_export_macro: true, export_macro_name: "export_world" });
}

/// A predictor. Export it with [`export_predictor!`](crate::export_predictor).
pub trait Predictor: Sized + 'static {
    /// `memory` is how many bytes its statistics may take. [`Recent`] keeps to such a bound.
    fn configure(memory: u64) -> Self;

    /// A sidecar needs the item, and had read its copy `reads` more times since it last said. Any
    /// answer but `Validate` subscribes it.
    fn on_query(&mut self, item: &Item, sidecar: u64, reads: u32) -> Strategy;

    /// The item has changed. Returns a strategy for each subscriber: `Push` sends it the value.
    fn on_write(&mut self, item: &Item, subscribers: &[u64]) -> Vec<Strategy>;

    /// A subscriber has acknowledged a write, and had read its copy `reads` times before it.
    fn on_ack(&mut self, _item: &Item, _sidecar: u64, _reads: u32) {}
}

/// Makes a [`Predictor`](crate::predictor::Predictor) the plugin that this crate exports.
#[macro_export]
macro_rules! export_predictor {
    ($predictor:ty) => {
        const _: () = {
            use $crate::predictor::{Item, Predictor, Strategy, bindings};

            ::std::thread_local!(static PREDICTOR: ::std::cell::RefCell<Option<$predictor>> = const { ::std::cell::RefCell::new(None) });

            fn with<T>(call: impl FnOnce(&mut $predictor) -> T) -> Option<T> {
                PREDICTOR.with_borrow_mut(|predictor| predictor.as_mut().map(call))
            }

            struct Exported;

            impl bindings::Guest for Exported {
                fn configure(memory: u64) {
                    $crate::logging::log_panics();
                    PREDICTOR.set(Some(Predictor::configure(memory)));
                }

                fn on_query(item: Item, sidecar: u64, reads: u32) -> Strategy {
                    with(|predictor| predictor.on_query(&item, sidecar, reads)).unwrap_or(Strategy::Invalidate)
                }

                fn on_write(item: Item, subscribers: Vec<u64>) -> Vec<Strategy> {
                    with(|predictor| predictor.on_write(&item, &subscribers)).unwrap_or_default()
                }

                fn on_ack(item: Item, sidecar: u64, reads: u32) {
                    with(|predictor| predictor.on_ack(&item, sidecar, reads));
                }
            }

            // Natively nothing is exported, and the predictor would count as dead code.
            #[cfg(not(target_family = "wasm"))]
            const _: fn(u64) = <Exported as bindings::Guest>::configure;

            #[cfg(target_family = "wasm")]
            bindings::export_world!(Exported with_types_in bindings);
        };
    };
}
