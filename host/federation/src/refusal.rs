//! How a message is refused.

use attrium_model::Invalid;
use attrium_transport::Error;
use axum::http::StatusCode;

pub fn refuse<T>(cause: impl ToString) -> Result<T, Invalid> {
    Err(Invalid(cause.to_string()))
}

/// Makes the 403 for a fault in `what`, which is a message or a part of one.
pub fn forbidden(what: &str) -> impl Fn(Invalid) -> Error {
    move |Invalid(cause)| Error::new(StatusCode::FORBIDDEN, format_args!("{what} is refused: {cause}"))
}
