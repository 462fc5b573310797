//! The id that a caller gives its request, for the decision log.

use std::sync::Arc;

use axum::http::HeaderMap;

const MAX_BYTES: usize = 256;

/// A request's `X-Request-ID`, cut to size.
pub fn request_id(headers: &HeaderMap) -> Option<Arc<str>> {
    let id = headers.get("x-request-id")?.to_str().ok()?;
    Some(id.get(..MAX_BYTES).unwrap_or(id).into())
}
