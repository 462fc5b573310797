//! The queue of callers' requests. Its task commits those that wait together, so that they share one sync of the disk.

use std::collections::VecDeque;

use attrium_store::ServerId;
use attrium_transport::Error;
use tokio::sync::{mpsc, oneshot};

use super::pipeline::Pipeline;
use super::request::{Done, Request};
use super::unanswered::Listing;
use crate::errors::stopping;

/// How many writes one commit takes, unless they are all one request's. As many requests may wait for it.
const MAX_GROUP: usize = 256;

/// A request whose group has been committed.
struct Committed {
    /// What it wrote, or why it was refused.
    outcome: Result<Done, Error>,
    /// Whether its notices may be about holders of grants, which are not among its own keys.
    may_change_grants: bool,
    server: ServerId,
    _listing: Listing,
}

/// Takes a committed request, or the error with which its whole group failed.
type Reply = oneshot::Sender<Result<Committed, Error>>;

#[derive(Clone)]
pub struct WriteQueue {
    sender: mpsc::Sender<(Request, Reply)>,
    pipeline: Pipeline,
}

impl WriteQueue {
    pub fn start(pipeline: Pipeline) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_GROUP);
        tokio::spawn(run(pipeline.clone(), receiver));
        Self { sender, pipeline }
    }

    /// Makes a request, and waits for the sidecars that hold its entities, even if it is refused or changes nothing.
    /// Dropping the call before its turn has come drops the request.
    pub async fn make(&self, request: Request) -> Result<Done, Error> {
        let keys = Vec::from_iter(request.keys().cloned());
        let (reply, published) = oneshot::channel();
        self.sender.send((request, reply)).await.map_err(|_| stopping())?;
        let committed = published.await.map_err(|_| stopping())??;
        let only = (!committed.may_change_grants).then_some(&keys[..]);
        self.pipeline.wait_for_entities(only, committed.server).await?;
        committed.outcome
    }
}

/// Large requests and small ones take turns, so that a revocation waits for one large transaction at most.
async fn run(pipeline: Pipeline, mut receiver: mpsc::Receiver<(Request, Reply)>) {
    let mut small = VecDeque::new();
    let mut large = VecDeque::new();
    let mut is_large_next = false;
    loop {
        let mut next = if small.is_empty() && large.is_empty() {
            receiver.recv().await
        } else {
            receiver.try_recv().ok()
        };
        if next.is_none() && small.is_empty() && large.is_empty() {
            return;
        }
        while let Some((request, reply)) = next {
            let queue = if request.keys().len() > MAX_GROUP { &mut large } else { &mut small };
            queue.push_back((request, reply));
            next = if small.len() < MAX_GROUP { receiver.try_recv().ok() } else { None };
        }
        let takes_large = small.is_empty() || (is_large_next && !large.is_empty());
        is_large_next = !takes_large;
        answer(&pipeline, take_group(if takes_large { &mut large } else { &mut small })).await;
    }
}

async fn answer(pipeline: &Pipeline, group: Vec<(Request, Reply)>) {
    let (requests, replies): (Vec<Request>, Vec<Reply>) = group.into_iter().unzip();
    let results = match publish(pipeline, requests, &replies).await {
        Ok(committed) => Vec::from_iter(committed.into_iter().map(Ok)),
        Err(error) => Vec::from_iter(replies.iter().map(|_| Err(error.clone()))),
    };
    for (reply, result) in replies.into_iter().zip(results) {
        // The caller may have hung up.
        reply.send(result).ok();
    }
}

/// Takes at least one request, and as many more as fit in a commit.
fn take_group(waiting: &mut VecDeque<(Request, Reply)>) -> Vec<(Request, Reply)> {
    let mut group = Vec::new();
    let mut writes = 0;
    while let Some((request, reply)) =
        waiting.pop_front_if(|(request, _)| group.is_empty() || writes + request.keys().len() <= MAX_GROUP)
    {
        writes += request.keys().len();
        group.push((request, reply));
    }
    group
}

/// A caller who has given up may have made another write since, at any replica, and this one must not come after
/// that. From when the store is locked no other write can be acknowledged, so that is the time to look.
async fn publish(
    pipeline: &Pipeline,
    requests: Vec<Request>,
    replies: &[Reply],
) -> Result<Vec<Committed>, Error> {
    let gone = || Error::unavailable("the caller has gone");
    let mut commit = pipeline.begin().await?;
    let server = commit.transaction().server();
    if requests.len() > 1 {
        // If the group's entities are too large to load at once, each request loads its own.
        commit.try_preload(&Vec::from_iter(requests.iter().flat_map(Request::keys))).await?;
    }
    let mut committed = Vec::new();
    for (request, reply) in requests.into_iter().zip(replies) {
        let may_change_grants = request.may_change_grants(&mut commit).await?;
        let outcome = if reply.is_closed() { Err(gone()) } else { request.make(&mut commit).await? };
        committed.push(Committed {
            outcome,
            may_change_grants,
            server,
            _listing: commit.list_as_unanswered(),
        });
    }
    commit.flush().await?;
    if replies.iter().all(Reply::is_closed) {
        return Err(gone());
    }
    commit.publish().await?;
    Ok(committed)
}
