//! Accepts connections, and serves HTTP/1.1 and HTTP/2 on them.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::http::{Extensions, HeaderName, Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, Either, ready};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::acceptor::Acceptor;
use crate::error::Error;
use crate::frames::Stream;
use crate::seats::{Activity, IDLE_TIME, Seat, Seats};
use crate::socket::Socket;

const MAX_HEADER_BYTES: usize = 64 << 10;
/// The most that the system holds of what it has yet to send. What is queued there can no longer be overtaken.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 256 << 10;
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
    /// The peer that has been attached to a request.
    pub fn of(request: &Extensions) -> Result<Self, Error> {
        request
            .get()
            .cloned()
            .ok_or_else(|| Error::new(StatusCode::INTERNAL_SERVER_ERROR, "the request came by no connection"))
    }
}

/// What answers a server's requests. It is not generic, so that hyper's server is compiled once, in this crate.
pub type Handler = Arc<dyn Fn(Request<Incoming>, &Peer) -> BoxFuture<'static, Response> + Send + Sync>;

/// Where a server listens.
pub struct Sockets {
    pub tcp: TcpListener,
    pub tls: Option<Acceptor>,
    /// Its connections have no TLS, and count as coming from loopback.
    #[cfg(unix)]
    pub unix: Option<tokio::net::UnixListener>,
    /// How many connections may be open. Past that, idle ones give way, and others wait in the system's queue.
    pub max_connections: usize,
}

/// A connection that has just been accepted.
enum Accepted {
    Tcp(TcpStream, IpAddr),
    Local(Box<dyn Stream>),
}

impl Sockets {
    async fn accept(&self) -> io::Result<Accepted> {
        let local = async {
            #[cfg(unix)]
            if let Some(unix) = &self.unix {
                return Ok(Accepted::Local(Box::new(unix.accept().await?.0)));
            }
            std::future::pending().await
        };
        tokio::select! {
            accepted = self.tcp.accept() => accepted.map(|(stream, from)| Accepted::Tcp(stream, from.ip().to_canonical())),
            accepted = local => accepted,
        }
    }
}

/// Serves until `stop` is cancelled, and then until the requests in progress are answered.
pub fn serve(sockets: Sockets, answer: Handler, stop: CancellationToken) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let tasks = TaskTracker::new();
        let seats = Seats::new(sockets.max_connections);
        tokio::select! {
            never = accept_all(&sockets, &seats, &answer, &tasks) => match never {},
            never = seats.watch() => match never {},
            () = stop.cancelled() => {}
        }
        drop(sockets);
        seats.close_all();
        tasks.close();
        if timeout(DRAIN_TIME, tasks.wait()).await.is_err() {
            tracing::warn!("closing {} connections that did not finish within {DRAIN_TIME:?}", tasks.len());
        }
    })
}

async fn accept_all(
    sockets: &Sockets,
    seats: &Arc<Seats>,
    answer: &Handler,
    tasks: &TaskTracker,
) -> Infallible {
    loop {
        let accepted = match sockets.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                // Most likely there are no file descriptors left, and trying at once would only spin.
                tracing::warn!("cannot accept a connection: {error}");
                seats.evict_some();
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let open = Arc::new((seats.make_room().await, tasks.token()));
        let seat = seats.seat();
        match accepted {
            Accepted::Tcp(stream, address) => {
                tune(&stream).ok();
                let stream = Socket::accepted(stream, seat.activity.clone());
                let peer = Peer { address, _open: open };
                match sockets.tls.as_ref().map(Acceptor::current) {
                    Some(tls) => tokio::spawn(with_tls(tls.accept(stream), seat, peer, answer.clone())),
                    None => tokio::spawn(connection(Box::new(stream), seat, peer, answer.clone())),
                };
            }
            Accepted::Local(stream) => {
                let stream = Socket::accepted(stream, seat.activity.clone());
                let peer = Peer { address: Ipv4Addr::LOCALHOST.into(), _open: open };
                tokio::spawn(connection(Box::new(stream), seat, peer, answer.clone()));
            }
        }
    }
}

async fn with_tls(
    handshake: tokio_rustls::Accept<Socket<TcpStream>>,
    seat: Seat,
    peer: Peer,
    answer: Handler,
) {
    let mut handshake = pin!(handshake);
    match until_closed(&seat.activity, |context| handshake.as_mut().poll(context)).await {
        Some(Ok(stream)) => connection(Box::new(stream), seat, peer, answer).await,
        Some(Err(error)) => tracing::debug!("a TLS handshake failed: {error}"),
        None => {}
    }
}

/// Does a connection's work, or gives `None` once the connection must close.
async fn until_closed<T>(
    activity: &Activity,
    mut poll_work: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Option<T> {
    // A task keeps its waker, so that is given once and not at every request.
    poll_fn(|context| {
        activity.wake_on_close(context.waker());
        Poll::Ready(())
    })
    .await;
    poll_fn(|context| match poll_work(context) {
        Poll::Pending if activity.must_close() => Poll::Ready(None),
        polled => polled.map(Some),
    })
    .await
}

/// Has the system end a connection whose client has vanished, or has stopped reading.
fn tune(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = socket2::SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(IDLE_TIME))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(IDLE_TIME / 2))
}

/// Every kind of stream is boxed, so that hyper's server is compiled for one.
async fn connection(stream: Box<dyn Stream>, seat: Seat, peer: Peer, answer: Handler) {
    let activity = seat.activity.clone();
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        seat.note_request();
        let id = request.headers().get(REQUEST_ID).cloned();
        let has_body = !request.body().is_end_stream();
        let is_post = request.method() == Method::POST;
        // hyper's own limit only stops a head that is still incomplete when its buffer is full.
        let bytes: usize =
            request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        let answered = if bytes > MAX_HEADER_BYTES {
            let message = format_args!("the headers are over the limit of {} KiB", MAX_HEADER_BYTES >> 10);
            Either::Left(ready(
                Error::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message).into_response(),
            ))
        } else {
            Either::Right(answer(request, &peer))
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
    builder.http1().max_buf_size(MAX_HEADER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE_TIME)
        .max_header_list_size(MAX_HEADER_BYTES as u32);
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
    let ended = until_closed(&activity, |context| connection.as_mut().poll(context).map(drop)).await;
    if ended.is_some() || !activity.has_asked() {
        return;
    }
    // Requests in progress go on, however long they take.
    connection.as_mut().graceful_shutdown();
    connection.await.ok();
}
