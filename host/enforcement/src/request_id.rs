//! The id by which a request is found in the decision log.

use std::sync::Arc;

use attrium_system::clock;
use axum::http::{HeaderMap, HeaderName};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_BYTES: usize = 256;

/// A request's `X-Request-ID`, cut to size.
pub fn request_id(headers: &HeaderMap) -> Option<Arc<str>> {
    let id = headers.get(REQUEST_ID)?.to_str().ok()?;
    Some(id.get(..MAX_BYTES).unwrap_or(id).into())
}

/// As [`request_id`], or a new id if the client has sent none.
pub fn own_or_new(headers: &HeaderMap) -> Arc<str> {
    request_id(headers).filter(|id| !id.is_empty()).unwrap_or_else(|| {
        let mut random = [0; 10];
        // An id must be unique, and need not be secret.
        fastrand::fill(&mut random);
        let id = uuid::Builder::from_unix_timestamp_millis(clock::unix_millis().cast_unsigned(), &random)
            .into_uuid();
        (&*id.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer())).into()
    })
}
