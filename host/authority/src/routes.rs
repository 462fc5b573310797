//! The entity routes, and the origins' webhook.

use attrium_model::json::Object;
use attrium_model::{Attributes, Entity, EntityKey, Invalid};
use attrium_transport::{Error, Token, json_response, read_json};
use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde_json::{Map, Value, json};

use crate::writer::{etag, not_found, store_failed};
use crate::{Authority, Edit, Precondition, Written, records};

/// `/v1/entities`, `/v1/names` and `/v1/origins`, behind the admin token.
pub fn entity_routes(authority: Authority, token: Token) -> Router {
    let methods = get(entity).put(entity).patch(entity).delete(entity);
    Router::new()
        .route("/v1/entities/{type}/{id}", methods)
        .route("/v1/entities", get(all).post(all))
        .route("/v1/names", get(names))
        .route("/v1/origins/{name}/{id}", post(webhook))
        .with_state((authority, token))
}

type Shared = State<(Authority, Token)>;
type Segments = Result<Path<(String, String)>, PathRejection>;

fn segments(path: Segments) -> Result<(String, String), Invalid> {
    path.map(|path| path.0).map_err(|_| Invalid("the path must be UTF-8, percent-encoded".into()))
}

async fn all(State((authority, token)): Shared, request: Request) -> Result<Response, Error> {
    let (head, body) = request.into_parts();
    token.check(&head.headers)?;
    let query: Vec<_> = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).collect();
    let query: Vec<_> = query.iter().map(|(name, value)| (&**name, &**value)).collect();
    match (head.method == Method::POST, &query[..]) {
        (true, [] | [("merge", "" | "true")]) => Ok(json_response(
            json!({"entities": authority.import(body, !query.is_empty()).await?}).to_string(),
        )),
        (false, [] | [("type", _)]) => {
            let lines = authority.export(query.first().map(|(_, name)| (*name).into())).await?;
            Ok(([(header::CONTENT_TYPE, "application/jsonl")], lines).into_response())
        }
        _ => Err(Invalid("an import takes `?merge`, and an export `?type=`".into()).into()),
    }
}

async fn names(State((authority, token)): Shared, headers: HeaderMap) -> Result<Response, Error> {
    token.check(&headers)?;
    Ok(json_response(json!(authority.store.names().await.map_err(store_failed)?).to_string()))
}

async fn webhook(
    State((authority, token)): Shared,
    path: Segments,
    headers: HeaderMap,
) -> Result<StatusCode, Error> {
    let (name, id) = segments(path)?;
    authority.origin_changed(&name, &id, &headers, &token).await.map(|()| StatusCode::NO_CONTENT)
}

async fn entity(
    State((authority, token)): Shared,
    path: Segments,
    request: Request,
) -> Result<Response, Error> {
    let (head, body) = request.into_parts();
    token.check(&head.headers)?;
    let (type_name, id) = segments(path)?;
    let key = EntityKey::checked(&type_name, &id, "")?;

    let properties = async || Ok::<_, Error>(properties(read_json(body).await?)?);
    let edit = match head.method {
        Method::PUT => Edit::Replace(Attributes::from_properties(properties().await?)?),
        Method::PATCH => Edit::Merge(properties().await?),
        Method::DELETE => Edit::Delete,
        _ => {
            let stored = authority.read(&key).await?;
            return if stored.exists {
                records::read(&authority.hub().log, &stored.entity)
                    .map(|()| show(StatusCode::OK, &stored.entity))
            } else {
                Err(not_found(&key))
            };
        }
    };
    let precondition = Precondition {
        if_match: list(&head.headers, header::IF_MATCH),
        if_none_match: list(&head.headers, header::IF_NONE_MATCH),
    };
    let Written { entity, created } = authority.write(key, edit, precondition).await?;
    Ok(match head.method {
        Method::DELETE => StatusCode::NO_CONTENT.into_response(),
        _ => show(if created { StatusCode::CREATED } else { StatusCode::OK }, &entity),
    })
}

/// A whole entity, sent by mistake, would be stored as one attribute and revoke nothing.
fn properties(body: Value) -> Result<Map<String, Value>, Invalid> {
    let members = Object::new(body, "")?.into_map();
    let wrapped = members.get("properties").is_some_and(Value::is_object);
    if wrapped && members.keys().all(|name| matches!(name.as_str(), "type" | "id" | "properties")) {
        return Err(Invalid(
            "the body must be the properties themselves, with no `properties` around them".into(),
        ));
    }
    Ok(members)
}

fn show(status: StatusCode, entity: &Entity) -> Response {
    (status, [(header::ETAG, etag(entity))], json_response(entity.attributes.to_json())).into_response()
}

/// A header that holds a list, which may be spread over several lines.
pub fn list(headers: &HeaderMap, name: HeaderName) -> Option<String> {
    let lines: Vec<_> =
        headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    (!lines.is_empty()).then(|| lines.join(","))
}
