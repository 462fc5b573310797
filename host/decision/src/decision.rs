//! What a decision says.

use std::fmt::Display;

use attrium_archive::Full;
use attrium_model::EntityKey;
use attrium_model::terms::Test;
use attrium_runtime::{Failure, Policy, Reads};
use serde::Serialize;

#[derive(Debug, Default)]
pub struct Decision {
    pub permit: bool,
    /// Why it is a denial that no rule chose.
    pub fault: Option<Fault>,
    /// Whether it read a value without a lease, under `max_stale`.
    pub stale: bool,
    /// For a denial after a policy asked what is proven, what more the subject could prove.
    pub needs: Option<Box<Needs>>,
    pub explanation: Option<Explanation>,
    /// The attributes that were asked for besides, as JSON.
    pub passed: Vec<Option<String>>,
}

#[derive(Debug, Serialize)]
pub struct Needs {
    /// Where to prove it.
    pub negotiate: String,
    /// One of each list would do.
    pub needs: Vec<Vec<Need>>,
}

#[derive(Debug, Serialize)]
pub struct Need {
    pub name: String,
    pub test: Test,
}

/// How much a decision tells of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Plain,
    /// The policies' reasons, and which attributes were read.
    Reasons,
    /// Their values too. This is for those who could read the store.
    Values,
}

#[derive(Debug)]
pub struct Explanation {
    pub reasons: Vec<String>,
    pub attributes: Vec<AttributeRead>,
}

#[derive(Clone, Debug)]
pub struct AttributeRead {
    pub entity: EntityKey,
    pub name: String,
    pub present: bool,
    /// As JSON, with [`Detail::Values`].
    pub value: Option<String>,
    pub(crate) is_masked: bool,
    pub version: Option<u64>,
    pub source: Source,
}

/// Where an answer to a read came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Request,
    /// A claim, for a name that the authority does not own.
    Token,
    Cache,
    /// From the cache, which the authority said was not modified.
    Validated,
    Authority,
    /// Another service, through the authority.
    Origin,
    /// What the subject has proved.
    Proof,
    /// No entity of the type has ever had the name.
    Unowned,
    /// Without a lease, under `max_stale`.
    Stale,
}

/// Something that went wrong, and so denied a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fault {
    /// The HTTP status that would say the same.
    pub status: u16,
    /// One of [`Self::CAUSES`].
    pub cause: &'static str,
    pub message: String,
    /// Where the subject can give the consent that is lacking.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consent_url: Option<String>,
}

impl Fault {
    pub const CAUSES: [&str; 9] =
        ["error", "trap", "timeout", "memory", "limit", "unavailable", "invalid", "withheld", "log"];

    pub fn new(cause: &'static str, message: impl Display) -> Self {
        Self { status: 500, cause, message: message.to_string(), consent_url: None }
    }

    /// Attributes could not be shown to be fresh.
    pub fn unavailable(message: impl Display) -> Self {
        Self { status: 503, ..Self::new("unavailable", message) }
    }

    /// The request itself is at fault.
    pub fn invalid(message: impl Display) -> Self {
        Self { status: 400, ..Self::new("invalid", message) }
    }

    /// The answer hangs on a value that this sidecar may not see.
    pub(crate) fn withheld(message: impl Display) -> Self {
        Self { status: 403, ..Self::new("withheld", message) }
    }

    pub(crate) fn of(policy: &Policy<impl Reads>, failure: &Failure) -> Self {
        policy.count(failure);
        Self::new(failure.cause(), format_args!("{}: {failure}", policy.code.name))
    }
}

impl From<Full> for Fault {
    fn from(Full(cause): Full) -> Self {
        Self { status: 503, ..Self::new("log", format_args!("the decision cannot be recorded: {cause}")) }
    }
}

impl From<Fault> for Decision {
    fn from(fault: Fault) -> Self {
        Self { fault: Some(fault), ..Self::default() }
    }
}
