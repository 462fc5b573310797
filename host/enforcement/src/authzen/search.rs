//! Searches. Each candidate is decided like any request, so a result is always a permit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use attrium_decision::{Candidate, Decider, Fault, Policies};
use attrium_model::json::Object;
use attrium_model::{Action, Invalid, Request, RequestParts};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::endpoint::SearchTarget;
use super::paging::Paging;
use super::reply::{Reply, SearchPage, SearchResult, Undecided};

/// A page ends after this long, however few results it has.
const MAX_TIME: Duration = Duration::from_secs(5);
/// A list is of one moment, and a candidate that needs anything newer takes a round trip of its own. After this many
/// such candidates in a row, the rest is listed again.
const MAX_OVERTAKEN: usize = 4;
/// Stands in for the id or the name that is searched for.
const OPEN: &str = "?";

pub async fn search(
    decider: &Arc<Decider>,
    policies: &Policies,
    target: SearchTarget,
    body: Object<'_>,
    id: Option<Arc<str>>,
) -> Result<Reply, Error> {
    let mut body = with_target_open(body, target)?;
    let request = RequestParts::take(&mut body)?.complete(id)?;
    let paging = Paging::take(&mut body, target, &request)?;
    let mut search = Search::new(decider, policies, &paging);

    let next = match target {
        SearchTarget::Action => search.actions(request).await?,
        _ => search.entities(request, target).await?,
    };
    let next_token = next.map(|after| paging.token(&after)).or_else(|| paging.asked.then(String::new));
    Ok(Reply::Search(SearchPage { next_token, ..search.page }))
}

/// Replaces whatever the request says of the thing that is searched for, which AuthZEN requires us to ignore.
fn with_target_open(body: Object<'_>, target: SearchTarget) -> Result<Object<'_>, Invalid> {
    let mut members = body.into_map();
    if target == SearchTarget::Action {
        members.insert("action".into(), json!({"name": OPEN}));
    } else if let Some(Value::Object(party)) = members.get_mut(target.name()) {
        party.insert("id".into(), OPEN.into());
    }
    Object::new(members.into(), "")
}

struct Search<'a> {
    decider: &'a Arc<Decider>,
    policies: &'a Policies,
    limit: usize,
    began: Instant,
    /// The last result, or where the page began.
    last_result: String,
    /// How many of the latest candidates needed something newer than their list.
    overtaken: usize,
    /// Whether the last candidate may have been deleted since it was listed, and so is yet to be decided.
    has_lost_candidate: bool,
    page: SearchPage,
}

/// Where the next page starts, or `None` if there is none or it is not yet known.
type Next = Result<Option<String>, Error>;

impl<'a> Search<'a> {
    fn new(decider: &'a Arc<Decider>, policies: &'a Policies, paging: &Paging) -> Self {
        let limit = paging.limit();
        let began = Instant::now();
        let last_result = paging.after.clone();
        Self {
            decider,
            policies,
            limit,
            began,
            last_result,
            overtaken: 0,
            has_lost_candidate: false,
            page: SearchPage::default(),
        }
    }

    async fn actions(&mut self, mut request: Request) -> Next {
        let after = self.last_result.clone();
        for name in self.policies.actions().filter(|name| **name > *after) {
            request.action = Arc::new(Action { name: name.into(), properties: None });
            if let Some(next) =
                self.consider(&request, None, name, || SearchResult::Action(name.into())).await?
            {
                return Ok(Some(next));
            }
        }
        Ok(None)
    }

    async fn entities(&mut self, mut request: Request, target: SearchTarget) -> Next {
        let open = if target == SearchTarget::Subject { &request.subject } else { &request.resource };
        let type_name = open.key.type_name().to_owned();
        let mut after = self.last_result.clone();
        loop {
            let page = self.decider.list(&type_name, &after).await.map_err(refusal)?;
            let mut has_more = page.has_more();
            self.overtaken = 0;
            for candidate in page.into_candidates() {
                if self.overtaken == MAX_OVERTAKEN {
                    has_more = true;
                    break;
                }
                let id = candidate.key().id().to_owned();
                let open = if target == SearchTarget::Subject {
                    &mut request.subject
                } else {
                    &mut request.resource
                };
                open.key = candidate.key().clone();
                let key = candidate.key().clone();
                let result = || SearchResult::Entity(key);
                if let Some(next) = self.consider(&request, Some(candidate), &id, result).await? {
                    return Ok(Some(next));
                }
                if self.has_lost_candidate {
                    if self.began.elapsed() > MAX_TIME {
                        return Ok(Some(after));
                    }
                    has_more = true;
                    break;
                }
                after = id;
            }
            if !has_more {
                return Ok(None);
            }
        }
    }

    /// Decides one candidate. A full page ends only at the next permit, so that no empty last page follows it.
    async fn consider(
        &mut self,
        request: &Request,
        listed: Option<Candidate>,
        id: &str,
        result: impl FnOnce() -> SearchResult,
    ) -> Next {
        tokio::task::consume_budget().await;
        let has_room = self.page.results.len() < self.limit;
        let decision = self.decider.decide_candidate(self.policies, request, listed, has_room).await;
        self.overtaken = if decision.was_overtaken { self.overtaken + 1 } else { 0 };
        self.has_lost_candidate = decision.has_lost_candidate && decision.fault.is_none();
        if self.has_lost_candidate {
            return Ok(None);
        }
        self.page.stale |= decision.stale;
        match decision.fault {
            Some(fault) if fault.status == StatusCode::SERVICE_UNAVAILABLE => return Err(refusal(fault)),
            Some(first_fault) => {
                self.page.undecided.get_or_insert(Undecided { count: 0, first_fault }).count += 1
            }
            None if !decision.permit => {}
            None if !has_room => return Ok(Some(self.last_result.clone())),
            None => {
                self.page.results.push(result());
                id.clone_into(&mut self.last_result);
            }
        }
        Ok((self.began.elapsed() > MAX_TIME).then(|| id.into()))
    }
}

fn refusal(fault: Fault) -> Error {
    Error::new(StatusCode::from_u16(fault.status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE), fault.message)
}
