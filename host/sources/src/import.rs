//! Imports: many entities in one commit, in memory that does not grow with their number.

use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use attrium_authority::errors::{no_room, store_failed};
use attrium_authority::{Authority, Commit, check_change, with_consents};
use attrium_coherence::Catalog;
use attrium_model::{Invalid, Location, PARENTS, Problem};
use attrium_store::Transaction;
use attrium_system::DataFile;
use attrium_transport::Error;
use axum::body::Body;
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::time::timeout;

use crate::files::chunks::Chunks;
use crate::files::entry::{Defaults, Entry};
use crate::scim::memberships::kept_parents;

const MAX_IMPORT_BYTES: u64 = 64 << 30;
/// How long the sender may keep the authority waiting for a piece.
const SILENCE_TIME: Duration = Duration::from_secs(60);
/// What messages call the imported file.
const FILE_NAME: &str = "import";

/// What an import does to an entity that is already stored.
#[derive(Clone, Copy, PartialEq)]
pub enum ImportMode {
    Replace,
    /// The entity keeps the attributes that its entry does not name.
    Merge,
}

/// A fault in the imported file. It is sent as JSON to a client that accepts [`Self::MEDIA_TYPE`].
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct ImportRefusal {
    pub status: u16,
    pub detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<u64>,
}

impl ImportRefusal {
    pub const MEDIA_TYPE: &str = "application/problem+json";

    /// The fault as a problem with a file of the given name.
    pub fn in_file(&self, name: &Path) -> Problem {
        Problem::located(Location { path: name.into(), line: self.line, column: self.column }, &self.detail)
    }

    /// The same fault in the usual form of an error, as a line of text.
    pub(crate) fn into_error(self) -> Error {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_REQUEST);
        Error::new(status, self.in_file(Path::new(FILE_NAME)))
    }
}

pub enum ImportError {
    File(ImportRefusal),
    Other(Error),
}

impl ImportError {
    fn on_line(line: u64, error: impl Into<Error>) -> Self {
        let Error { status, message } = error.into();
        Self::File(ImportRefusal { status: status.as_u16(), detail: message, line: Some(line), column: None })
    }
}

impl From<Error> for ImportError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Problem> for ImportError {
    fn from(problem: Problem) -> Self {
        Self::File(ImportRefusal {
            status: StatusCode::BAD_REQUEST.as_u16(),
            detail: problem.detail(),
            line: problem.location().and_then(|location| location.line),
            column: problem.location().and_then(|location| location.column),
        })
    }
}

/// Writes all the entities in `body` or none, and returns how many. Other writes wait only once all of it has come.
pub async fn import(authority: &Authority, body: Body, mode: ImportMode) -> Result<u64, ImportError> {
    let received = receive(body, authority.store().folder()).await?;
    let path = received.path().to_owned();
    let open = move || DataFile::named(&path, Path::new(FILE_NAME), None);
    let file = tokio::task::spawn_blocking(open).await.map_err(no_room)??;
    let chunks = Chunks::start(file, Defaults::default());

    let mut commit = authority.begin().await?;
    let count = write_chunks(&mut commit, authority.rules(), chunks, mode).await;
    commit.finish(count).await
}

async fn write_chunks(
    commit: &mut Commit,
    rules: &Catalog,
    mut chunks: Chunks,
    mode: ImportMode,
) -> Result<u64, ImportError> {
    // Even an import of nothing takes a version, so that the store no longer counts as new, and is not seeded.
    commit.import(&[]).await?.ok();
    let mut count = 0;
    while let Some(mut entries) = chunks.next(commit.transaction()).await? {
        prepare(commit.transaction(), rules, &mut entries, mode).await?;
        let rows: Vec<_> = entries.iter().map(|entry| (&entry.key, entry.attributes.to_json())).collect();
        commit.import(&rows).await?.map_err(|duplicate| chunks.describe_duplicate(&entries, duplicate))?;
        count += rows.len() as u64;
    }
    Ok(count)
}

/// Saves a request's body in a temporary file.
async fn receive(body: Body, folder: &Path) -> Result<tempfile::NamedTempFile, Error> {
    let mut file = tempfile::Builder::new().prefix(".import-").tempfile_in(folder).map_err(no_room)?;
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

/// Merges entries with what is stored, if asked to, and checks them as any write is checked.
async fn prepare(
    transaction: &mut Transaction,
    rules: &Catalog,
    entries: &mut [Entry],
    mode: ImportMode,
) -> Result<(), ImportError> {
    let needs_old_state = |entry: &&Entry| {
        mode == ImportMode::Merge
            || rules
                .layout
                .any_set(entry.key.type_name(), |handling| handling.immutable || handling.consent.is_some())
    };
    let keys: Vec<_> = entries.iter().filter(needs_old_state).map(|entry| &entry.key).collect();
    let stored = transaction.load_all(&keys).await.map_err(store_failed)?;
    let mut stored: HashMap<_, _> =
        stored.into_iter().map(|stored| (stored.entity.key, stored.entity.attributes)).collect();
    for Entry { key, attributes, absent, line } in entries {
        let old = stored.remove(key).unwrap_or_default();
        let invalid = |cause: Invalid| ImportError::on_line(*line, cause);
        if mode == ImportMode::Merge {
            let merged = old.with(absent, attributes).map_err(invalid)?;
            let parents = if merged.get(PARENTS) == old.get(PARENTS) {
                None
            } else {
                kept_parents(transaction, &old, &merged).await?
            };
            *attributes = merged.with(&[], &parents.into_iter().collect()).map_err(invalid)?;
        } else {
            *attributes = with_consents(&old, std::mem::take(attributes)).map_err(invalid)?;
        }
        check_change(rules, key, &old, attributes).map_err(|error| ImportError::on_line(*line, error))?;
    }
    Ok(())
}
