//! Links one person's accounts at two providers, after Priesnitz Filho and Ribeiro (2014).
//!
//! Providers compare values under secrets of their own, and the aggregator learns only which are
//! equal. A value reaches a service from its provider through the user, and never through the
//! aggregator. Start at [`messages`], then read `aggregator` and `accounts`.

mod accounts;
mod aggregator;
mod blinding;
mod evidence;
mod links;
pub mod messages;
mod normal;
mod ontology;
mod relations;
mod service;

use std::collections::BTreeMap;

use serde::Deserialize;

pub(crate) use accounts::Secrets;
pub use aggregator::Aggregator;
pub use normal::DateOrder;
pub use ontology::Ontology;
pub(crate) use service::PSEUDONYM;

/// A provider's part, as one that holds accounts or as a service.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Linking {
    /// Among its `providers`.
    pub aggregators: Vec<String>,
    /// The attributes that may be compared, each with its assurance.
    pub compare: BTreeMap<String, u8>,
    /// Those that a member may release to a service.
    pub release: Vec<String>,
    pub date_order: Option<DateOrder>,
    /// For one account in a day.
    pub comparisons: Option<usize>,
}
