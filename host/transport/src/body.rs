//! Bodies that are read whole, and JSON.

use std::io::Read;
use std::ops::Deref;
use std::time::Duration;

use attrium_model::{Invalid, json};
use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use flate2::read::MultiGzDecoder;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use serde_json::Value;
use tokio::time::timeout;

use crate::budget::{self, SMALL_BYTES, Share};
use crate::error::Error;

/// The limit for a request's body, unless its route has its own.
pub const MAX_BODY_BYTES: usize = 1 << 20;
/// How long a body may take to arrive.
const BODY_TIME: Duration = Duration::from_secs(10);

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// Content codings that are not unpacked. Any other name is ignored, since clients put "UTF-8" and the like there.
const OTHER_CODINGS: [&str; 4] = ["br", "compress", "deflate", "zstd"];

/// The body of a request, as hyper or axum gives it.
pub trait RequestBody: HttpBody<Data = Bytes, Error: Send> + Send + Unpin + 'static {}

impl<B: HttpBody<Data = Bytes, Error: Send> + Send + Unpin + 'static> RequestBody for B {}

/// A body that has been read. It counts against the budget of requests in flight until it is dropped.
#[derive(Default)]
pub struct Received {
    bytes: Bytes,
    share: Share,
}

impl Deref for Received {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Received {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Reads a body of at most `limit` bytes, just as it was sent.
pub async fn read_raw_body(mut body: impl RequestBody, limit: usize) -> Result<Received, Error> {
    // The usual body is small, and came whole with its headers.
    let is_small = body.size_hint().upper().is_some_and(|length| length <= SMALL_BYTES as u64);
    let first = is_small.then(|| next_piece(&mut body).now_or_never()).flatten().transpose()?.flatten();
    match first {
        Some(bytes) if body.is_end_stream() => Ok(Received { bytes, share: Share::default() }),
        first => Box::pin(read_rest(first.unwrap_or_default().into(), body, limit)).await,
    }
}

async fn read_rest(first: Vec<u8>, mut body: impl RequestBody, limit: usize) -> Result<Received, Error> {
    let read = read_within_budget(first, &mut body, limit).await;
    if read.as_ref().is_err_and(|error| error.status != StatusCode::REQUEST_TIMEOUT) {
        // Closing with the rest unread would reset the connection, and the client would never see why.
        tokio::spawn(timeout(
            BODY_TIME,
            async move { while let Ok(Some(_)) = next_piece(&mut body).await {} },
        ));
    }
    read
}

async fn read_within_budget(
    mut bytes: Vec<u8>,
    body: &mut impl RequestBody,
    limit: usize,
) -> Result<Received, Error> {
    let mut share = Share::default();
    if !read_in_time(body, &mut bytes, SMALL_BYTES).await? {
        let at_least = bytes.len().saturating_add(body.size_hint().lower().try_into().unwrap_or(usize::MAX));
        if at_least > limit {
            return Err(too_large("the body", limit));
        }
        // A body of unknown length takes the largest share, and gives back what it does not need.
        let is_length_known = body.size_hint().exact().is_some();
        share = budget::SENT.take(if is_length_known { at_least } else { limit }).await?;
        bytes.reserve_exact(at_least - bytes.len());
        if !read_in_time(body, &mut bytes, limit).await? {
            return Err(too_large("the body", limit));
        }
        share.shrink_to(bytes.capacity());
    }
    Ok(Received { bytes: bytes.into(), share })
}

async fn read_in_time(body: &mut impl RequestBody, bytes: &mut Vec<u8>, limit: usize) -> Result<bool, Error> {
    let slow = |_| {
        Error::new(
            StatusCode::REQUEST_TIMEOUT,
            format_args!("the body took more than {BODY_TIME:?} to arrive"),
        )
    };
    Ok(timeout(BODY_TIME, read(body, bytes, limit)).await.map_err(slow)??)
}

/// Reads a body of at most `limit` bytes, and unpacks it if `headers` say that it is gzip.
pub async fn read_body(headers: &HeaderMap, body: impl RequestBody, limit: usize) -> Result<Received, Error> {
    let bytes = read_raw_body(body, limit).await?;
    let Some(coding) = headers.get(header::CONTENT_ENCODING) else { return Ok(bytes) };
    let coding = coding.to_str().unwrap_or_default().to_lowercase();
    // A gateway may unpack a body and leave its header, so the bytes must be packed too.
    if OTHER_CODINGS.contains(&coding.as_str()) && str::from_utf8(&bytes).is_err() {
        let message = format_args!("the Content-Encoding is {coding}; send the body plain, or as gzip");
        return Err(Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    if coding.ends_with("gzip") && bytes.starts_with(&GZIP_MAGIC) {
        Box::pin(unpack(bytes, limit)).await
    } else {
        Ok(bytes)
    }
}

async fn unpack(
    Received { bytes: packed, share: packed_share }: Received,
    limit: usize,
) -> Result<Received, Error> {
    let broken = |error| Invalid(format!("the body is no whole gzip: {error}"));
    let unpacked = || MultiGzDecoder::new(&*packed).take(limit as u64 + 1);
    // It is measured first, so that no more is made than there is room for.
    let length = std::io::copy(&mut unpacked(), &mut std::io::sink()).map_err(broken)? as usize;
    if length > limit {
        return Err(too_large("unpacked, the body", limit));
    }
    drop(packed_share);
    let share = if length > SMALL_BYTES { budget::SENT.take(length).await? } else { Share::default() };
    let mut bytes = Vec::with_capacity(length);
    unpacked().read_to_end(&mut bytes).map_err(broken)?;
    Ok(Received { bytes: bytes.into(), share })
}

fn too_large(what: &str, limit: usize) -> Error {
    Error::new(StatusCode::PAYLOAD_TOO_LARGE, format_args!("{what} is over the limit of {} MiB", limit >> 20))
}

/// Reads a request's body as JSON. Keep the share for as long as the value, or what is made of it.
pub async fn read_json(headers: &HeaderMap, body: impl RequestBody) -> Result<(Value, Share), Error> {
    let bytes = read_body(headers, body, MAX_BODY_BYTES).await?;
    let share = Share::for_json(&bytes).await?;
    Ok((parse_json(&bytes)?, share))
}

/// Parses a request's body.
pub fn parse_json(bytes: &[u8]) -> Result<Value, Error> {
    if bytes.is_empty() {
        return Err(Invalid("the body is empty; send a JSON object".into()).into());
    }
    Ok(json::parse(bytes).map_err(|error| Invalid(format!("the body is not acceptable JSON: {error}")))?)
}

/// Adds the rest of a body to `bytes`. It stops, and returns false, as soon as that is known to go past the limit.
pub(crate) async fn read(
    body: &mut impl RequestBody,
    bytes: &mut Vec<u8>,
    limit: usize,
) -> Result<bool, Invalid> {
    while body.size_hint().lower().saturating_add(bytes.len() as u64) <= limit as u64 {
        let Some(piece) = next_piece(body).await? else { return Ok(true) };
        bytes.extend_from_slice(&piece);
    }
    Ok(false)
}

async fn next_piece(body: &mut impl RequestBody) -> Result<Option<Bytes>, Invalid> {
    let frame = body.frame().await.transpose().map_err(|_| Invalid("the body was cut short".into()))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

pub fn json_response(json: impl Into<Body>) -> Response {
    let mut response = Response::new(json.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
