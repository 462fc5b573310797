//! Owns the attributes, or relays them: the write API, seeding, import and export, SCIM, origins,
//! consent, replicas, and the sidecars' connections.
//!
//! Every write takes one path: it is committed, the herald tells the sidecars, and only then is it
//! acknowledged. Start at [`Authority::write`].

mod advisor;
mod batch;
mod bulk;
mod consent;
mod consumers;
pub mod files;
mod herald;
mod holdings;
mod hub;
mod metrics;
mod origins;
mod peers;
mod records;
mod relay;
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
use attrium_model::clock::{self, Moment};
use attrium_model::terms::Terms;
use attrium_model::{Entity, EntityKey};
use attrium_runtime::Predictor;
use attrium_store::{Store, Stored};
use attrium_transport::{Error, Stream};
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;

use advisor::Advisor;
pub use bulk::IMPORT;
pub use consent::Choices;
pub use consumers::Consumers;
use herald::Herald;
use holdings::Holdings;
pub use hub::Hub;
use hub::Machine;
use origins::Origin;
pub use origins::{Address, OriginSettings};
use peers::Peers;
pub use relay::RelaySettings;
pub use routes::entity_routes;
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
    pub lease: Duration,
    /// Whether its one sidecar is in this process.
    pub has_own_sidecar: bool,
    /// Where the other replicas may send sidecars, and where users give their consent.
    pub url: Option<String>,
    pub consent_url: Option<String>,
    pub terms: Option<Arc<Terms>>,
    pub max_subscriptions: usize,
    pub predictor: Predictor,
    pub recorder: Option<Recorder>,
    pub log: attrium_archive::Log,
}

/// A sidecar in this process cannot outlive the authority or be cut off from it, so its lease need
/// never run out under load, unless others write to the store too.
const LOCAL_LEASE: Duration = Duration::from_secs(3600);

/// A running authority. It is cheap to clone.
#[derive(Clone)]
pub struct Authority {
    store: Store,
    herald: Herald,
    writer: Writer,
    rounds: Option<AbortHandle>,
    has_own_sidecar: bool,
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
        (catalog.consent_url, catalog.terms) = (settings.consent_url, settings.terms);
        store.names().await?.into_iter().for_each(|(type_name, names)| catalog.own(&type_name, names));
        if settings.expects_scim {
            catalog.own(INACTIVE.0, [INACTIVE.1.into()]);
        }
        for origin in &settings.origins {
            catalog.add_origin(&origin.type_name, &origin.attributes, &Origin::elsewhere(origin));
        }

        let rules = Arc::new(catalog.clone());

        // A store that was replaced does not know of its forerunner's leases, so assume one like ours.
        let is_alone = settings.has_own_sidecar && !store.is_shared();
        let (lease, recorded) =
            (if is_alone { Duration::ZERO } else { settings.lease }, store.summary().await?.lease);
        if lease > recorded {
            store.record_lease(lease).await?;
        } else if lease < recorded {
            let store = store.clone();
            tokio::spawn(async move {
                tokio::time::sleep(recorded).await;
                store.record_lease(lease).await.ok();
            });
        }

        let (peers, rounds) = store.is_shared().then(|| Peers::new(lease, settings.url)).transpose()?.unzip();
        let protocol = Protocol {
            lease: if is_alone { LOCAL_LEASE } else { lease },
            quiet_until: clock::now() + lease.max(recorded),
            vouched: if peers.is_some() { Moment::ZERO } else { Moment::MAX },
            max_subscriptions: settings.max_subscriptions,
        };
        let origins = settings
            .origins
            .into_iter()
            .map(|origin| (Origin::type_name(&origin.name), Origin::new(origin, &rules)));
        let holdings = Arc::new(Holdings {
            store: store.clone(),
            origins: origins.collect(),
            peers,
            listing: Semaphore::new(2),
        });
        let machine = attrium_coherence::Authority::new(
            protocol,
            catalog,
            Advisor::new(settings.predictor, settings.recorder),
        );
        let herald = Herald {
            hub: Hub::start(Machine::Owner(machine.into(), holdings.clone()), settings.log),
            holdings,
            turn: Arc::default(),
        };
        Ok(Self {
            rounds: rounds.map(|rounds| tokio::spawn(rounds.run(herald.clone())).abort_handle()),
            writer: Writer::start(store.clone(), rules.clone(), herald.clone()),
            store,
            herald,
            rules,
            scim_users: settings.scim_users.into(),
            has_own_sidecar: settings.has_own_sidecar,
        })
    }

    pub fn hub(&self) -> &Arc<Hub> {
        &self.herald.hub
    }

    /// Connects a sidecar in this process. It speaks the same protocol as any other.
    pub async fn connect(&self) -> std::io::Result<(Box<dyn Stream>, Moment)> {
        let ((ours, theirs), began) = (tokio::io::duplex(64 << 10), clock::now());
        self.hub().catch_up().await.map_err(std::io::Error::other)?;
        tokio::spawn(self.hub().clone().serve(Box::new(ours), None, began));
        Ok((Box::new(theirs), began))
    }

    pub async fn read(&self, key: &EntityKey) -> Result<Stored, Error> {
        self.store.load(key).await.map_err(writer::store_failed)
    }

    /// The next entities of a key's type. It is empty only at the end.
    pub async fn page(&self, after: &EntityKey) -> Result<Vec<Entity>, Error> {
        self.store
            .page(after.type_name(), after.id())
            .await
            .map(|(entities, _)| entities)
            .map_err(writer::store_failed)
    }

    /// After an error, it must not be made.
    pub fn record_release(&self, release: &serde_json::Value) -> Result<(), Error> {
        self.hub().log.ask("release", clock::unix_millis(), release).map_err(records::refusal)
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

    /// The names that it owns, and how they have lately been used.
    pub fn observed(&self) -> (Catalog, Usage) {
        (self.hub().catalog(), self.hub().with(|state| state.usage.clone()))
    }

    /// Has the whole fleet take up other sets, and says whether they are new. Each attribute must
    /// keep the handling that it had at the start.
    pub fn regroup(&self, mut layout: Layout, observes: bool) -> bool {
        layout.place_marks(&self.scim_users);
        let is_new = self.hub().with(|state| state.below().handle_layout(layout, observes));
        metrics::REGROUPINGS.inc_by(is_new.into());
        is_new
    }

    pub async fn close(&self) {
        self.hub().close();
        self.rounds.iter().for_each(AbortHandle::abort);
        self.store.close().await;
    }
}
