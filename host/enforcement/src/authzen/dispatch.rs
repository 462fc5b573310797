//! Hands a request to the decider.

use std::sync::Arc;

use attrium_decision::{Decider, Decision, Detail};
use attrium_model::json::Object;
use attrium_model::{Request, RequestParts};
use attrium_transport::Error;
use serde_json::Value;

use super::endpoint::Endpoint;
use super::reply::Reply;
use super::{batch, search};

/// Answers one request body, all of it from one set of policies.
pub async fn dispatch(
    decider: &Arc<Decider>,
    endpoint: Endpoint,
    body: Value,
    id: Option<Arc<str>>,
    detail: Detail,
) -> Result<Reply, Error> {
    let _admitted = decider.admission().enter()?;
    let policies = decider.policies();
    let mut body = Object::new(body, "")?;
    // Batches and searches are boxed, so that a single evaluation does not carry their state.
    match endpoint {
        Endpoint::Evaluation => {
            let request = RequestParts::take(&mut body)?.complete(id)?;
            Ok(Reply::Decision(decider.decide(&policies, &request, detail).await))
        }
        Endpoint::Evaluations => Box::pin(batch::evaluate_all(decider, &policies, body, id, detail)).await,
        Endpoint::Search(target) => Box::pin(search::search(decider, &policies, target, body, id)).await,
    }
}

/// Decides one request that is already parsed. It fails only if too many are being decided.
pub async fn evaluate(decider: &Decider, request: &Request, detail: Detail) -> Result<Decision, Error> {
    let _admitted = decider.admission().enter()?;
    Ok(decider.decide(&decider.policies(), request, detail).await)
}
