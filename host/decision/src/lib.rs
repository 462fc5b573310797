//! Decides requests: runs the policies, fetches what they lacked, and runs them again.
//!
//! A verdict counts only if every read behind it was answered, and anything that goes wrong is a
//! denial that names its cause. Start at [`Decider::decide`].

mod admission;
mod cache;
mod decision;
mod hidden;
mod link;
mod metrics;
mod policies;
mod reader;
mod recent;
mod record;
mod replay;
mod shadow;
mod tally;
mod traces;
mod watch;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use attrium_archive::Log;
use attrium_coherence::sidecar::Next;
use attrium_coherence::{INACTIVE, Layout, Page, View};
use attrium_model::clock::{self, Moment};
use attrium_model::json::quoted;
use attrium_model::{Entity, EntityKey, Request};
use serde_json::json;

pub use admission::Admission;
pub use decision::{AttributeRead, Decision, Detail, Explanation, Fault, Need, Needs, Source};
pub use link::{Connector, Link};
pub use policies::{Loader, Policies};
use reader::{Extra, Reader};
pub use recent::Recent;
pub use replay::{Logged, Replayed};
use tally::{Facts, Tally, lost};
pub use watch::Watch;

/// How many times the policies may run for one decision. Each level of nested groups takes one.
const MAX_ROUNDS: usize = 100;

pub struct Decider {
    pub link: Link,
    pub admission: Admission,
    log: Log,
    policies: ArcSwap<Policies>,
    /// This sidecar's own settings. An attribute is authoritative, or masked, if these or the authority's say so.
    layout: Arc<Layout>,
    /// How long a decision may wait for the authority.
    timeout: Duration,
    /// The number of the last interval in which a decision was sampled.
    sampled: AtomicU64,
    /// Kept only while someone looks.
    pub recent: Recent,
    pub disagreements: Recent,
    shadow: ArcSwapOption<shadow::Shadow>,
}

fn announce(log: &Log, policies: &Policies) {
    log.tell(
        "plugins",
        &json!({"world": "policy", "digest": policies.digest, "plugins": policies.manifest()}),
    );
}

impl Decider {
    pub fn new(
        link: Link,
        policies: Policies,
        layout: Layout,
        timeout: Duration,
        concurrency: usize,
        log: Log,
    ) -> Arc<Self> {
        metrics::register();
        announce(&log, &policies);
        Arc::new(Self {
            link,
            admission: Admission::new(concurrency),
            log,
            policies: ArcSwap::from_pointee(policies),
            layout: layout.into(),
            timeout,
            sampled: AtomicU64::new(0),
            recent: Recent::default(),
            disagreements: Recent::default(),
            shadow: ArcSwapOption::empty(),
        })
    }

    /// The policies in force. Hold them for a whole answer, so that it never mixes two sets.
    pub fn policies(&self) -> Arc<Policies> {
        self.policies.load_full()
    }

    pub fn swap(&self, policies: Policies) {
        announce(&self.log, &policies);
        self.policies.store(Arc::new(policies));
        self.link.watches.end(None);
    }

    pub async fn decide(
        self: &Arc<Self>,
        policies: &Policies,
        request: &Request,
        detail: Detail,
    ) -> Decision {
        self.count(policies, request, Extra::Nothing, detail).await
    }

    /// Decides, and reads some attributes of the subject at the same moment, into [`Decision::passed`].
    pub async fn decide_passing(
        self: &Arc<Self>,
        request: &Request,
        names: &Arc<[String]>,
        detail: Detail,
    ) -> Decision {
        self.count(&self.policies(), request, Extra::Pass(names.clone()), detail).await
    }

    /// A watch for [`Self::decide_watched`]. It ends by `expires`, and on [`Self::reconsider`].
    pub fn watch(&self, subject: &EntityKey, expires: i64) -> Arc<Watch> {
        let watch = self.link.watch(expires);
        watch.add(subject);
        Arc::new(watch)
    }

    /// Decides again on a stream, and has all that is read subscribed and watched.
    pub async fn decide_watched(self: &Arc<Self>, request: &Request, watch: &Arc<Watch>) -> Decision {
        self.run(&self.policies(), request, Extra::Watch(watch.clone()), Detail::Plain, clock::now()).await
    }

    /// Has a subject's streams decided again.
    pub fn reconsider(&self, subject: &EntityKey) {
        self.link.watches.end(Some(subject));
    }

    /// Fetches what is stored of a subject who is about to be asked about, and so brings it to each
    /// relay on the way. It does not wait, and a failure costs only the head start.
    pub fn prefetch(self: &Arc<Self>, subject: EntityKey) {
        let decider = self.clone();
        tokio::spawn(async move {
            let (local, began) = (decider.link.local(), clock::now());
            let (mut view, catalog) = (View::begin(local, began, None), local.standing().catalog.clone());
            let names = catalog
                .owned()
                .filter(|(type_name, _)| *type_name == subject.type_name())
                .flat_map(|(_, names)| names);
            names.for_each(|name| view.expect(local, &subject, name));
            view.expect(local, &EntityKey::new(INACTIVE.0, subject.id()), INACTIVE.1);
            if let Next::Fetch(asks) = view.finish_round(local) {
                decider.within(began, decider.link.fetch(&mut view, asks)).await.ok();
            }
        });
    }

    async fn count(
        self: &Arc<Self>,
        policies: &Policies,
        request: &Request,
        extra: Extra,
        detail: Detail,
    ) -> Decision {
        let began = clock::now();
        let decision = self.run(policies, request, extra, detail, began).await;
        let took = clock::now().saturating_sub(began);
        metrics::count_decision(&decision, took);
        traces::decided(request, &decision, took);
        if self.recent.is_watched(began) {
            self.recent.add(request, &decision, took, Vec::new());
        }
        if let Some(shadow) = &*self.shadow.load() {
            shadow.follow(request, &decision);
        }
        decision
    }

    /// Decides for one of a search's candidates. `listed` is the candidate as [`Self::list`] gave it.
    pub async fn probe(
        self: &Arc<Self>,
        policies: &Policies,
        request: &Request,
        listed: Option<Entity>,
    ) -> Decision {
        self.run(policies, request, Extra::Listed(listed), Detail::Plain, clock::now()).await
    }

    /// Entities of a type whose ids come after `after`, straight from the authority.
    pub async fn list(&self, type_name: &str, after: &str) -> Result<Page, Fault> {
        let catalog = self.link.local().standing().catalog.clone();
        if !catalog.access.has_type(type_name) {
            let unlisted = || {
                Fault::withheld(format_args!(
                    "the credential of `{}` does not cover the type {}",
                    catalog.access.consumer,
                    quoted(type_name)
                ))
            };
            return (!catalog.has_type(type_name)).then(Page::default).ok_or_else(unlisted);
        }
        self.within(clock::now(), self.link.list(type_name, after))
            .await
            .map_err(|cause| Fault::unavailable(format_args!("the entities cannot be listed: {cause}")))
    }

    async fn run(
        self: &Arc<Self>,
        policies: &Policies,
        request: &Request,
        extra: Extra,
        detail: Detail,
        began: Moment,
    ) -> Decision {
        let mut reader = Some(Box::new(Reader::new(self.clone(), request.clone(), extra, detail, began)));
        let mut reasons = Vec::new();
        let permit = self.rounds(policies, request, &mut reader, &mut reasons).await;
        let mut decision =
            Decision { permit: permit == Ok(true), fault: permit.err(), ..Decision::default() };
        let mut reader = reader.unwrap_or_else(|| {
            Box::new(Reader::new(self.clone(), request.clone(), Extra::Nothing, detail, began))
        });
        decision.needs =
            reader.take_needs().filter(|_| !decision.permit && decision.fault.is_none()).map(Box::new);
        reader.view.outcomes().for_each(metrics::count_read);
        reader.report(policies, &mut decision, reasons);
        decision
    }

    async fn rounds(
        &self,
        policies: &Policies,
        request: &Request,
        reader: &mut Option<Box<Reader>>,
        reasons: &mut Vec<String>,
    ) -> Result<bool, Fault> {
        let (time, local) = (clock::unix_millis(), self.link.local());
        for round in 0..MAX_ROUNDS {
            reader.as_mut().ok_or_else(lost)?.begin_round(round, time);
            let mut tally = Tally::take(policies, request, time, reader, reasons).await?;
            let reader = reader.as_mut().ok_or_else(lost)?;
            reader.read_passed();
            tally.withheld = tally.withheld.or(reader.take_withheld().filter(|_| tally.permitted));
            reader.check()?;
            if reader.view.is_pending() {
                reader.expect(policies.expected(&request.action.name));
            }
            let began = reader.view.began();
            let waited = match reader.view.finish_round(local) {
                Next::Done => return tally.verdict(),
                Next::Again => Ok(()),
                // Boxed, so that the warm path does not carry their state.
                Next::Lease => Box::pin(self.within(began, self.link.lease(began))).await,
                Next::Fetch(asks) => {
                    let _span = traces::begin("fetch");
                    Box::pin(self.within(began, self.link.fetch(&mut reader.view, asks))).await
                }
            };
            waited.map_err(|cause| reader.unavailable(&cause))?;
        }
        Err(Fault::new(
            "limit",
            format_args!("the policies still lacked attributes after the limit of {MAX_ROUNDS} fetches"),
        ))
    }

    async fn within<T>(
        &self,
        began: Moment,
        wait: impl Future<Output = Result<T, String>>,
    ) -> Result<T, String> {
        let left = (began + self.timeout).saturating_sub(clock::now());
        let late = |_| Err(format!("the authority did not answer within {:?}", self.timeout));
        tokio::time::timeout(left, wait).await.unwrap_or_else(late)
    }
}
