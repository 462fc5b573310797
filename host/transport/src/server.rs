//! Accepts connections, and serves HTTP/1.1 and HTTP/2 on them.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderName, Request};
use futures_util::TryFutureExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;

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

/// Serves until `stop` is cancelled, and then until the requests in progress are answered.
pub async fn serve(listener: TcpListener, tls: Option<TlsAcceptor>, router: Router, stop: CancellationToken) {
    let (tasks, room, router) =
        (TaskTracker::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)), router.with_state(()));
    let accept = || async { (room.clone().acquire_owned().await, listener.accept().await) };
    while let Some((seat, accepted)) = stop.run_until_cancelled(accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                // Most likely there are no file descriptors left, and trying at once would only spin.
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        stream.set_nodelay(true).ok();
        let (tls, router, stop) = (tls.clone(), router.clone(), stop.child_token());
        tasks.spawn(async move {
            let _seat = seat;
            let Some(tls) = tls else { return connection(stream, router, stop).await };
            match stop.run_until_cancelled(timeout(OPENING_TIME, tls.accept(stream))).await {
                Some(Ok(Ok(stream))) => connection(stream, router, stop).await,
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

async fn connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    stop: CancellationToken,
) {
    let asked = Arc::new(AtomicBool::new(false));
    let was_asked = asked.clone();
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        asked.store(true, Ordering::Relaxed);
        let id = request.headers().get(REQUEST_ID).cloned();
        router.clone().call(request).map_ok(|mut response| {
            response.headers_mut().extend(id.map(|id| (REQUEST_ID, id)));
            response
        })
    });

    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(MAX_HEADER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE_TIME)
        .max_header_list_size(MAX_HEADER_BYTES as u32);
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
    let silent = async {
        sleep(OPENING_TIME).await;
        if was_asked.load(Ordering::Relaxed) {
            std::future::pending::<()>().await;
        }
    };
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = silent => return,
        () = stop.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.ok();
}
