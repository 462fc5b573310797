//! The other replicas, as the rest of this one sees them. The task in `replica` carries out what is asked here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use attrium_coherence::replica::Barrier;
use attrium_store::ServerId;
use attrium_transport::Error;
use tokio::sync::{mpsc, oneshot};

/// How long a write waits, past the longest lease, for a store that has gone away.
const STORE_OUTAGE_TIME: Duration = Duration::from_secs(10);

pub enum Command {
    /// Answer when no sidecar of any replica lacks what this server has committed by now.
    Barrier(ServerId, oneshot::Sender<()>),
    /// Begin a round soon.
    Wake,
    /// Answer after a round that begins from now on.
    CatchUp(oneshot::Sender<()>),
    /// This replica's own sidecars have passed a barrier.
    Settled(Barrier),
}

#[derive(Clone)]
pub struct Peers {
    commands: mpsc::UnboundedSender<Command>,
    longest_lease_millis: Arc<AtomicU64>,
}

/// A wait for the sidecars of all replicas.
pub struct PeerAck {
    done: oneshot::Receiver<()>,
    limit: Duration,
}

impl PeerAck {
    pub async fn wait(self) -> Result<(), Error> {
        match tokio::time::timeout(self.limit, self.done).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(Error::unavailable(
                "this replica lost the store before it knew that the write holds at all sidecars; send it again",
            )),
        }
    }
}

impl Peers {
    pub fn new(lease: Duration) -> (Self, mpsc::UnboundedReceiver<Command>) {
        let (commands, queue) = mpsc::unbounded_channel();
        let peers = Self { commands, longest_lease_millis: Arc::new((lease.as_millis() as u64).into()) };
        (peers, queue)
    }

    /// Begins a wait that ends when no sidecar of any replica lacks what `server` has committed by now.
    pub fn barrier(&self, server: ServerId) -> PeerAck {
        let (sender, done) = oneshot::channel();
        self.commands.send(Command::Barrier(server, sender)).ok();
        let longest_lease = Duration::from_millis(self.longest_lease_millis.load(Ordering::Relaxed));
        PeerAck { done, limit: 2 * longest_lease + STORE_OUTAGE_TIME }
    }

    /// Has `done` sent after a round that begins from now on.
    pub fn catch_up(&self, done: oneshot::Sender<()>) {
        self.commands.send(Command::CatchUp(done)).ok();
    }

    pub fn wake(&self) {
        self.commands.send(Command::Wake).ok();
    }

    pub fn report_settled(&self, barrier: Barrier) {
        self.commands.send(Command::Settled(barrier)).ok();
    }

    pub fn set_longest_lease(&self, lease: Duration) {
        self.longest_lease_millis.store(lease.as_millis() as u64, Ordering::Relaxed);
    }
}
