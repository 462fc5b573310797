//! Collects many logs. It takes only what extends a log's last checkpoint, and countersigns that.

use std::fs;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use attrium_model::{Invalid, Problem};
use attrium_system::disk;
use attrium_system::sync::lock;
use attrium_transport::{Error, Token, json_response};
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::post;
use dashmap::DashMap;
use futures_util::StreamExt;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::appender::Appender;
use crate::chain::{Chain, Header};
use crate::folder::{ARCHIVER_KEY, Folder, KEY};
use crate::format::{FORMAT, MAX_RECORD_BYTES, MAX_SEGMENT_BYTES};
use crate::keys::{Checkpoint, PrivateKey, PublicKey};
use crate::metrics;
use crate::shipper::{Manifest, PATH, Receipt, SHIPMENT_TIME};

const MAX_SHIPMENT_BYTES: usize = MAX_SEGMENT_BYTES as usize + 2 * MAX_RECORD_BYTES;
/// How many shipments are taken at once. Each is held in memory until it has been checked.
const AT_ONCE: usize = 8;
const MAX_LOGS: usize = 100_000;
/// How long a shipment waits for its turn, and the archiver for each piece of it.
const WAIT_TIME: Duration = Duration::from_secs(10);

pub struct Archiver {
    root: PathBuf,
    key: PrivateKey,
    /// A file that lists the only keys whose logs are accepted.
    senders: Option<PathBuf>,
    /// The logs, by name. Each is opened when it is first needed.
    logs: DashMap<String, Arc<Mutex<Option<Appender>>>>,
    turns: Semaphore,
    _lock: File,
}

fn refused(cause: impl ToString) -> Error {
    Error::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(StatusCode::SERVICE_UNAVAILABLE, format_args!("the archive failed: {cause}"))
}

impl Archiver {
    /// Opens `archive/` in a state folder.
    pub fn open(state: &Path, senders: Option<PathBuf>) -> Result<Self, Problem> {
        let root = state.join("archive");
        let key_file = state.join("archive-key");
        let lock = fs::create_dir_all(&root)
            .and_then(|()| File::create(key_file.with_extension("lock")))
            .map_err(|error| Problem::in_file(&root, error))?;
        lock.try_lock().map_err(|_| Problem::in_file(&root, "another archiver is using this folder"))?;
        senders.as_deref().map(PublicKey::read_all).transpose()?;
        let published = root.join(ARCHIVER_KEY);
        let key = if key_file.exists() || published.exists() {
            PrivateKey::read(&key_file)?
        } else {
            PrivateKey::create(&key_file, "archiver")?
        };
        Folder(root.clone())
            .put(ARCHIVER_KEY, &format!("{}\n", key.public))
            .map_err(|error| Problem::in_file(&published, error))?;
        metrics::expect_shipments();
        Ok(Self { root, key, senders, logs: DashMap::new(), turns: Semaphore::new(AT_ONCE), _lock: lock })
    }

    pub fn key(&self) -> &PublicKey {
        &self.key.public
    }

    pub fn routes(self, token: Token) -> Router {
        let archiver = Arc::new(self);
        let take = async move |request: Request| {
            token.check(request.headers())?;
            let _turn =
                timeout(WAIT_TIME, archiver.turns.acquire()).await.map_err(|_| failed("it is busy"))?;
            let late = |_| Error::new(StatusCode::REQUEST_TIMEOUT, "the shipment took too long");
            let shipment = timeout(SHIPMENT_TIME, receive(request.into_body())).await.map_err(late)??;
            let outcome = tokio::task::block_in_place(|| archiver.take(&shipment));
            metrics::count_shipment(
                outcome.as_ref().map_or_else(|error| error.status, |(status, _)| *status),
            );
            outcome.map(|(status, receipt)| {
                (status, json_response(serde_json::json!(receipt).to_string())).into_response()
            })
        };
        Router::new().route(PATH, post(take))
    }

    /// Checks and stores a shipment. One that does not begin where the archive ends gets a 409, whose receipt says
    /// where that is.
    fn take(&self, shipment: &[u8]) -> Result<(StatusCode, Receipt), Error> {
        let (first, records) = shipment.split_at(memchr::memchr(b'\n', shipment).map_or(0, |end| end + 1));
        let manifest =
            serde_json::from_slice::<Manifest>(first).ok().filter(|manifest| manifest.format == FORMAT);
        let manifest = manifest
            .ok_or_else(|| Invalid(format!("a shipment must begin with a manifest of format {FORMAT}")))?;
        let key = PublicKey::parse(&manifest.key)?;
        let forbidden = |cause| Error::new(StatusCode::FORBIDDEN, cause);
        let checkpoint = Checkpoint::open(&manifest.checkpoint, &key)
            .ok_or_else(|| forbidden("the sender's key has not signed the checkpoint"))?;
        if let Some(senders) = &self.senders
            && !PublicKey::read_all(senders).map_err(|problem| failed(problem.one_line()))?.contains(&key)
        {
            return Err(forbidden("the sender's key is not in `archiver.senders`"));
        }
        if self.logs.len() >= MAX_LOGS && !self.logs.contains_key(key.name()) {
            return Err(failed(format_args!("the limit of {MAX_LOGS} logs is reached")));
        }
        let slot = self.logs.entry(key.name().into()).or_default().clone();
        let folder = Folder(self.root.join(key.name()));
        let mut log = lock(&slot);
        if log.is_none() && folder.0.exists() {
            *log = Some(Appender::open(folder.clone()).map_err(|problem| failed(problem.one_line()))?.0);
        }
        let receipt =
            |log: &Option<Appender>| Receipt { checkpoint: log.as_ref().map(|log| log.head.note.clone()) };
        match &*log {
            Some(log) if log.key != key => return Err(forbidden("another key has this log's name")),
            Some(known) if known.head.size == manifest.from => {}
            None if !records.is_empty() => {}
            _ => return Ok((StatusCode::CONFLICT, receipt(&log))),
        }

        let extended = extend(log.as_ref().map(|log| log.chain.clone()), records, &key, &checkpoint);
        if let Err(error) = &extended {
            tracing::warn!(log = key.name(), "refused a shipment: {}", error.message);
        }
        let (chain, opens_segment) = extended?;
        let head = Checkpoint {
            note: self
                .key
                .countersign(&checkpoint.note)
                .ok_or_else(|| refused("the checkpoint cannot be countersigned"))?,
            ..checkpoint
        };
        match &mut *log {
            _ if records.is_empty() => {}
            Some(log) => log.append(opens_segment, records, chain, head).map_err(failed)?,
            None => *log = Some(self.begin(folder, key, records, chain, head).map_err(failed)?),
        }
        Ok((StatusCode::OK, receipt(&log)))
    }

    /// Starts a new log in a scratch folder and then renames that, so that the log appears whole.
    fn begin(
        &self,
        folder: Folder,
        key: PublicKey,
        records: &[u8],
        chain: Chain,
        head: Checkpoint,
    ) -> std::io::Result<Appender> {
        let scratch = Folder(self.root.join(format!(".{}", key.name())));
        let first = crate::chain::number(records).map_or(0, |(first, _)| first);
        fs::remove_dir_all(&scratch.0).ok();
        fs::create_dir(&scratch.0)?;
        scratch.put(KEY, &format!("{key}\n"))?;
        scratch.put(ARCHIVER_KEY, &format!("{}\n", self.key.public))?;
        scratch.put_start(&self.key, &key, first)?;
        let empty = Checkpoint { size: first, ..head.clone() };
        let mut log =
            Appender { folder: scratch, key, chain: Chain::default(), head: empty, segment: None, opened: 0 };
        log.append(true, records, chain, head)?;
        fs::rename(&log.folder.0, &folder.0)?;
        disk::sync_folder_of(&folder.0);
        tracing::info!(log = log.key.name(), first, "began to archive a log");
        Ok(Appender { segment: Some((folder.segment(first), records.len() as u64)), folder, ..log })
    }
}

/// The chain after `records`, if they lead from `known` to `checkpoint`, and whether they open a segment.
fn extend(
    known: Option<Chain>,
    records: &[u8],
    key: &PublicKey,
    checkpoint: &Checkpoint,
) -> Result<(Chain, bool), Error> {
    let lines = records.split_inclusive(|byte| *byte == b'\n');
    let header = lines
        .clone()
        .next()
        .and_then(|line| Header::parse(line).ok())
        .map(|header| header.open(key))
        .transpose()
        .map_err(refused)?;
    let opens_segment = header.is_some();
    let diverged = || refused("this does not extend the last checkpoint: the log was changed or put back");
    let mut chain = match (known, header) {
        (Some(known), Some((_, sealed))) if !sealed.fits(&known.tree) => return Err(diverged()),
        (Some(chain), _) | (None, Some((chain, _))) => chain,
        (None, None) => return Err(refused("a log must begin with a whole segment")),
    };
    for line in lines {
        let line = line.strip_suffix(b"\n").filter(|line| line.len() < MAX_RECORD_BYTES);
        line.and_then(|line| chain.take(line).ok()).ok_or_else(diverged)?;
    }
    checkpoint.fits(&chain.tree).then_some((chain, opens_segment)).ok_or_else(diverged)
}

async fn receive(body: Body) -> Result<Vec<u8>, Error> {
    let mut pieces = body.into_data_stream();
    let mut shipment = Vec::new();
    let cut = || Error::new(StatusCode::BAD_REQUEST, "the shipment was cut short");
    while let Some(piece) = timeout(WAIT_TIME, pieces.next()).await.map_err(|_| cut())? {
        shipment.extend_from_slice(&piece.map_err(|_| cut())?);
        if shipment.len() > MAX_SHIPMENT_BYTES {
            return Err(Error::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format_args!("the shipment is over the limit of {} MiB", MAX_SHIPMENT_BYTES >> 20),
            ));
        }
    }
    Ok(shipment)
}
