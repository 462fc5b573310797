//! Searches. Each candidate is decided like any request, so a result is always a permit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use attrium_decision::{Candidate, Decider, Decision, Detail, Policies};
use attrium_model::json::Object;
use attrium_model::{Action, Request, Side};
use attrium_transport::Error;
use axum::http::StatusCode;
use futures_util::future::join_all;

use super::endpoint::SearchTarget;
use super::paging::Paging;
use super::reply::{Reply, SearchPage, SearchResult, Undecided};

/// A page ends after this long, however few results it has.
const MAX_TIME: Duration = Duration::from_secs(5);
/// How many candidates may wait for the authority together.
const AT_ONCE: usize = 64;
/// A list is of one moment, and a candidate that needs anything newer takes a round trip of its own. Once this many
/// have, the rest is listed again.
const MAX_OVERTAKEN: usize = 4;

pub async fn search(
    decider: &Decider,
    policies: &Policies,
    target: SearchTarget,
    request: Request,
    mut body: Object<'_>,
    detail: Detail,
) -> Result<Reply, Error> {
    let paging = Paging::take(&mut body, target, &request)?;
    let mut search = Search {
        decider,
        policies,
        detail,
        limit: paging.limit(),
        deadline: Instant::now() + MAX_TIME,
        last_result: paging.after.clone(),
        page: SearchPage { explanations: (detail != Detail::Plain).then(Vec::new), ..SearchPage::default() },
    };
    let next = match target {
        SearchTarget::Action => search.actions(request).await?,
        SearchTarget::Subject => search.entities(&request, Side::Subject).await?,
        SearchTarget::Resource => search.entities(&request, Side::Resource).await?,
    };
    let next_token = next.map(|after| paging.token(&after)).or_else(|| paging.asked.then(String::new));
    Ok(Reply::Search(SearchPage { next_token, ..search.page }))
}

struct Search<'a> {
    decider: &'a Decider,
    policies: &'a Policies,
    detail: Detail,
    limit: usize,
    deadline: Instant,
    /// The last result, or where the page began.
    last_result: String,
    page: SearchPage,
}

/// Where the next page starts, or `None` if there is none.
type Next = Result<Option<String>, Error>;

/// What follows the candidates that have been decided so far.
enum Progress {
    Next,
    /// The rest must be listed anew.
    Relist,
    PageFull,
}

impl Search<'_> {
    fn room(&self) -> usize {
        self.limit - self.page.results.len()
    }

    fn is_out_of_time(&self) -> bool {
        Instant::now() >= self.deadline
    }

    async fn decide(&self, request: Request, listed: Option<Candidate>) -> Decision {
        self.decider.decide_candidate(self.policies, &request, listed, self.room() > 0, self.detail).await
    }

    async fn actions(&mut self, mut request: Request) -> Next {
        let after = self.last_result.clone();
        for name in self.policies.actions().filter(|name| **name > *after) {
            tokio::task::consume_budget().await;
            request.action = Arc::new(Action { name: name.into(), properties: None });
            let decision = self.decide(request.clone(), None).await;
            if let Progress::PageFull = self.add(decision, SearchResult::Action(name.into()))? {
                return Ok(Some(self.last_result.clone()));
            }
            if self.is_out_of_time() {
                return Ok(Some(name.into()));
            }
        }
        Ok(None)
    }

    async fn entities(&mut self, request: &Request, open: Side) -> Next {
        let mut source = self.decider.candidates(self.policies, request, open).await;
        let mut after = self.last_result.clone();
        // One more than the page holds shows whether another page follows.
        let mut wanted = self.limit + 1;
        let mut may_relist = true;
        loop {
            let Some(turn) = self.decider.admission().search_turn(self.deadline).await else {
                return Ok(Some(after));
            };
            let mut listed = source.next(&after, wanted).await?;
            drop(turn);
            wanted = wanted.saturating_mul(4);
            self.page.scan = source.scan_cause().map(Into::into);
            let has_more = listed.has_more();
            let covered = listed.covered.take();
            let candidates = listed.into_candidates().collect();
            let progress = self.decide_listed(request, open, candidates, may_relist, &mut after).await?;
            // Where each candidate fetches grants of its own, a new list helps none. So no list is cut short twice in a row.
            may_relist = !matches!(progress, Progress::Relist);
            match progress {
                Progress::PageFull => return Ok(Some(self.last_result.clone())),
                Progress::Next if !has_more => return Ok(None),
                Progress::Next => after = covered.unwrap_or(after),
                Progress::Relist => {}
            }
            if self.is_out_of_time() {
                return Ok(Some(after));
            }
        }
    }

    /// Decides candidates in their order, and moves `after` past each one that is done.
    async fn decide_listed(
        &mut self,
        request: &Request,
        open: Side,
        candidates: Vec<Candidate>,
        may_relist: bool,
        after: &mut String,
    ) -> Result<Progress, Error> {
        let mut rest = candidates.into_iter();
        let mut overtaken = 0;
        while rest.len() > 0 {
            if self.is_out_of_time() || (overtaken >= MAX_OVERTAKEN && may_relist) {
                return Ok(Progress::Relist);
            }
            tokio::task::consume_budget().await;
            let Some(_turn) = self.decider.admission().search_turn(self.deadline).await else {
                return Ok(Progress::Relist);
            };
            // It begins with a few, which fetch what all the candidates share.
            let at_once = self.page.candidates.clamp(MAX_OVERTAKEN, AT_ONCE);
            // A permit is logged as a result, so no more are decided together than the page has room for.
            let count = if self.room() == 0 { at_once } else { self.room().min(at_once) };
            let mut keys = Vec::new();
            let mut decisions = Vec::new();
            for candidate in rest.by_ref().take(count) {
                let mut request = request.clone();
                request.party_mut(open).key = candidate.key().clone();
                keys.push(candidate.key().clone());
                decisions.push(self.decide(request, Some(candidate)));
            }
            for (key, decision) in keys.into_iter().zip(join_all(decisions).await) {
                overtaken += usize::from(decision.was_overtaken);
                let id = key.id().to_owned();
                match self.add(decision, SearchResult::Entity(key))? {
                    Progress::Next => *after = id,
                    other => return Ok(other),
                }
            }
        }
        Ok(Progress::Next)
    }

    /// Takes a candidate's decision. A full page ends only at the next permit, so that no empty last page follows it.
    fn add(&mut self, decision: Decision, result: SearchResult) -> Result<Progress, Error> {
        if decision.has_lost_candidate && decision.fault.is_none() {
            return Ok(Progress::Relist);
        }
        self.page.candidates += 1;
        self.page.stale |= decision.stale;
        match decision.fault {
            Some(fault) if fault.status == StatusCode::SERVICE_UNAVAILABLE => return Err(fault.into()),
            Some(first_fault) => {
                self.page.undecided.get_or_insert(Undecided { count: 0, first_fault }).count += 1
            }
            None if !decision.permit => {}
            None if self.room() == 0 => return Ok(Progress::PageFull),
            None => {
                self.last_result = result.id().into();
                self.page.results.push(result);
                if let Some(explanations) = &mut self.page.explanations {
                    explanations.extend(decision.explanation);
                }
            }
        }
        Ok(Progress::Next)
    }
}
