//! The ceiling: an axum handler that parses the request and decides nothing.

use axum::routing::post;
use axum::serve::ListenerExt;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Map, Value};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Deserialize)]
#[expect(dead_code)]
struct Request {
    subject: Party,
    action: Action,
    resource: Party,
    context: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[expect(dead_code)]
struct Party {
    r#type: String,
    id: String,
    properties: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[expect(dead_code)]
struct Action {
    name: String,
    properties: Option<Map<String, Value>>,
}

#[tokio::main]
pub async fn serve() {
    let handler = async |Json(request): Json<Request>| {
        std::hint::black_box(request);
        ([("content-type", "application/json")], r#"{"decision":true}"#)
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("listening on http://{}", listener.local_addr().unwrap());
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    axum::serve(listener, Router::new().route("/access/v1/evaluation", post(handler)).into_make_service())
        .await
        .unwrap();
}
