//! Hands a request to the decider.

use std::sync::Arc;

use attrium_decision::{Decider, Decision, Detail};
use attrium_model::json::Object;
use attrium_model::{Invalid, Request, RequestParts};
use attrium_transport::Error;
use serde_json::{Value, json};

use super::call::Call;
use super::endpoint::{Endpoint, SearchTarget};
use super::reply::Reply;
use super::{batch, search};
use crate::plan;

/// Stands in for the id or the name that is sought.
const OPEN: &str = "?";

/// Answers one request body. Policies from a folder are the same for all of it.
pub async fn dispatch(
    decider: &Arc<Decider>,
    endpoint: Endpoint,
    body: Value,
    call: Call,
) -> Result<Reply, Error> {
    let _admitted = decider.admission().enter()?;
    let policies = decider.policies();
    let mut body = Object::new(body, "")?;
    // All but a single evaluation are boxed, so that that does not carry their state.
    match endpoint {
        Endpoint::Evaluation => {
            let request = call.request(RequestParts::take(&mut body)?)?;
            Ok(Reply::Decision(decider.decide(&policies, &request, call.detail).await))
        }
        Endpoint::Evaluations => Box::pin(batch::evaluate_all(decider, &policies, body, &call)).await,
        Endpoint::Search(target) => {
            let (request, body) = with_target_open(body, target, &call)?;
            let policies = Box::pin(decider.fresh_policies(&request)).await?;
            Box::pin(search::search(decider, &policies, target, request, body, call.detail)).await
        }
        Endpoint::Plan => {
            let (request, body) = with_target_open(body, SearchTarget::Resource, &call)?;
            Box::pin(plan::plan(decider, &policies, &request, body)).await.map(Reply::Plan)
        }
    }
}

/// Takes the request out of a body. AuthZEN requires us to ignore whatever it says of the thing that is sought.
fn with_target_open<'a>(
    body: Object<'a>,
    target: SearchTarget,
    call: &Call,
) -> Result<(Request, Object<'a>), Invalid> {
    let mut members = body.into_map();
    if target == SearchTarget::Action {
        members.insert("action".into(), json!({"name": OPEN}));
    } else if let Some(Value::Object(party)) = members.get_mut(target.name()) {
        party.insert("id".into(), OPEN.into());
    }
    let mut body = Object::new(members.into(), "")?;
    Ok((call.request(RequestParts::take(&mut body)?)?, body))
}

/// Decides one request that is already parsed. It fails only if too many are being decided.
pub async fn evaluate(decider: &Decider, request: &Request, detail: Detail) -> Result<Decision, Error> {
    let _admitted = decider.admission().enter()?;
    Ok(decider.decide(&decider.policies(), request, detail).await)
}
