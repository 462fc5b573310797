//! Owns the attributes: the write API, seeding, import and export, SCIM, origins, and the sidecars'
//! connections.
//!
//! Every write takes one path: it is committed, the hub tells the sidecars, and only then is it
//! acknowledged. Start at [`Authority::write`].

mod advisor;
mod batch;
mod bulk;
pub mod files;
mod hub;
mod metrics;
mod origins;
mod routes;
mod scim;
mod seed;
mod trace;
mod usage;
mod writer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use attrium_coherence::authority::Settings as Protocol;
use attrium_coherence::{Catalog, INACTIVE, Layout};
use attrium_model::{EntityKey, clock};
use attrium_runtime::Predictor;
use attrium_store::{Store, Stored};
use attrium_transport::{Error, Stream};

use advisor::Advisor;
pub use bulk::IMPORT;
use hub::Hub;
use origins::Origin;
pub use origins::{Address, OriginSettings};
pub use routes::{entity_routes, sync_route};
pub use scim::{MappingSettings, Mappings, Scim};
pub use seed::{Data, Seeded};
pub use trace::{MAX_TRACE_ROWS, Recorder};
pub use usage::Usage;
use writer::Writer;
pub use writer::{Edit, Precondition, Written};

pub struct Settings {
    pub layout: Layout,
    /// Whether to gather which attributes are used together.
    pub observes: bool,
    pub origins: Vec<OriginSettings>,
    /// The type of SCIM's users, and whether those who are deactivated are denied.
    pub scim_users: String,
    pub deny_inactive: bool,
    /// Whether sidecars look for deactivations from the start, and not only once SCIM has had a user.
    pub expects_scim: bool,
    /// The lease of sidecars in other processes, or `None` if there will be none.
    pub lease: Option<Duration>,
    pub max_subscriptions: usize,
    pub predictor: Predictor,
    pub recorder: Option<Recorder>,
}

/// A sidecar in this process cannot outlive the authority or be cut off from it, so its lease need
/// never run out under load.
const LOCAL_LEASE: Duration = Duration::from_secs(3600);

/// A running authority. It is cheap to clone.
#[derive(Clone)]
pub struct Authority {
    store: Store,
    hub: Arc<Hub>,
    writer: Writer,
    /// For what writes must obey, which no regrouping changes.
    rules: Arc<Catalog>,
    scim_users: Arc<str>,
}

impl Authority {
    pub async fn start(store: Store, settings: Settings) -> Result<Self, attrium_store::Error> {
        let mut layout = settings.layout;
        layout.place_marks(&settings.scim_users);
        let mut catalog = Catalog::new(layout);
        (catalog.observes, catalog.denies_inactive) =
            (settings.observes, settings.deny_inactive.then(|| settings.scim_users.clone()));
        store.names().await?.into_iter().for_each(|(type_name, names)| catalog.own(&type_name, names));
        if settings.expects_scim {
            catalog.own(INACTIVE.0, [INACTIVE.1.into()]);
        }
        for origin in &settings.origins {
            catalog.add_origin(&origin.type_name, &origin.attributes, &Origin::elsewhere(origin));
        }

        // A store that was replaced does not know of its forerunner's leases, so assume one like ours.
        let lease = settings.lease.unwrap_or_default();
        let recorded = store.summary().await?.lease;
        let quiet = recorded.max(lease);
        if quiet > recorded {
            store.record_lease(quiet).await?;
        } else if quiet > lease {
            let store = store.clone();
            tokio::spawn(async move {
                tokio::time::sleep(quiet).await;
                store.record_lease(lease).await.ok();
            });
        }

        let protocol = Protocol {
            lease: settings.lease.unwrap_or(LOCAL_LEASE),
            quiet_until: clock::now() + quiet,
            max_subscriptions: settings.max_subscriptions,
        };
        let (rules, advisor) =
            (Arc::new(catalog.clone()), Advisor::new(settings.predictor, settings.recorder));
        let origins = settings
            .origins
            .into_iter()
            .map(|origin| (Origin::type_name(&origin.name), Origin::new(origin)))
            .collect();
        let hub =
            Hub::start(store.clone(), origins, attrium_coherence::Authority::new(protocol, catalog, advisor));
        Ok(Self {
            writer: Writer::start(store.clone(), rules.clone(), hub.clone()),
            store,
            hub,
            rules,
            scim_users: settings.scim_users.into(),
        })
    }

    /// Connects a sidecar in this process. It speaks the same protocol as any other.
    pub fn connect(&self) -> Box<dyn Stream> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        tokio::spawn(self.hub.clone().serve(Box::new(ours), false));
        Box::new(theirs)
    }

    pub async fn read(&self, key: &EntityKey) -> Result<Stored, Error> {
        self.store.load(key).await.map_err(writer::store_failed)
    }

    /// Returns once the write is on the disk, and no decision that begins later can read what it replaced.
    pub async fn write(
        &self,
        key: EntityKey,
        edit: Edit,
        precondition: Precondition,
    ) -> Result<Written, Error> {
        let began = Instant::now();
        let written = self.writer.write(key, edit, precondition).await;
        metrics::WRITE_SECONDS.observe(began.elapsed().as_secs_f64());
        written
    }

    /// Subscriptions stay as they are, and the new predictor chooses from the next message on.
    pub fn swap_predictor(&self, predictor: Predictor) {
        drop(self.hub.advise(|advisor| std::mem::replace(&mut advisor.plugin, predictor)));
    }

    /// The names that it owns, and how they have lately been used.
    pub fn observed(&self) -> (Catalog, Usage) {
        self.hub.observed()
    }

    /// Has the whole fleet take up other sets, and says whether they are new. Each attribute must
    /// keep the handling that it had at the start.
    pub fn regroup(&self, mut layout: Layout, observes: bool) -> bool {
        layout.place_marks(&self.scim_users);
        self.hub.regroup(layout, observes)
    }

    pub async fn close(&self) {
        self.hub.advise(|advisor| advisor.recorder.take()).into_iter().for_each(Recorder::finish);
        self.store.close().await;
    }
}
