//! The settings in `[federation.linking]`.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::normal::DateOrder;

/// A provider's part, as one that holds accounts or as a service.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Linking {
    /// The aggregators that it obeys. Each must be among its `providers`.
    pub aggregators: Vec<String>,
    /// The attributes that may be compared, each with its assurance.
    pub compare: BTreeMap<String, u8>,
    /// The attributes that a member may release to a service.
    pub release: Vec<String>,
    pub date_order: Option<DateOrder>,
    /// How many times one account may be compared in a day.
    pub comparisons: Option<usize>,
}
