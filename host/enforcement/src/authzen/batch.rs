//! Several evaluations in one request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use attrium_decision::{Cause, Decider, Decision, Fault, Policies};
use attrium_model::json::Object;
use attrium_model::{Invalid, Request, RequestParts};
use attrium_transport::Error;
use futures_util::{StreamExt, stream};
use serde_json::Value;

use super::call::Call;
use super::reply::Reply;

const MAX_EVALUATIONS: usize = 1000;
/// Evaluations that have not begun within this time are denied.
const MAX_TIME: Duration = Duration::from_secs(10);
/// How many evaluations may wait for the authority together.
const AT_ONCE: usize = 16;

pub async fn evaluate_all(
    decider: &Arc<Decider>,
    policies: &Policies,
    mut body: Object<'_>,
    call: &Call,
) -> Result<Reply, Error> {
    let items = body.list("evaluations")?.unwrap_or_default();
    if items.len() > MAX_EVALUATIONS {
        return Err(body
            .invalid("evaluations", format_args!("is over the limit of {MAX_EVALUATIONS} items"))
            .into());
    }
    let stop_at = stop_at(&mut body)?;
    let defaults = RequestParts::take(&mut body)?;
    if items.is_empty() {
        return Ok(Reply::Decision(decider.decide(policies, &call.request(defaults)?, call.detail).await));
    }

    let began = Instant::now();
    let defaults = &defaults;
    let decide = |(at, item)| async move {
        tokio::task::consume_budget().await;
        match request(item, defaults, call) {
            Err(cause) => Fault::new(Cause::Invalid, format_args!("in `evaluations[{at}]`, {cause}")).into(),
            Ok(_) if began.elapsed() > MAX_TIME => {
                Fault::new(Cause::Limit, format_args!("the batch ran past its limit of {MAX_TIME:?}")).into()
            }
            Ok(request) => decider.decide(policies, &request, call.detail).await,
        }
    };
    let at_once = if stop_at.is_some() { 1 } else { AT_ONCE };
    let mut decided = stream::iter(items.into_iter().enumerate()).map(decide).buffered(at_once);
    let mut decisions = Vec::<Decision>::new();
    while decisions.last().is_none_or(|last| Some(last.permit) != stop_at)
        && let Some(decision) = decided.next().await
    {
        decisions.push(decision);
    }
    Ok(Reply::Batch(decisions))
}

fn request(item: Value, defaults: &RequestParts, call: &Call) -> Result<Request, Invalid> {
    call.request(RequestParts::take(&mut Object::new(item, "")?)?.or(defaults))
}

/// The decision that ends the batch, if one does.
fn stop_at(body: &mut Object<'_>) -> Result<Option<bool>, Invalid> {
    const SEMANTIC: &str = "evaluations_semantic";
    let mut options = Object::new(body.map("options")?.unwrap_or_default().into(), "options")?;
    match options.string(SEMANTIC)?.as_deref() {
        None | Some("execute_all") => Ok(None),
        Some("deny_on_first_deny") => Ok(Some(false)),
        Some("permit_on_first_permit") => Ok(Some(true)),
        Some(_) => {
            Err(options
                .invalid(SEMANTIC, "must be execute_all, deny_on_first_deny or permit_on_first_permit"))
        }
    }
}
