//! Why a project did not open, or a write was not made.

use attrium_model::{Invalid, Problem};
use axum::http::StatusCode;

use crate::failure::Failure;

/// An error, whose message names its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The project cannot be opened: its settings, policies, tests, data or store are at fault.
    Project,
    /// An entity or its properties are malformed, are over a limit, or do not fit the schema.
    Invalid,
    /// The entity to delete does not exist.
    NotFound,
    /// The write would change an attribute that is immutable or comes from an origin, or its condition failed.
    Conflict,
    /// The store or the log failed, or Attrium is closed. A write may or may not have been made, so send it again.
    Unavailable,
    /// This process takes its attributes from a remote authority, and only that one reads and writes entities.
    RemoteAuthority,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// What kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn closed() -> Self {
        Self::new(ErrorKind::Unavailable, "Attrium is closed")
    }

    pub(super) fn invalid(cause: Invalid) -> Self {
        Self::new(ErrorKind::Invalid, cause)
    }

    pub(super) fn of_project(failure: Failure) -> Self {
        let lines = Vec::from_iter(failure.into_problems().iter().map(Problem::one_line));
        Self::new(ErrorKind::Project, lines.join("\n"))
    }

    pub(super) fn of_authority(error: attrium_transport::Error) -> Self {
        let kind = match error.status {
            StatusCode::NOT_FOUND => ErrorKind::NotFound,
            StatusCode::CONFLICT | StatusCode::PRECONDITION_FAILED => ErrorKind::Conflict,
            status if status.is_client_error() => ErrorKind::Invalid,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, error.message)
    }
}
