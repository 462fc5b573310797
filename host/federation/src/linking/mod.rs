//! Links one person's accounts at two providers, after Priesnitz Filho and Ribeiro (2014).
//!
//! Providers compare values under secrets of their own, and the aggregator learns only which are
//! equal. A value reaches a service from its provider through the user, and never through the
//! aggregator. Start at [`messages`], then read `aggregator` and `accounts`.

mod accounts;
mod aggregator;
pub(crate) mod blinding;
mod evidence;
mod links;
pub mod messages;
mod normal;
mod ontology;
mod relation_store;
mod relations;
pub(crate) mod service;
pub(crate) mod settings;

pub use aggregator::Aggregator;
pub use normal::DateOrder;
pub use ontology::Ontology;
pub use settings::Linking;
