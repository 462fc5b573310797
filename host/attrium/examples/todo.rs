//! A todo service that is guarded by the policies of `examples/todo`. From the top of the repository:
//!
//! ```sh
//! cargo run --package attrium --example todo -- examples/todo &
//! curl -X DELETE -H 'x-user: ann' localhost:3000/todos/1      # deleted todo 1
//! curl -X POST -H 'x-user: ann' localhost:3000/resign
//! curl -X DELETE -H 'x-user: ann' localhost:3000/todos/1      # access is denied
//! ```

use attrium::{Attrium, Entity, Request};
use axum::Router;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::{delete, post};
use serde_json::json;

/// The caller. This example believes a header, where a real service would check a session or a token.
struct User(Entity);

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        let id = request.headers.get("x-user").and_then(|header| header.to_str().ok());
        id.map(|id| Self(Entity::new("user", id))).ok_or(StatusCode::UNAUTHORIZED)
    }
}

async fn delete_todo(Path(id): Path<String>) -> String {
    format!("deleted todo {id}\n")
}

/// Takes the caller's roles away. By the time this answers, no request is permitted on the strength of them.
async fn resign(State(attrium): State<Attrium>, User(user): User) -> Result<(), (StatusCode, String)> {
    let written = attrium.patch(&user, json!({"roles": ["viewer"]})).await;
    written.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let project = std::env::args().nth(1).ok_or("give the folder of a project, such as examples/todo")?;
    let attrium = Attrium::open(project).await?;

    let may_delete = attrium.layer(|(User(user), Path(id)): (User, Path<String>)| {
        Request::new(user, "can_delete_todo", Entity::new("todo", id))
    });
    let service = Router::new()
        .route("/todos/{id}", delete(delete_todo).route_layer(may_delete))
        .route("/resign", post(resign))
        .with_state(attrium.clone());

    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://{}", listener.local_addr()?);
    let interrupted = async {
        tokio::signal::ctrl_c().await.ok();
    };
    axum::serve(listener, service).with_graceful_shutdown(interrupted).await?;
    attrium.close().await;
    Ok(())
}
