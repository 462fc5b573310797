//! Bodies and WebSockets on their way through: a piece at a time, and only while permitted.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use attrium_transport::{Error, Peer};
use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};

use crate::gate::basis::Basis;

/// A body that is still on its way after this long is a stream.
const GRACE: Duration = Duration::from_millis(250);
/// A response that says it is no longer than this is no stream, however slow.
const SMALL_BYTES: u64 = 16 << 10;
/// What a client must send of its body within each time-out.
const MIN_PROGRESS_BYTES: usize = 1 << 10;

/// Who an upload waits for.
#[derive(Clone)]
pub enum Upload {
    Client,
    Upstream,
    Failed(Error),
}

/// Passes a request's body on. `patience` is `None` for a call that may be silent for long.
pub fn upload(mut source: Body, basis: Basis, patience: Option<Duration>) -> (Body, watch::Receiver<Upload>) {
    let (sink, body) = channel();
    let (state, progress) = watch::channel(Upload::Client);
    tokio::spawn(async move {
        let pump = async {
            let mut waited = Duration::ZERO;
            let mut bytes = 0;
            loop {
                state.send_replace(Upload::Client);
                let began = Instant::now();
                let left = patience.map_or(Duration::MAX, |limit| limit.saturating_sub(waited));
                let frame = timeout(left, source.frame()).await.map_err(|_| {
                    let message = format_args!(
                        "less than 1 KiB of the body came within {:?}",
                        patience.unwrap_or_default()
                    );
                    Error::new(StatusCode::REQUEST_TIMEOUT, message)
                })?;
                let frame = frame
                    .transpose()
                    .map_err(|_| Error::new(StatusCode::BAD_REQUEST, "the body was cut short"))?;
                state.send_replace(Upload::Upstream);
                // Trailers are dropped. They come after the decision, so they could say what no header may.
                let Some(data) = frame.and_then(|frame| frame.into_data().ok()) else {
                    sink.send(None).await.ok();
                    return Ok(());
                };
                waited += began.elapsed();
                bytes += data.len();
                if bytes >= MIN_PROGRESS_BYTES {
                    waited = Duration::ZERO;
                    bytes = 0;
                }
                sink.send(Some(Frame::data(data))).await.ok();
            }
        };
        let ended = tokio::select! {
            biased;
            () = sink.closed() => return,
            ended = basis.during(GRACE, pump) => ended,
        };
        if let Err(error) = ended.unwrap_or_else(|refusal| Err(refusal.error())) {
            state.send_replace(Upload::Failed(error));
        }
    });
    (body, progress)
}

/// Passes a response's body on. One that `is_stream` by its type is watched from the start.
pub fn download(mut source: Incoming, basis: Basis, patience: Duration, is_stream: bool) -> Body {
    if source.is_end_stream()
        || (!is_stream && source.size_hint().exact().is_some_and(|length| length <= SMALL_BYTES))
    {
        return Body::new(source);
    }
    let (sink, body) = channel();
    tokio::spawn(async move {
        let pump = async {
            while let Ok(frame) = source.frame().await.transpose() {
                let is_last = frame.is_none();
                if sink.send_timeout(frame, patience).await.is_err() || is_last {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            () = sink.closed() => {}
            _ = basis.during(if is_stream { Duration::ZERO } else { GRACE }, pump) => {}
        }
    });
    body
}

/// Joins two connections that have become a WebSocket.
pub fn tunnel(client: OnUpgrade, upstream: OnUpgrade, basis: Basis, peer: Peer) {
    tokio::spawn(async move {
        let _still_connected = peer;
        if let Ok((client, upstream)) = tokio::try_join!(client, upstream) {
            let mut client = TokioIo::new(client);
            let mut upstream = TokioIo::new(upstream);
            basis
                .during(Duration::ZERO, tokio::io::copy_bidirectional(&mut client, &mut upstream))
                .await
                .ok();
        }
    });
}

/// Makes a body that is fed through a channel, in which `None` is the end. If the sender is dropped before that, the
/// body gives an error, so that one which was cut short never passes for whole.
fn channel() -> (mpsc::Sender<Option<Frame<Bytes>>>, Body) {
    let (sink, frames) = mpsc::channel(1);
    (sink, Body::new(Received { frames, ended: false }))
}

struct Received {
    frames: mpsc::Receiver<Option<Frame<Bytes>>>,
    ended: bool,
}

impl HttpBody for Received {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.ended {
            return Poll::Ready(None);
        }
        self.frames.poll_recv(context).map(|received| {
            self.ended = matches!(received, Some(None));
            received.ok_or_else(|| io::ErrorKind::UnexpectedEof.into()).transpose()
        })
    }
}
