//! A second set of policies, which is asked after each answer, on a thread of its own, and changes none.

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use attrium_model::Request;
use attrium_model::clock::{self, Pace};
use attrium_model::json::quoted;
use tokio::runtime::Handle;

use crate::metrics::{Compared, count_shadow};
use crate::reader::{Extra, Reader};
use crate::{Decider, Decision, Detail, Fault, Policies};

/// Further requests are skipped while this many wait.
const MAX_WAITING: usize = 256;

/// Dropping it ends its thread.
pub(crate) struct Shadow(SyncSender<(Request, bool)>);

impl Shadow {
    pub fn follow(&self, request: &Request, live: &Decision) {
        if live.fault.is_some() || self.0.try_send((request.clone(), live.permit)).is_err() {
            count_shadow(Compared::Skipped);
        }
    }
}

impl Decider {
    /// A set with no files turns it off.
    pub fn swap_shadow(self: &Arc<Self>, policies: Policies, runtime: Handle) {
        if policies.files == 0 {
            return self.shadow.store(None);
        }
        let (decider, (queue, waiting)) = (self.clone(), sync_channel::<(Request, bool)>(MAX_WAITING));
        let work = move || {
            waiting.iter().for_each(|(request, live)| {
                count_shadow(runtime.block_on(decider.compare(&policies, &request, live)))
            })
        };
        if let Err(error) = std::thread::Builder::new().name("shadow".into()).stack_size(8 << 20).spawn(work)
        {
            tracing::error!("the shadow policies cannot run: {error}");
        }
        self.shadow.store(Some(Shadow(queue).into()));
    }

    async fn compare(self: &Arc<Self>, shadow: &Policies, request: &Request, live: bool) -> Compared {
        let (began, mut reasons) = (clock::now(), Vec::new());
        let permit = match self.aside(shadow, request, &mut reasons).await {
            Err(Fault { cause: "unavailable", .. }) => return Compared::Skipped,
            Err(fault) => (reasons = vec![fault.message], false).1,
            Ok(permit) => permit,
        };
        let took = clock::now().saturating_sub(began);
        if permit == live {
            return Compared::Agreed;
        }
        // An attribute may have changed since the live answer.
        if self.aside(&self.policies(), request, &mut Vec::new()).await != Ok(live) {
            return Compared::Skipped;
        }
        static LOG: Pace = Pace::new();
        if LOG.is_due() {
            let (would, action) = (if permit { "permit" } else { "deny" }, quoted(&request.action.name));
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

    /// It is neither counted nor recorded.
    async fn aside(
        self: &Arc<Self>,
        policies: &Policies,
        request: &Request,
        reasons: &mut Vec<String>,
    ) -> Result<bool, Fault> {
        let reader = Reader::new(self.clone(), request.clone(), Extra::Nothing, Detail::Plain, clock::now());
        self.rounds(policies, request, &mut Some(Box::new(reader)), reasons).await
    }
}
