//! SCIM's endpoints.

use std::sync::Arc;

use attrium_authority::{Authority, Provenance};
use attrium_model::json;
use attrium_transport::budget::Share;
use attrium_transport::{Error, Site, Token, read_body};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use serde_json::Value;

use super::call::Call;
use super::error::{Refusal, with_body};
use super::mapping::Mappings;
use super::records::{Record, Reference};
use super::schema;
use super::schema::Kind;
use super::view::{View, list_response};
use crate::files::KindSource;
use crate::headers::header_list;

const PREFIX: &str = "/scim/v2";
/// Room for a group of 100,000 members in one request.
const MAX_BODY_BYTES: usize = 16 << 20;

pub struct Scim {
    pub authority: Authority,
    pub mappings: Mappings,
    pub kinds: KindSource,
    pub site: Site,
    pub admin: Token,
    /// A token that is good for SCIM alone, to give to a provider.
    pub token: Token,
}

impl Scim {
    pub fn routes(self) -> Router {
        let handler = any(async |State(scim): State<Arc<Self>>, request: Request| scim.handle(request).await);
        Router::new().route(&format!("{PREFIX}/{{*path}}"), handler).with_state(Arc::new(self))
    }

    async fn handle(&self, request: Request) -> Result<Response, Refusal> {
        let (head, body) = request.into_parts();
        let author = self.admin.check(&head.headers).map(|()| "admin").or_else(|refusal| {
            if self.token.is_in_use() {
                self.token.check(&head.headers).map(|()| "scim")
            } else {
                Err(refusal)
            }
        })?;
        let (body, _share) = match head.method {
            Method::POST | Method::PUT | Method::PATCH => {
                let bytes = read_body(&head.headers, body, MAX_BODY_BYTES).await?;
                let share = Share::for_json(&bytes).await?;
                (json::parse(&bytes), share)
            }
            _ => (Ok(Value::Null), Share::default()),
        };
        let body = body.map_err(|error| {
            Refusal::bad("invalidSyntax", format_args!("the body is not acceptable JSON: {error}"))
        });
        let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let mut view = View {
            base: self.site.url(&head)? + PREFIX,
            parameters: query.map(|(name, value)| (name.into(), value.into())).collect(),
        };

        let path =
            percent_encoding::percent_decode_str(head.uri.path().strip_prefix(PREFIX).unwrap_or_default())
                .decode_utf8_lossy();
        let (endpoint, id) = path.trim_matches('/').split_once('/').unwrap_or((path.trim_matches('/'), ""));
        let kind = Kind::ALL.into_iter().find(|kind| kind.endpoint().eq_ignore_ascii_case(endpoint));
        let ok = |body: Value| with_body(Response::default(), &body);
        match (&head.method, kind, endpoint, id) {
            (&Method::POST, Some(_), _, ".search")
            | (&Method::POST, None, ".search", "")
            | (&Method::GET, Some(_), _, "") => {
                view.parameters.extend(body?.as_object().cloned().unwrap_or_default());
                let kinds = kind.map_or(Kind::ALL.into(), |kind| vec![kind]);
                view.list(&mut self.authority.store().snapshot().await?, &kinds).await.map(ok)
            }
            (&Method::GET, Some(kind), ..) => {
                let own = Reference::new(kind, id);
                let mut snapshot = self.authority.store().snapshot().await?;
                let record = own.get(&mut snapshot).await?;
                if header_list(&head.headers, header::IF_NONE_MATCH)
                    .is_some_and(|tags| record.has_version_in(&tags))
                {
                    return Ok(StatusCode::NOT_MODIFIED.into_response());
                }
                Ok((headers(&view, &own, &record), ok(view.show(&mut snapshot, &own, record).await?))
                    .into_response())
            }
            (&Method::POST, Some(kind), _, "") => {
                self.write(
                    &head,
                    author,
                    &view,
                    Reference::new(kind, uuid::Uuid::now_v7().to_string()),
                    body?,
                )
                .await
            }
            (&Method::PUT | &Method::PATCH | &Method::DELETE, Some(kind), _, id) if !id.is_empty() => {
                self.write(&head, author, &view, Reference::new(kind, id), body?).await
            }
            (_, _, "Me" | "Bulk", _) => {
                Err(Refusal::new(StatusCode::NOT_IMPLEMENTED, format_args!("/{endpoint} is not supported")))
            }
            (method, ..) => {
                let missing = || Refusal::new(StatusCode::NOT_FOUND, "there is no such endpoint or resource");
                let documents = schema::discovery(endpoint, &view.base)
                    .or(kind.map(|_| Vec::new()))
                    .ok_or_else(missing)?;
                if method != Method::GET {
                    return Err(Refusal::new(
                        StatusCode::METHOD_NOT_ALLOWED,
                        format_args!("this endpoint does not take {method}"),
                    ));
                }
                let has_id =
                    |document: &&Value| document.get("id").and_then(Value::as_str).unwrap_or_default() == id;
                match documents.iter().find(has_id) {
                    Some(document) => Ok(ok(document.clone())),
                    None if id.is_empty() => Ok(ok(list_response(documents.clone(), 1, documents.len()))),
                    None => Err(missing()),
                }
            }
        }
    }

    /// The mappings, with the kinds of value that the policies now expect.
    async fn current_mappings(&self) -> Result<Mappings, Error> {
        let mappings = self.mappings.clone();
        if mappings.listed_attributes().next().is_none() {
            return Ok(mappings);
        }
        let kinds = self.kinds.clone();
        tokio::task::spawn_blocking(move || mappings.expecting(&kinds())).await.map_err(Error::unavailable)
    }

    async fn write(
        &self,
        head: &Parts,
        author: &str,
        view: &View,
        own: Reference,
        body: Value,
    ) -> Result<Response, Refusal> {
        let mappings = self.current_mappings().await?;
        let provenance = Provenance { via: "scim", by: author.into() };
        let call = Call {
            mappings: &mappings,
            own: &own,
            method: &head.method,
            if_match: header_list(&head.headers, header::IF_MATCH),
            body,
        };
        let Some(record) = call.make(&self.authority, provenance).await? else {
            return Ok(StatusCode::NO_CONTENT.into_response());
        };

        let headers = headers(view, &own, &record);
        // A patch of a group returns no body, so that adding one member does not read all the others.
        let response = if head.method == Method::PATCH
            && own.kind == Kind::Group
            && !view.parameters.contains_key("attributes")
        {
            StatusCode::NO_CONTENT.into_response()
        } else {
            let status = if head.method == Method::POST { StatusCode::CREATED } else { StatusCode::OK };
            let mut snapshot = self.authority.store().snapshot().await?;
            with_body(status.into_response(), &view.show(&mut snapshot, &own, record).await?)
        };
        Ok((headers, response).into_response())
    }
}

fn headers(view: &View, own: &Reference, record: &Record) -> axum::http::HeaderMap {
    let values = [(header::LOCATION, view.location(own)), (header::ETAG, record.version.clone())];
    values.into_iter().filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?))).collect()
}
