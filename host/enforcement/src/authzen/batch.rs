//! Several evaluations in one request.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use attrium_decision::{Cause, Decider, Decision, Evaluated, Fault, Policies};
use attrium_model::json::Object;
use attrium_model::{Invalid, Moment, PlainRequest, Request, RequestParts};
use attrium_system::clock;
use attrium_transport::Error;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use serde_json::{Map, Value};

use super::call::Call;
use super::reply::Reply;

const MAX_EVALUATIONS: usize = 1000;
/// Evaluations that have not begun within this time are denied.
const MAX_TIME: Duration = Duration::from_secs(10);
/// How many evaluations may always be under way. More are if they wait for the authority, and the sidecar has room.
const ALWAYS_AT_ONCE: usize = 16;

pub struct Batch {
    defaults: RequestParts,
    items: Vec<Result<RequestParts, Invalid>>,
    /// The decision that ends it, if one does.
    stop_at: Option<bool>,
}

impl Batch {
    pub fn take(mut body: Object<'_>) -> Result<Self, Invalid> {
        let items = body.list("evaluations")?.unwrap_or_default();
        check_length(items.len())?;
        let stop_at = stop_at(body.map("options")?)?;
        let items = items.into_iter().map(|item| RequestParts::take(&mut Object::new(item, "")?)).collect();
        Ok(Self { defaults: RequestParts::take(&mut body)?, items, stop_at })
    }

    pub fn of_plain(PlainRequest { parts, evaluations, options }: PlainRequest) -> Result<Self, Invalid> {
        check_length(evaluations.len())?;
        Ok(Self {
            defaults: parts,
            items: evaluations.into_iter().map(Ok).collect(),
            stop_at: stop_at(options)?,
        })
    }

    /// An item begins as soon as those before it are done or waiting, so what they all lack is fetched together. Items
    /// are logged and counted in order, and one that comes after the end of the batch never is.
    pub async fn evaluate(self, decider: &Decider, policies: &Policies, call: &Call) -> Result<Reply, Error> {
        let Self { defaults, items, stop_at } = self;
        if items.is_empty() {
            return Ok(Reply::Decision(
                decider.decide(policies, &call.request(defaults)?, call.detail).await,
            ));
        }
        let end = clock::now() + MAX_TIME;
        let mut decisions = Vec::<Decision>::with_capacity(items.len());
        let mut unbegun = items.into_iter().enumerate().peekable();
        let mut under_way = FuturesOrdered::new();
        while decisions.last().is_none_or(|last| Some(last.permit) != stop_at) {
            tokio::task::consume_budget().await;
            let done = match poll_fn(|context| Poll::Ready(under_way.poll_next_unpin(context))).await {
                Poll::Ready(Some(done)) => Some(done),
                _ => {
                    // Items that wait for an instance would only keep other requests waiting too.
                    let place =
                        (!decider.policies().is_busy()).then(|| decider.admission().batch_place()).flatten();
                    if let Some((at, item)) =
                        unbegun.next_if(|_| place.is_some() || under_way.len() < ALWAYS_AT_ONCE)
                    {
                        let request = item.and_then(|parts| call.request(parts.or(&defaults)));
                        let evaluation = evaluate_item(decider, policies, call, at, request, end);
                        under_way.push_back(async move { (evaluation.await, place) });
                        continue;
                    }
                    under_way.next().await
                }
            };
            decisions.push(match done {
                Some((Ok((request, evaluated)), _)) => decider.conclude(policies, &request, evaluated),
                Some((Err(fault), _)) => fault.into(),
                None => break,
            });
        }
        Ok(Reply::Batch(decisions))
    }
}

async fn evaluate_item(
    decider: &Decider,
    policies: &Policies,
    call: &Call,
    at: usize,
    request: Result<Request, Invalid>,
    end: Moment,
) -> Result<(Request, Evaluated), Fault> {
    let request = request
        .map_err(|cause| Fault::new(Cause::Invalid, format_args!("in `evaluations[{at}]`, {cause}")))?;
    if clock::now() > end {
        return Err(Fault::new(Cause::Limit, format_args!("the batch ran past its limit of {MAX_TIME:?}")));
    }
    let evaluated = decider.evaluate_item(policies, &request, call.detail, end).await;
    Ok((request, evaluated))
}

fn check_length(items: usize) -> Result<(), Invalid> {
    if items > MAX_EVALUATIONS {
        return Err(Invalid(format!("`evaluations` is over the limit of {MAX_EVALUATIONS} items")));
    }
    Ok(())
}

/// The decision that ends the batch, if one does.
fn stop_at(options: Option<Map<String, Value>>) -> Result<Option<bool>, Invalid> {
    const SEMANTIC: &str = "evaluations_semantic";
    let mut options = Object::new(options.unwrap_or_default().into(), "options")?;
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
