//! Owns the attributes: the write API, seeding, and the sidecars' connections.
//!
//! Every write takes one path: the writer commits it, the hub tells the sidecars, and only then is
//! it acknowledged. Start at [`Authority::write`].

mod advisor;
mod entity_file;
mod hub;
mod metrics;
mod routes;
mod seed;
mod trace;
mod writer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use attrium_coherence::authority::Settings as Protocol;
use attrium_coherence::{Catalog, Layout};
use attrium_model::{EntityKey, clock};
use attrium_runtime::Predictor;
use attrium_store::{Store, Stored};
use attrium_transport::{Error, Stream};

use advisor::Advisor;
use hub::Hub;
pub use routes::{entity_routes, sync_route};
pub use seed::{Data, Seeded};
pub use trace::{MAX_TRACE_ROWS, Recorder};
use writer::Writer;
pub use writer::{Edit, Precondition, Written};

pub struct Settings {
    pub layout: Layout,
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
}

impl Authority {
    pub async fn start(store: Store, settings: Settings) -> Result<Self, attrium_store::Error> {
        let mut catalog = Catalog::new(settings.layout);
        for (type_name, name) in store.names().await? {
            catalog.own(&type_name, [name]);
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
        let layout = catalog.layout.clone();
        let hub = Hub::start(
            store.clone(),
            attrium_coherence::Authority::new(
                protocol,
                catalog,
                Advisor::new(settings.predictor, settings.recorder),
            ),
        );
        Ok(Self { writer: Writer::start(store.clone(), layout, hub.clone()), store, hub })
    }

    /// Connects a sidecar in this process. It speaks the same protocol as any other.
    pub fn connect(&self) -> Box<dyn Stream> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        tokio::spawn(self.hub.clone().serve(Box::new(ours), false));
        Box::new(theirs)
    }

    pub async fn read(&self, key: &EntityKey) -> Result<Stored, Error> {
        self.store.load(key).await.map_err(|error| writer::store_failed(&error))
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

    pub async fn close(&self) {
        self.hub.advise(|advisor| advisor.recorder.take()).into_iter().for_each(Recorder::finish);
        self.store.close().await;
    }
}
