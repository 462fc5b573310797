//! What passes between the sign-in flow and an issuer's protocol.

use std::collections::BTreeMap;
use std::fmt::Display;

use attrium_jose::Claims;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::cookies::CookieError;

pub type Form = BTreeMap<String, String>;

/// What a browser holds while it is at the issuer.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    pub nonce: String,
    pub verifier: String,
    /// The issuer's `name`.
    pub name: String,
    /// The path to come back to.
    pub back: String,
    pub expires: i64,
}

/// What an issuer said of the user.
pub struct Assertion {
    pub claims: Claims,
    /// When the issuer wants the session to end, if it says.
    pub expires: Option<i64>,
}

/// Why a sign-in failed.
pub struct Failure {
    pub status: StatusCode,
    /// What the user is told.
    pub cause: String,
    /// What only the operator is told.
    pub detail: Option<String>,
}

impl Failure {
    pub fn of(cause: impl Display) -> Self {
        Self { status: StatusCode::FORBIDDEN, cause: format!("{:.1000}", cause.to_string()), detail: None }
    }

    pub fn unreachable(detail: impl Display) -> Self {
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            detail: Some(detail.to_string()),
            ..Self::of("the issuer gave no usable answer")
        }
    }
}

impl From<CookieError> for Failure {
    fn from(error: CookieError) -> Self {
        Self::of(error)
    }
}
