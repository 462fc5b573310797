//! Answers `sync`: waits until all that the database had committed before the call is in force at every sidecar.
//!
//! It works at any replica, since it looks for its marker in the store. Callers who come together share one marker.

use std::sync::Arc;
use std::time::Duration;

use attrium_system::clock;
use attrium_transport::Error;
use tokio::sync::{mpsc, oneshot};

use super::error::SourceError;
use super::markers::Marker;
use super::progress::Progress;
use super::registration::provenance;
use super::source::Source;

/// How long a call may wait.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// How long it waits for a source that this authority knows to be in trouble.
const TROUBLE_TIME: Duration = Duration::from_secs(3);
/// The shortest and the longest pause between looks at what another replica has stored.
const POLL_INTERVALS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];
/// How often a call that still waits checks that the server has not changed.
const RESEND_INTERVAL: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 4096;

type Reply = oneshot::Sender<Result<(), Error>>;

#[derive(Clone)]
pub struct SyncQueue(mpsc::Sender<Reply>);

impl SyncQueue {
    /// Returns the queue, and the task that answers it.
    pub fn new(source: Arc<Source>) -> (Self, impl Future<Output = ()>) {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        (Self(sender), answer_all(source, receiver))
    }

    pub async fn sync(&self, source: &Source) -> Result<(), Error> {
        let (reply, answer) = oneshot::channel();
        let busy =
            |_| Error::unavailable(format_args!("the limit of {MAX_WAITING} waiting calls is reached"));
        self.0.try_send(reply).map_err(busy)?;
        match tokio::time::timeout(TIME_LIMIT, answer).await {
            Ok(Ok(outcome)) => outcome,
            _ if source.progress().await.is_ok_and(|progress| progress.resume.is_none()) => {
                Err(failure(source, "its snapshot is not whole yet"))
            }
            _ => Err(failure(
                source,
                format_args!("it has not caught up within {} seconds", TIME_LIMIT.as_secs()),
            )),
        }
    }
}

fn failure(source: &Source, cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format_args!("the source `{}` is not in force: {cause}", source.name()))
}

async fn answer_all(source: Arc<Source>, mut queue: mpsc::Receiver<Reply>) {
    let mut callers = Vec::new();
    while queue.recv_many(&mut callers, MAX_WAITING).await > 0 {
        let outcome = catch_up(&source, &callers).await.map_err(|cause| failure(&source, cause));
        for caller in callers.drain(..) {
            caller.send(outcome.clone()).ok();
        }
    }
}

fn has_passed(progress: &Progress, marker: &Marker) -> bool {
    let has_marker =
        progress.resume.as_ref().is_some_and(|at| at.server == marker.server && at.marker >= marker.position);
    has_marker && progress.is_fresh(clock::unix_millis())
}

async fn catch_up(source: &Source, callers: &[Reply]) -> Result<(), SourceError> {
    let began = clock::now();
    let [shortest, longest] = POLL_INTERVALS;
    let mut marker = source.send_marker().await?;
    let mut checked = marker.sent;
    loop {
        let stored = source.stored_marker.notified();
        if has_passed(&source.progress().await?, &marker) {
            break;
        }
        let waited = clock::now().saturating_sub(began);
        let trouble = source.trouble().filter(|_| waited > TROUBLE_TIME);
        if trouble.is_some() || callers.iter().all(Reply::is_closed) {
            return Err(Error::unavailable(trouble.unwrap_or_default()).into());
        }
        if clock::now() > checked + RESEND_INTERVAL {
            let later = source.send_marker().await?;
            checked = later.sent;
            if later.server != marker.server {
                marker = later;
            }
        }
        tokio::time::timeout((waited / 4).clamp(shortest, longest), stored).await.ok();
    }
    // An empty commit follows the one that stored the marker, and so waits for all that that told the sidecars.
    Ok(source.authority.begin().await?.publish_unit(provenance(source.name())).await?.wait().await?)
}
