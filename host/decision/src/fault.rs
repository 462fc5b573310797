//! What can go wrong in a decision. Every fault is a denial.

use std::fmt::Display;

use attrium_archive::LogError;
use attrium_runtime::{Failure, Policy, Reads};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// A policy returned an error.
    Error,
    /// A policy crashed.
    Trap,
    /// A policy ran out of time.
    Timeout,
    /// A policy ran out of memory.
    Memory,
    /// The policies read more than one decision may.
    Limit,
    /// An attribute could not be shown to be fresh.
    Unavailable,
    /// The request itself is at fault.
    Invalid,
    /// The verdict depends on a value that this sidecar may not see, or that a token leaves unknown.
    Withheld,
    /// The decision could not be recorded.
    Log,
}

impl Cause {
    pub const ALL: [Self; 9] = [
        Self::Error,
        Self::Trap,
        Self::Timeout,
        Self::Memory,
        Self::Limit,
        Self::Unavailable,
        Self::Invalid,
        Self::Withheld,
        Self::Log,
    ];

    /// The name in answers, metrics and the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Trap => "trap",
            Self::Timeout => "timeout",
            Self::Memory => "memory",
            Self::Limit => "limit",
            Self::Unavailable => "unavailable",
            Self::Invalid => "invalid",
            Self::Withheld => "withheld",
            Self::Log => "log",
        }
    }

    fn status(self) -> u16 {
        match self {
            Self::Invalid => 400,
            Self::Withheld => 403,
            Self::Unavailable | Self::Log => 503,
            Self::Error | Self::Trap | Self::Timeout | Self::Memory | Self::Limit => 500,
        }
    }
}

/// Something that went wrong, and so denied a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fault {
    /// The HTTP status that would say the same.
    pub status: u16,
    pub cause: Cause,
    pub message: String,
    /// Where the subject can give the consent that is lacking.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consent_url: Option<String>,
}

impl Fault {
    pub fn new(cause: Cause, message: impl Display) -> Self {
        Self { status: cause.status(), cause, message: message.to_string(), consent_url: None }
    }

    /// Counts a policy's failure, and makes the fault that it causes.
    pub(crate) fn from_failure(policy: &Policy<impl Reads>, failure: &Failure) -> Self {
        policy.count_failure(failure);
        Self::of_policy(policy, failure)
    }

    /// The fault that a policy's failure causes.
    pub(crate) fn of_policy(policy: &Policy<impl Reads>, failure: &Failure) -> Self {
        let cause = match failure {
            Failure::Error(_) => Cause::Error,
            Failure::Trap(_) => Cause::Trap,
            Failure::Timeout(_) => Cause::Timeout,
            Failure::Memory(_) => Cause::Memory,
        };
        Self::new(cause, format_args!("{}: {failure}", policy.code.name))
    }

    pub(crate) fn too_many_rounds(limit: usize) -> Self {
        Self::new(
            Cause::Limit,
            format_args!("the policies still lacked attributes after the limit of {limit} fetches"),
        )
    }

    /// The fault when a policy's thread has failed, and has taken the decision's reader with it.
    pub(crate) fn thread_failed() -> Self {
        Self::new(Cause::Trap, "a policy's thread failed")
    }
}

impl From<Fault> for attrium_transport::Error {
    fn from(fault: Fault) -> Self {
        Self::new(
            StatusCode::from_u16(fault.status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE),
            fault.message,
        )
    }
}

impl From<LogError> for Fault {
    fn from(error: LogError) -> Self {
        Self::new(Cause::Log, format_args!("the decision cannot be recorded: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_has_the_same_name_in_json_as_in_metrics() {
        for cause in Cause::ALL {
            assert_eq!(serde_json::to_value(cause).unwrap(), cause.name());
        }
    }
}
