//! Shadow policies: a second set, which is asked about each request after it is answered, and changes no answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};

use attrium_model::Request;
use attrium_model::fleet::ShadowCounts;
use attrium_model::json::quoted;
use attrium_system::clock::{self, Pace};
use tokio::runtime::Handle;

use crate::audit::recent::Recent;
use crate::decision::Decision;
use crate::evaluator::{Evaluation, Evaluator};
use crate::fault::{Cause, Fault};
use crate::metrics::{Compared, count_shadow};
use crate::policies::Policies;
use crate::purpose::Purpose;

/// The shadow queue holds this many requests. When it is full, new ones are skipped.
const MAX_WAITING: usize = 256;
const STACK_BYTES: usize = 8 << 20;

/// The queue of the thread that runs the shadow policies. Dropping it ends the thread.
pub(crate) struct Shadow {
    queue: SyncSender<Answered>,
    counts: Arc<Counts>,
}

/// How often each outcome has come, in the order of [`Compared`].
#[derive(Default)]
struct Counts([AtomicU64; 4]);

impl Counts {
    fn add(&self, compared: Compared) {
        count_shadow(compared);
        if let Some(count) = self.0.get(compared as usize) {
            count.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// A request, and what the live policies made of it.
struct Answered {
    request: Request,
    permit: bool,
    document: Option<String>,
}

struct Comparer {
    policies: Arc<Policies>,
    evaluator: Arc<Evaluator>,
    disagreements: Arc<Recent>,
}

impl Shadow {
    pub fn start(
        policies: Arc<Policies>,
        evaluator: Arc<Evaluator>,
        disagreements: Arc<Recent>,
        runtime: Handle,
    ) -> Self {
        let comparer = Comparer { policies, evaluator, disagreements };
        let (queue, waiting) = sync_channel::<Answered>(MAX_WAITING);
        let counts = Arc::<Counts>::default();
        let shared_counts = counts.clone();
        let work = move || {
            for answered in waiting {
                shared_counts.add(runtime.block_on(comparer.compare(&answered)));
            }
        };
        if let Err(error) =
            std::thread::Builder::new().name("shadow".into()).stack_size(STACK_BYTES).spawn(work)
        {
            tracing::error!("the shadow policies cannot run: {error}");
        }
        Self { queue, counts }
    }

    pub fn counts(&self) -> ShadowCounts {
        let [agreed, would_permit, would_deny, skipped] =
            self.counts.0.each_ref().map(|count| count.load(Ordering::Relaxed));
        ShadowCounts { agreed, would_permit, would_deny, skipped }
    }

    /// Queues a request that the live policies have answered.
    pub fn follow(&self, request: &Request, live: &Decision) {
        let answered =
            Answered { request: request.clone(), permit: live.permit, document: live.document.clone() };
        if live.fault.is_some() || self.queue.try_send(answered).is_err() {
            self.counts.add(Compared::Skipped);
        }
    }
}

impl Comparer {
    async fn compare(&self, answered: &Answered) -> Compared {
        let request = &answered.request;
        let live = answered.permit;
        let began = clock::now();
        let evaluation = self.evaluate(&self.policies, request).await;
        // A query that fails has no document, which is not the same as an undefined one.
        let has_same_document = evaluation.document == answered.document
            && (evaluation.verdict.is_ok() || request.query().is_none());
        let Evaluation { verdict, mut reasons, .. } = evaluation;
        let permit = match verdict {
            Err(Fault { cause: Cause::Unavailable, .. }) => return Compared::Skipped,
            Err(fault) => {
                reasons = vec![fault.message];
                false
            }
            Ok(permit) => permit,
        };
        let took = clock::now().saturating_sub(began);
        if permit == live && has_same_document {
            return Compared::Agreed;
        }
        // An attribute may have changed since the live answer, so the live policies are asked again.
        let again = self.evaluate(&self.evaluator.policies(), request).await;
        if again.verdict != Ok(live) || again.document != answered.document {
            return Compared::Skipped;
        }
        static LOG: Pace = Pace::new();
        if LOG.is_due() {
            let would = if permit { "permit" } else { "deny" };
            let action = quoted(&request.action.name);
            tracing::info!(
                ?reasons,
                "the shadow policies would {would} {} to {action} {}",
                request.subject.key,
                request.resource.key
            );
        }
        self.disagreements.add(request, &Decision { permit: live, ..Decision::default() }, took, reasons);
        if permit { Compared::WouldPermit } else { Compared::WouldDeny }
    }

    /// Evaluates a request without counting or recording it.
    async fn evaluate(&self, policies: &Policies, request: &Request) -> Evaluation {
        let reader = self.evaluator.reader(request, &Purpose::Api, None, clock::now());
        self.evaluator.evaluate(policies, request, reader).await
    }
}
