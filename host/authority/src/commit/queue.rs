//! The queue for single writes. Its task commits all that is waiting together, so that they share one sync of the disk.

use attrium_transport::Error;
use tokio::sync::{mpsc, oneshot};

use super::edit::{Write, Written};
use super::pipeline::Pipeline;
use super::rules::check_type;
use crate::errors::stopping;

/// How many writes one transaction takes, and how many may wait for it.
const MAX_GROUP: usize = 256;

/// A write's own result: what it wrote, or why it was refused.
type Outcome = Result<Written, Error>;
/// Takes a write's outcome, or the error with which its whole group failed.
type Reply = oneshot::Sender<Result<Outcome, Error>>;

#[derive(Clone)]
pub struct WriteQueue {
    sender: mpsc::Sender<(Write, Reply)>,
    pipeline: Pipeline,
}

impl WriteQueue {
    pub fn start(pipeline: Pipeline) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_GROUP);
        tokio::spawn(run(pipeline.clone(), receiver));
        Self { sender, pipeline }
    }

    /// Makes a write, and waits for the sidecars that hold its entity, even if it is refused.
    pub async fn write(&self, write: Write) -> Result<Written, Error> {
        check_type(&write.key)?;
        let key = write.key.clone();
        let (reply, published) = oneshot::channel();
        self.sender.send((write, reply)).await.map_err(|_| stopping())?;
        let outcome = published.await.map_err(|_| stopping())??;
        self.pipeline.wait_for_entity(&key).await?;
        outcome
    }
}

async fn run(pipeline: Pipeline, mut receiver: mpsc::Receiver<(Write, Reply)>) {
    let mut group = Vec::new();
    while receiver.recv_many(&mut group, MAX_GROUP).await > 0 {
        let (writes, replies): (Vec<Write>, Vec<Reply>) = group.drain(..).unzip();
        let results = match publish(&pipeline, writes).await {
            Ok(outcomes) => outcomes.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); replies.len()],
        };
        for (reply, result) in replies.into_iter().zip(results) {
            // The caller may have hung up.
            reply.send(result).ok();
        }
    }
}

async fn publish(pipeline: &Pipeline, writes: Vec<Write>) -> Result<Vec<Outcome>, Error> {
    let mut commit = pipeline.begin().await?;
    let mut outcomes = Vec::new();
    for write in writes {
        outcomes.push(commit.write_alone(write).await?);
    }
    commit.publish().await?;
    Ok(outcomes)
}
