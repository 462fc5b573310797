//! Bodies that are read whole, and JSON.

use std::io::Read;
use std::time::Duration;

use attrium_model::{Invalid, json};
use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use serde_json::Value;
use tokio::time::timeout;

use crate::error::Error;

/// The limit for a request's body, unless its route has its own.
pub const MAX_BODY_BYTES: usize = 1 << 20;
/// How long a body may take to arrive.
const BODY_TIME: Duration = Duration::from_secs(10);

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// Content codings that are not unpacked. Any other name is ignored, since clients put "UTF-8" and the like there.
const OTHER_CODINGS: [&str; 4] = ["br", "compress", "deflate", "zstd"];

/// Reads a body of at most `limit` bytes, just as it was sent.
pub async fn read_raw_body(mut body: Body, limit: usize) -> Result<Vec<u8>, Error> {
    let slow = |_| {
        Error::new(
            StatusCode::REQUEST_TIMEOUT,
            format_args!("the body took more than {BODY_TIME:?} to arrive"),
        )
    };
    let Some(bytes) = timeout(BODY_TIME, read(&mut body, limit)).await.map_err(slow)?? else {
        // Closing with the rest unread would reset the connection, and the client would never see why.
        tokio::spawn(timeout(BODY_TIME, async move { while let Some(Ok(_)) = body.frame().await {} }));
        return Err(too_large("the body", limit));
    };
    Ok(bytes)
}

/// Reads a body of at most `limit` bytes, and unpacks it if `headers` say that it is gzip.
pub async fn read_body(headers: &HeaderMap, body: Body, limit: usize) -> Result<Vec<u8>, Error> {
    let bytes = read_raw_body(body, limit).await?;
    let Some(coding) = headers.get(header::CONTENT_ENCODING) else { return Ok(bytes) };
    let coding = coding.to_str().unwrap_or_default().to_lowercase();
    // A gateway may unpack a body and leave its header, so the bytes must be packed too.
    if OTHER_CODINGS.contains(&coding.as_str()) && str::from_utf8(&bytes).is_err() {
        let message = format_args!("the Content-Encoding is {coding}; send the body plain, or as gzip");
        return Err(Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    if coding.ends_with("gzip") && bytes.starts_with(&GZIP_MAGIC) { unpack(&bytes, limit) } else { Ok(bytes) }
}

fn unpack(packed: &[u8], limit: usize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    MultiGzDecoder::new(packed)
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| Invalid(format!("the body is no whole gzip: {error}")))?;
    if bytes.len() > limit { Err(too_large("unpacked, the body", limit)) } else { Ok(bytes) }
}

fn too_large(what: &str, limit: usize) -> Error {
    Error::new(StatusCode::PAYLOAD_TOO_LARGE, format_args!("{what} is over the limit of {} MiB", limit >> 20))
}

/// Reads a request's body as JSON.
pub async fn read_json(headers: &HeaderMap, body: Body) -> Result<Value, Error> {
    parse_json(&read_body(headers, body, MAX_BODY_BYTES).await?)
}

/// Parses a request's body.
pub fn parse_json(bytes: &[u8]) -> Result<Value, Error> {
    if bytes.is_empty() {
        return Err(Invalid("the body is empty; send a JSON object".into()).into());
    }
    Ok(json::parse(bytes).map_err(|error| Invalid(format!("the body is not acceptable JSON: {error}")))?)
}

/// Reads a body, or returns `None` as soon as it is known to be over the limit.
pub(crate) async fn read(body: &mut Body, limit: usize) -> Result<Option<Vec<u8>>, Invalid> {
    let mut bytes = Vec::new();
    while body.size_hint().lower().saturating_add(bytes.len() as u64) <= limit as u64 {
        let Some(frame) = body.frame().await else { return Ok(Some(bytes)) };
        let frame = frame.map_err(|_| Invalid("the body was cut short".into()))?;
        bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
    }
    Ok(None)
}

pub fn json_response(json: impl Into<Body>) -> Response {
    let mut response = Response::new(json.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
