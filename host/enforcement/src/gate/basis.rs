//! What a permit rests on, and how it is kept true while a stream is open.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::checks::{Asked, Gate, Permit, check_identity};
use super::live::LiveGate;
use super::refusal::Refusal;
use super::request::KeptRequest;
use crate::metrics;

/// The least time between two decisions on one stream.
const PACE: Duration = Duration::from_millis(10);

/// What a permit rests on, so that it can be decided again.
#[derive(Clone)]
pub struct Basis(Arc<Permitted>);

struct Permitted {
    request: KeptRequest,
    id: Arc<str>,
    /// The place of its route among those of `gate`.
    route: Option<usize>,
    /// The gate that gave the permit.
    gate: Arc<Gate>,
    live: LiveGate,
    /// `None` if no policy was asked: on a public route, or in a dry run.
    asked: Option<Asked>,
}

impl Basis {
    /// Takes the basis of a permit. The permit's changes to the request are the caller's to make.
    pub fn of(permit: Permit, request: KeptRequest, gate: Arc<Gate>, live: LiveGate) -> Self {
        let Permit { id, asked, route, .. } = permit;
        Self(Arc::new(Permitted { request, id, route, gate, live, asked }))
    }

    /// What the log has the request's decisions under.
    pub fn request_id(&self) -> Option<&Arc<str>> {
        self.0.asked.as_ref().map(|_| &self.0.id)
    }

    /// Does `work` for as long as the request stays permitted, and drops it when it no longer is.
    ///
    /// Work that ends within `grace` is no stream, and costs nothing. After that, the work is paused from the moment
    /// that its decision or its gate may be out of date until there is a new decision.
    pub async fn during<T>(&self, grace: Duration, work: impl Future<Output = T>) -> Result<T, Refusal> {
        let mut work = pin!(work);
        if !grace.is_zero()
            && let Ok(done) = timeout(grace, work.as_mut()).await
        {
            return Ok(done);
        }
        let outcome = Box::pin(self.watch(work)).await;
        if let Err(refusal) = &outcome {
            metrics::count_closed(refusal.outcome);
            let asked = self.0.asked.as_ref().map(|asked| &asked.request);
            tracing::info!(
                subject = asked.map(|request| tracing::field::display(&request.subject.key)),
                resource = asked.map(|request| tracing::field::display(&request.resource.key)),
                "closed a stream: {}",
                refusal.message
            );
        }
        outcome
    }

    /// Does the work under one gate after another.
    async fn watch<F: Future>(&self, mut work: Pin<&mut F>) -> Result<F::Output, Refusal> {
        let Permitted { request, id, live, .. } = &*self.0;
        let route = self.0.gate.settings().routes.at(self.0.route);
        let mut gate = self.0.gate.clone();
        let mut asked = self.0.asked.clone();
        loop {
            tokio::select! {
                biased;
                () = gate.until_retired() => {}
                outcome = while_permitted(&gate, asked.as_ref(), work.as_mut()) => return outcome,
            }
            gate = live.current();
            asked = gate.ask_again(&request.borrow(), id, route).await?;
        }
    }
}

/// Does the work for as long as the policies permit what was asked.
async fn while_permitted<F: Future>(
    gate: &Gate,
    asked: Option<&Asked>,
    mut work: Pin<&mut F>,
) -> Result<F::Output, Refusal> {
    let Some(Asked { identity, request }) = asked else { return Ok(work.await) };
    let decider = gate.decider();
    let _open = metrics::OpenStream::new();
    loop {
        let next = Instant::now() + PACE;
        // The watch begins before the identity is checked, so that no sign-out falls between the two.
        let expires = identity.as_ref().map_or(i64::MAX, |identity| identity.expires);
        let watch = decider.watch(&request.subject.key, expires);
        if let Some(identity) = identity {
            check_identity(identity, gate.sign_in())?;
        }
        Refusal::check(&Box::pin(decider.decide_watched(request, &watch)).await)?;
        if let Some(done) = watch.during(work.as_mut()).await {
            return Ok(done);
        }
        sleep_until(next).await;
    }
}
