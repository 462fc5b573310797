use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, FromRequestParts, Request, State, WebSocketUpgrade};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

/// A service that describes each request back. The last segment of a path can ask for more:
/// `socket` echoes, `events` ticks, `mirror` streams the body back, `zeros?N` sends N MiB, `cut`
/// breaks off, and `hold` answers only after [`Self::release`].
pub struct Upstream {
    pub url: String,
    shared: Arc<Shared>,
    runtime: Option<Runtime>,
}

#[derive(Default)]
struct Shared {
    seen: Mutex<Vec<Value>>,
    documents: Mutex<HashMap<String, Vec<u8>>>,
    released: tokio_util::sync::CancellationToken,
}

impl Upstream {
    pub fn start() -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let shared = Arc::<Shared>::default();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let router = axum::Router::new().fallback(answer).with_state(shared.clone());
        runtime.spawn(
            axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).into_future(),
        );
        Self { url, shared, runtime: Some(runtime) }
    }

    /// Takes the descriptions of the requests so far.
    pub fn seen(&self) -> Vec<Value> {
        std::mem::take(&mut self.shared.seen.lock().unwrap())
    }

    /// Answers a path with a document from now on.
    pub fn publish(&self, path: &str, document: impl ToString) {
        self.publish_bytes(path, document.to_string().into());
    }

    pub fn publish_bytes(&self, path: &str, document: Vec<u8>) {
        self.shared.documents.lock().unwrap().insert(path.into(), document);
    }

    pub fn release(&self) {
        self.shared.released.cancel();
    }

    pub fn stop(&mut self) {
        self.runtime = None;
    }
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
) -> Response {
    let (mut head, body) = request.into_parts();
    let values = |name| {
        let all = head.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        all.collect::<Vec<_>>().join("\n")
    };
    let headers: BTreeMap<_, _> = head.headers.keys().map(|name| (name.as_str(), values(name))).collect();
    let mut seen = json!({"method": head.method.as_str(), "target": head.uri.to_string(), "headers": headers, "port": peer.port()});
    shared.seen.lock().unwrap().push(seen.clone());
    if let Some(document) = shared.documents.lock().unwrap().get(head.uri.path()) {
        return document.clone().into_response();
    }

    let tick = async |number: u32| {
        tokio::time::sleep(Duration::from_millis(50)).await;
        if number == u32::MAX { Err(std::io::Error::other("cut")) } else { Ok(format!("data: {number}\n\n")) }
    };
    match head.uri.path().rsplit('/').next().unwrap() {
        "socket" => match WebSocketUpgrade::from_request_parts(&mut head, &()).await {
            Ok(upgrade) => upgrade.on_upgrade(async |socket| {
                let (sink, messages) = socket.split();
                messages.forward(sink).await.ok();
            }),
            Err(_) => StatusCode::UPGRADE_REQUIRED.into_response(),
        },
        "events" => {
            ([(header::CONTENT_TYPE, "text/event-stream")], Body::from_stream(stream::iter(0..).then(tick)))
                .into_response()
        }
        "cut" => Response::new(Body::from_stream(stream::iter([0, u32::MAX]).then(tick))),
        "mirror" => Response::new(body),
        "zeros" => {
            let pieces = stream::repeat(Bytes::from(vec![0; 64 << 10]))
                .take(head.uri.query().unwrap().parse::<usize>().unwrap() * 16);
            Response::new(Body::from_stream(pieces.map(Ok::<_, std::io::Error>)))
        }
        last => {
            if last == "hold" {
                shared.released.cancelled().await;
            }
            let count = async |sum, piece: Result<Bytes, _>| sum + piece.map_or(0, |piece| piece.len());
            seen["length"] = body.into_data_stream().fold(0, count).await.into();
            axum::Json(seen).into_response()
        }
    }
}
