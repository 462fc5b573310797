//! What is answered.

use serde_json::{Map, Value};

/// A permit or a denial.
#[derive(Clone, Debug)]
#[must_use = "a decision protects nothing unless it is looked at"]
pub struct Decision {
    permit: bool,
    stale: bool,
    fault: Option<Fault>,
    outputs: Option<Box<Map<String, Value>>>,
}

/// Something that went wrong, and so denied a request.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Fault(pub(super) attrium_decision::Fault);

impl Decision {
    pub(super) fn of(decision: attrium_decision::Decision) -> Self {
        Self {
            permit: decision.permit,
            stale: decision.stale,
            fault: decision.fault.map(Fault),
            outputs: decision.outputs,
        }
    }

    /// Whether the request is permitted. It never is if there was a fault.
    pub fn is_permit(&self) -> bool {
        self.permit
    }

    /// What went wrong, if this is a denial that no rule chose.
    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }

    /// What the policies said beside their verdict, if anything.
    pub fn outputs(&self) -> Option<&Map<String, Value>> {
        self.outputs.as_deref()
    }

    /// Whether an attribute was used without a lease, as its `max_stale` allows during an outage.
    pub fn is_stale(&self) -> bool {
        self.stale
    }
}

impl Fault {
    /// The cause, as the API and the metrics name it: `unavailable`, `invalid`, `withheld`, `timeout` and so on.
    pub fn cause(&self) -> &'static str {
        self.0.cause.name()
    }
}
