//! Messages on a byte stream. Each frame is three bytes of length, big-endian, and then a message.

use std::io;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use attrium_coherence::{Down, Frame, Protocol, Up};
use attrium_system::sync::lock;
use futures_util::{SinkExt, StreamExt};
use prometheus::{IntCounterVec, register_int_counter_vec};
use tokio::io::{AsyncRead, AsyncWrite, ReadHalf, WriteHalf};
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_util::bytes::Bytes;
use tokio_util::codec::{FramedRead, FramedWrite, LengthDelimitedCodec};

use crate::send_queue::{Entry, SendQueue};

const LENGTH_BYTES: usize = 3;
/// The limit on a sidecar's frames in `attrium-sync/1`.
const MAX_FIRST_UP_BYTES: usize = 16 << 10;
/// A peer is cut off if it leaves this much unread, apart from one unit. A unit is queued all at once, however large.
const MAX_QUEUED_BYTES: usize = 64 << 20;

#[expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]
static BYTES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Bytes of frames between sidecars and authorities, without TCP's and TLS's own.";
    register_int_counter_vec!("attrium_sync_bytes_total", help, &["direction", "message"]).expect("unique")
});

/// A connection: TCP, TLS, or a pipe in memory.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// Whether one end of a connection counts its bytes in the metrics, and limits how many may wait unsent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Metering {
    On,
    /// For the authority's end of a connection within one process. The sidecar's end counts the bytes, and to cut
    /// that sidecar off would make a write wait out its long lease.
    Off,
}

/// Splits a connection into what comes in and what goes out.
pub fn frames<In: Frame, Out: Frame>(
    stream: Box<dyn Stream>,
    metering: Metering,
) -> (Inbox<In>, Outbox<Out>) {
    let metered = metering == Metering::On;
    let codec = |limit| {
        LengthDelimitedCodec::builder().length_field_length(LENGTH_BYTES).max_frame_length(limit).new_codec()
    };
    let (reader, writer) = tokio::io::split(stream);
    let queue = Arc::<SendQueue>::default();
    let writer = tokio::spawn(write(FramedWrite::new(writer, codec(Out::MAX_BYTES)), queue.clone()));
    let inbox =
        Inbox { frames: FramedRead::new(reader, codec(In::MAX_BYTES)), metered, message: PhantomData };
    (inbox, Outbox { queue, units: Mutex::default(), writer, metered, message: PhantomData })
}

/// The receiving half of a connection.
pub struct Inbox<M> {
    frames: FramedRead<ReadHalf<Box<dyn Stream>>, LengthDelimitedCodec>,
    metered: bool,
    message: PhantomData<M>,
}

impl<M: Frame> Inbox<M> {
    /// The next message. It is safe to cancel.
    pub async fn receive(&mut self) -> io::Result<M> {
        let closed = || io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed");
        let frame = self.frames.next().await.ok_or_else(closed)??;
        let message = M::decode(&frame).map_err(io::Error::other)?;
        count(self.metered, &message, frame.len());
        Ok(message)
    }
}

impl Inbox<Up> {
    /// Keeps a peer to the frames that its protocol needs. The first one has no questions for the index.
    pub fn limit_to(&mut self, protocol: Protocol) {
        if protocol == Protocol::V1 {
            self.frames.decoder_mut().set_max_frame_length(MAX_FIRST_UP_BYTES);
        }
    }
}

impl Inbox<Down> {
    /// The first messages of a session: the welcome, and the calendar if that comes ahead of it.
    pub async fn receive_greeting(&mut self) -> io::Result<Vec<Down>> {
        let mut greeting = vec![self.receive().await?];
        if matches!(greeting[..], [Down::Calendar { .. }]) {
            greeting.push(self.receive().await?);
        }
        Ok(greeting)
    }
}

/// The sending half of a connection. It never waits, and sends in order, but that a renewal overtakes answers.
/// Dropping it discards unwritten messages.
pub struct Outbox<M> {
    queue: Arc<SendQueue>,
    units: Mutex<UnitSizes>,
    writer: JoinHandle<io::Result<()>>,
    metered: bool,
    message: PhantomData<M>,
}

/// Measures the units that an outbox is given.
#[derive(Default)]
struct UnitSizes {
    /// How many messages the current unit still lacks, and its bytes so far.
    lacking: usize,
    bytes: usize,
    /// The bytes of the largest unit since the queue was last empty.
    largest: usize,
}

impl UnitSizes {
    /// Counts a message that joins `queued` bytes, and returns how many of those are not held against the peer.
    fn add(&mut self, message: &impl Frame, length: usize, queued: usize) -> usize {
        if queued == 0 {
            self.bytes = 0;
            self.largest = 0;
        }
        if let Some(messages) = message.unit_length() {
            self.lacking = messages;
            self.bytes = 0;
        } else if self.lacking > 0 {
            self.lacking -= 1;
            self.bytes += length;
            self.largest = self.largest.max(self.bytes);
        }
        self.largest
    }
}

impl<M: Frame> Outbox<M> {
    /// Queues a message. After an error the caller must drop the outbox, so that no later message is sent.
    pub fn send(&self, message: &M) -> io::Result<()> {
        let frame = message.encode().map_err(io::Error::other)?;
        let queued = self.queue.bytes();
        if self.metered && queued > MAX_QUEUED_BYTES + lock(&self.units).add(message, frame.len(), queued) {
            return Err(io::Error::other(format!("the peer has left {} MiB unread", MAX_QUEUED_BYTES >> 20)));
        }
        if self.writer.is_finished() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        count(self.metered, message, frame.len());
        let entry = Entry::Frame { bytes: frame.into(), may_be_overtaken: message.may_be_overtaken() };
        if message.is_urgent() {
            self.queue.push_early(entry)
        } else {
            self.queue.push(entry)
        }
        Ok(())
    }

    /// Has `written` notified once all that is queued now has been written.
    pub fn notify_when_written(&self, written: Arc<Notify>) {
        self.queue.push(Entry::Mark(written));
    }

    /// Gives what is queued a moment to be written.
    pub async fn finish(mut self) {
        self.queue.push(Entry::End);
        tokio::time::timeout(Duration::from_secs(1), &mut self.writer).await.ok();
    }
}

impl<M> Drop for Outbox<M> {
    fn drop(&mut self) {
        self.writer.abort();
    }
}

async fn write(
    mut frames: FramedWrite<WriteHalf<Box<dyn Stream>>, LengthDelimitedCodec>,
    queue: Arc<SendQueue>,
) -> io::Result<()> {
    loop {
        match queue.pop() {
            Some(Entry::Frame { bytes, .. }) => frames.feed(bytes).await?,
            Some(Entry::Mark(written)) => written.notify_one(),
            Some(Entry::End) => return SinkExt::<Bytes>::close(&mut frames).await,
            None => {
                SinkExt::<Bytes>::flush(&mut frames).await?;
                queue.until_pushed().await;
            }
        }
    }
}

fn count<M: Frame>(metered: bool, message: &M, length: usize) {
    if metered {
        BYTES.with_label_values(&[M::DIRECTION, message.kind()]).inc_by((LENGTH_BYTES + length) as u64);
    }
}

#[cfg(test)]
mod tests {
    use attrium_coherence::Up;

    use super::*;

    /// Queues messages of a MiB each, and returns whether the outbox has taken them all.
    fn takes(outbox: &Outbox<Down>, count: usize) -> bool {
        let message = Down::Owned { type_name: "t".repeat(1 << 20), names: Vec::new() };
        (0..count).all(|_| outbox.send(&message).is_ok())
    }

    #[tokio::test]
    async fn a_grant_overtakes_replies_and_never_a_notice() {
        let (ours, theirs) = tokio::io::duplex(1);
        let (_inbox, outbox) = frames::<Up, Down>(Box::new(ours), Metering::On);
        let (mut inbox, _outbox) = frames::<Down, Up>(Box::new(theirs), Metering::On);
        let reply = |id| Down::Reply { id, version: 1, sets: Vec::new() };
        let notice = Down::Owned { type_name: "t".into(), names: Vec::new() };
        let sent = [reply(1), notice, reply(2), Down::Calendar { millis: 1 }, Down::Grant { millis: 1 }];
        for message in &sent {
            outbox.send(message).unwrap();
        }
        for at in [0, 1, 3, 4, 2] {
            assert_eq!(inbox.receive().await.unwrap(), sent[at]);
        }
    }

    #[tokio::test]
    async fn one_large_unit_cuts_no_peer_off_and_a_second_that_is_unread_does() {
        let (ours, _theirs) = tokio::io::duplex(1);
        let (_inbox, outbox) = frames::<Up, Down>(Box::new(ours), Metering::On);
        outbox.send(&Down::Together { count: 100 }).unwrap();
        assert!(takes(&outbox, 100));
        outbox.send(&Down::Grant { millis: 1 }).unwrap();

        outbox.send(&Down::Together { count: 100 }).unwrap();
        assert!(!takes(&outbox, 100));
    }
}
