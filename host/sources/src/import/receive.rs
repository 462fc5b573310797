//! Takes in an import's file.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use attrium_authority::errors::no_room;
use attrium_store::Scratch;
use attrium_transport::Error;
use axum::body::Body;
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::time::timeout;

const MAX_IMPORT_BYTES: u64 = 64 << 30;
/// How long the sender may keep the authority waiting for a piece.
const SILENCE_TIME: Duration = Duration::from_secs(60);

/// Saves a request's body in a temporary file.
pub async fn receive(body: Body, folder: &Path) -> Result<tempfile::NamedTempFile, Error> {
    let mut file = tempfile::Builder::new().prefix(Scratch::PREFIX).tempfile_in(folder).map_err(no_room)?;
    let mut pieces = body.into_data_stream();
    let mut bytes = 0;
    let slow = |_| {
        Error::new(
            StatusCode::REQUEST_TIMEOUT,
            format_args!("nothing of the import came for {SILENCE_TIME:?}"),
        )
    };
    while let Some(piece) = timeout(SILENCE_TIME, pieces.next()).await.map_err(slow)? {
        let piece = piece.map_err(|_| Error::new(StatusCode::BAD_REQUEST, "the import was cut short"))?;
        bytes += piece.len() as u64;
        if bytes > MAX_IMPORT_BYTES {
            return Err(Error::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format_args!("the import is over the limit of {} GiB", MAX_IMPORT_BYTES >> 30),
            ));
        }
        tokio::task::block_in_place(|| file.write_all(&piece)).map_err(no_room)?;
    }
    Ok(file)
}
