//! Accepts connections, and serves HTTP/1.1 and HTTP/2 on them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::http::{Extensions, HeaderName, Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, Either, ready};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::acceptor::Acceptor;
use crate::error::Error;
use crate::socket::Socket;

/// Further connections wait in the system's queue.
const MAX_CONNECTIONS: usize = 10_000;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// How long a TLS handshake may take, and then a connection's first request.
const OPENING_TIME: Duration = Duration::from_secs(10);
/// How long a connection may be idle. It is longer than common clients keep one, so that they close it.
const IDLE_TIME: Duration = Duration::from_secs(120);
/// How long requests in progress get after a stop.
const DRAIN_TIME: Duration = Duration::from_secs(10);

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// The other end of a request's connection. While a copy of this lives, the connection counts
/// toward the limit and a stop waits for it, even after an upgrade.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    _open: Arc<(Option<OwnedSemaphorePermit>, TaskTrackerToken)>,
}

impl Peer {
    /// The peer that [`serve`] attached to a request.
    pub fn of(request: &Extensions) -> Result<Self, Error> {
        request
            .get()
            .cloned()
            .ok_or_else(|| Error::new(StatusCode::INTERNAL_SERVER_ERROR, "the request came by no connection"))
    }
}

/// What answers a server's requests. It is not generic, so that hyper's server is compiled once, in this crate.
pub type Handler = Arc<dyn Fn(Request<Incoming>) -> BoxFuture<'static, Response> + Send + Sync>;

/// Serves until `stop` is cancelled, and then until the requests in progress are answered.
pub fn serve(
    listener: TcpListener,
    tls: Option<Acceptor>,
    answer: Handler,
    stop: CancellationToken,
) -> BoxFuture<'static, ()> {
    Box::pin(accept_all(listener, tls, answer, stop))
}

async fn accept_all(listener: TcpListener, tls: Option<Acceptor>, answer: Handler, stop: CancellationToken) {
    let tasks = TaskTracker::new();
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let accept = || async { (room.clone().acquire_owned().await, listener.accept().await) };
    while let Some((seat, accepted)) = stop.run_until_cancelled(accept()).await {
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                // Most likely there are no file descriptors left, and trying at once would only spin.
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        tune(&stream).ok();
        let stream = Socket::accepted(stream);
        let peer = Peer { address: address.ip().to_canonical(), _open: Arc::new((seat.ok(), tasks.token())) };
        let tls = tls.as_ref().map(Acceptor::current);
        let answer = answer.clone();
        let stop = stop.child_token();
        tokio::spawn(async move {
            let Some(tls) = tls else { return connection(stream, peer, answer, stop).await };
            match stop.run_until_cancelled(timeout(OPENING_TIME, tls.accept(stream))).await {
                Some(Ok(Ok(stream))) => connection(stream, peer, answer, stop).await,
                Some(Ok(Err(error))) => tracing::debug!("a TLS handshake failed: {error}"),
                _ => {}
            }
        });
    }
    drop(listener);
    tasks.close();
    if timeout(DRAIN_TIME, tasks.wait()).await.is_err() {
        tracing::warn!("closing {} connections that did not finish within {DRAIN_TIME:?}", tasks.len());
    }
}

/// Has the system end a connection whose client has vanished, or has stopped reading.
fn tune(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = socket2::SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(IDLE_TIME))?;
    socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(IDLE_TIME / 2))
}

async fn connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Peer,
    answer: Handler,
    stop: CancellationToken,
) {
    // When the latest request came, in seconds from `began` and rounded up. It is 0 before the first.
    let asked = Arc::new(AtomicU64::new(0));
    let began = Instant::now();
    let last_asked = asked.clone();
    let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        asked.store(began.elapsed().as_secs() + 1, Ordering::Relaxed);
        let id = request.headers().get(REQUEST_ID).cloned();
        let has_body = !request.body().is_end_stream();
        let is_post = request.method() == Method::POST;
        request.extensions_mut().insert(peer.clone());
        // hyper's own limit only stops a head that is still incomplete when its buffer is full.
        let bytes: usize =
            request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        let answered = if bytes > MAX_HEADER_BYTES {
            let message = format_args!("the headers are over the limit of {} KiB", MAX_HEADER_BYTES >> 10);
            Either::Left(ready(
                Error::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message).into_response(),
            ))
        } else {
            Either::Right(answer(request))
        };
        async move {
            let mut response = answered.await;
            if let Some(id) = id {
                response.headers_mut().entry(REQUEST_ID).or_insert(id);
            }
            // hyper closes a connection whose body was dropped before it had all come. It needs a turn to notice that,
            // or the response lacks `Connection: close`, and the client sends its next request to a closed socket.
            let is_body_used = is_post && response.status().is_success();
            if has_body && !is_body_used {
                tokio::task::yield_now().await;
            }
            Ok::<_, Infallible>(response)
        }
    });

    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(MAX_HEADER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE_TIME)
        .max_header_list_size(MAX_HEADER_BYTES as u32);
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
    let last_asked = || Duration::from_secs(last_asked.load(Ordering::Relaxed));
    let idle = async {
        sleep(OPENING_TIME).await;
        while !last_asked().is_zero() && began.elapsed() < last_asked() + IDLE_TIME {
            sleep_until(began + last_asked() + IDLE_TIME).await;
        }
    };
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = idle => if last_asked().is_zero() { return },
        () = stop.cancelled() => {}
    }
    // Requests in progress go on, however long they take.
    connection.as_mut().graceful_shutdown();
    connection.await.ok();
}
