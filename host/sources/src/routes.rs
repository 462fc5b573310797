//! The entity routes, and the origins' webhook.

use attrium_authority::errors::{not_found, store_failed};
use attrium_authority::{Authority, Edit, Precondition, Written, etag};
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

use crate::export::export;
use crate::import::{ImportError, ImportMode, ImportRefusal, import};
use crate::origins::webhook::Origins;

#[derive(Clone)]
struct Shared {
    authority: Authority,
    origins: Origins,
    token: Token,
}

/// `/v1/entities`, `/v1/names` and `/v1/origins`, behind the admin token.
pub fn entity_routes(authority: Authority, origins: Origins, token: Token) -> Router {
    let methods = get(entity).put(entity).patch(entity).delete(entity);
    Router::new()
        .route("/v1/entities/{type}/{id}", methods)
        .route("/v1/entities", get(import_or_export).post(import_or_export))
        .route("/v1/names", get(names))
        .route("/v1/origins/{name}/{id}", post(webhook))
        .with_state(Shared { authority, origins, token })
}

type Segments = Result<Path<(String, String)>, PathRejection>;

fn segments(path: Segments) -> Result<(String, String), Invalid> {
    path.map(|path| path.0).map_err(|_| Invalid("the path must be UTF-8, percent-encoded".into()))
}

async fn import_or_export(
    State(Shared { authority, token, .. }): State<Shared>,
    request: Request,
) -> Result<Response, Error> {
    let (head, body) = request.into_parts();
    token.check(&head.headers)?;
    let query: Vec<_> = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).collect();
    let query: Vec<_> = query.iter().map(|(name, value)| (&**name, &**value)).collect();
    let is_import = head.method == Method::POST;
    let mode = match &query[..] {
        [] if is_import => ImportMode::Replace,
        [("merge", "" | "true")] if is_import => ImportMode::Merge,
        [] | [("type", _)] if !is_import => {
            let lines = export(&authority, query.first().map(|(_, name)| (*name).into())).await?;
            return Ok(([(header::CONTENT_TYPE, "application/jsonl")], lines).into_response());
        }
        _ => return Err(Invalid("an import takes `?merge`, and an export `?type=`".into()).into()),
    };
    let accepts_json = header_list(&head.headers, header::ACCEPT)
        .is_some_and(|types| types.contains(ImportRefusal::MEDIA_TYPE));
    match import(&authority, body, mode).await {
        Ok(count) => Ok(json_response(json!({"entities": count}).to_string())),
        Err(ImportError::File(refusal)) if accepts_json => {
            let body = json!(refusal).to_string();
            let content_type = [(header::CONTENT_TYPE, ImportRefusal::MEDIA_TYPE)];
            Ok((refusal.into_error().status, content_type, body).into_response())
        }
        Err(ImportError::File(refusal)) => Err(refusal.into_error()),
        Err(ImportError::Other(error)) => Err(error),
    }
}

async fn names(
    State(Shared { authority, token, .. }): State<Shared>,
    headers: HeaderMap,
) -> Result<Response, Error> {
    token.check(&headers)?;
    Ok(json_response(json!(authority.store().names().await.map_err(store_failed)?).to_string()))
}

async fn webhook(
    State(Shared { authority, origins, token }): State<Shared>,
    path: Segments,
    headers: HeaderMap,
) -> Result<StatusCode, Error> {
    let (name, id) = segments(path)?;
    origins.authenticate(&name, &headers, &token)?;
    origins.expire(&authority, &name, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn entity(
    State(Shared { authority, token, .. }): State<Shared>,
    path: Segments,
    request: Request,
) -> Result<Response, Error> {
    let (head, body) = request.into_parts();
    token.check(&head.headers)?;
    let (type_name, id) = segments(path)?;
    let key = EntityKey::checked(&type_name, &id, "")?;

    let properties = async || Ok::<_, Error>(entity_properties(read_json(body).await?)?);
    let edit = match head.method {
        Method::PUT => Edit::Replace(Attributes::from_properties(properties().await?)?),
        Method::PATCH => Edit::Merge(properties().await?),
        Method::DELETE => Edit::Delete,
        _ => {
            let stored = authority.read(&key).await?;
            if !stored.exists {
                return Err(not_found(&key));
            }
            authority.record_admin_read(&stored.entity)?;
            return Ok(show(StatusCode::OK, &stored.entity));
        }
    };
    let precondition = Precondition {
        if_match: header_list(&head.headers, header::IF_MATCH),
        if_none_match: header_list(&head.headers, header::IF_NONE_MATCH),
    };
    let Written { entity, created } = authority.write(key, edit, precondition).await?;
    Ok(match head.method {
        Method::DELETE => StatusCode::NO_CONTENT.into_response(),
        _ => show(if created { StatusCode::CREATED } else { StatusCode::OK }, &entity),
    })
}

/// The properties in a request's body. A whole entity is refused: it would be stored as one attribute, and revoke nothing.
pub fn entity_properties(body: Value) -> Result<Map<String, Value>, Invalid> {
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
pub fn header_list(headers: &HeaderMap, name: HeaderName) -> Option<String> {
    let lines: Vec<_> =
        headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    (!lines.is_empty()).then(|| lines.join(","))
}
