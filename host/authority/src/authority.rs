//! Starts an authority, and is the front door to it.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use attrium_archive::Log;
use attrium_coherence::authority::LeaseSettings;
use attrium_coherence::{Catalog, Layout, Protocol};
use attrium_model::fleet::Member;
use attrium_model::reserved::{INACTIVE, SOURCES, SPELLING};
use attrium_model::terms::Terms;
use attrium_model::{Entity, EntityKey, Invalid, Moment, reserved};
use attrium_store::{Names, Store, Stored};
use attrium_system::clock;
use attrium_system::sync::lock;
use attrium_transport::dialer::Connection;
use attrium_transport::{Error, Reporter};
use tokio::task::AbortHandle;

use crate::commit::author::Author;
use crate::commit::edit::{Edit, Write, Written};
use crate::commit::long_write::LongWrite;
use crate::commit::names::{self, NamesToFree};
use crate::commit::pipeline::{Commit, Pipeline};
use crate::commit::queue::WriteQueue;
use crate::commit::request::{Done, Idempotency, Request};
use crate::commit::rules::Rules;
use crate::commit::tidier;
use crate::errors::{log_refused, store_failed};
use crate::reserved_layout::ReservedLayout;
use crate::sync::data_sources::DataSources;
use crate::sync::machine::Machine;
use crate::sync::notifier::Notifier;
use crate::sync::origins::{Origin, OriginSource};
use crate::sync::peers::Peers;
use crate::sync::predictor::{BoxedPredictor, MeteredPredictor};
use crate::sync::server::SyncServer;
use crate::sync::trace::TraceRecorder;
use crate::sync::{releases, roster};
use crate::{errors, metrics};

pub struct Settings {
    pub layout: Layout,
    /// Whether to gather which attributes are used together.
    pub observes: bool,
    pub origins: Vec<OriginSource>,
    /// Whether it follows any database.
    pub has_sources: bool,
    /// The type of SCIM's users.
    pub scim_user_type: String,
    /// Whether deactivated users are denied, whatever the policies say.
    pub deny_inactive: bool,
    /// Whether users' ids are names or addresses, so that a deactivation holds in any spelling.
    pub scim_ids_are_names: bool,
    /// Whether sidecars look for deactivations from the start, and not only once SCIM has had a user.
    pub expects_scim: bool,
    pub lease: Duration,
    /// Whether its one sidecar is in this process.
    pub has_own_sidecar: bool,
    /// Where the other replicas may send sidecars.
    pub url: Option<String>,
    /// Where users give their consent.
    pub consent_url: Option<String>,
    pub terms: Option<Arc<Terms>>,
    pub max_subscriptions: usize,
    pub predictor: BoxedPredictor,
    pub recorder: Option<TraceRecorder>,
    pub log: Log,
    pub reporter: Reporter,
    /// How long sidecars may go on with a published set after their leases have ended.
    pub policies_max_stale: Duration,
}

/// The lease of a sidecar in the same process, when nobody else writes to the store. That sidecar cannot outlive
/// the authority or be cut off from it, so its lease should never run out under load.
const LOCAL_LEASE: Duration = Duration::from_secs(3600);

/// A running authority. It is cheap to clone.
#[derive(Clone)]
pub struct Authority {
    store: Store,
    server: Arc<SyncServer>,
    sources: Arc<DataSources>,
    pipeline: Pipeline,
    queue: WriteQueue,
    /// The tasks that end when it closes.
    tasks: Arc<Mutex<Vec<AbortHandle>>>,
    has_own_sidecar: bool,
    rules: Arc<Rules>,
    reserved_layout: Arc<ReservedLayout>,
    /// Tells it from the other replicas. It is random.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    replica: i64,
    url: Option<Arc<str>>,
}

fn reserved_layout(settings: &Settings) -> ReservedLayout {
    let origins =
        settings.origins.iter().map(|origin| (origin.location().type_name, origin.type_name.clone()));
    ReservedLayout {
        scim_user_type: settings.scim_user_type.clone(),
        has_sources: settings.has_sources,
        origins: origins.collect(),
        policies_max_stale: settings.policies_max_stale,
    }
}

async fn first_catalog(store: &Store, settings: &Settings) -> Result<Catalog, attrium_store::Error> {
    let mut catalog = Catalog::new(reserved_layout(settings).add_to(settings.layout.clone()));
    if settings.has_sources {
        catalog.own(SOURCES.type_name, [SOURCES.attribute.into()]);
    }
    catalog.observes = settings.observes;
    catalog.denies_inactive = settings.deny_inactive.then(|| settings.scim_user_type.clone());
    catalog.consent_url = settings.consent_url.clone();
    catalog.terms = settings.terms.clone();
    for (type_name, names) in store.names().await? {
        catalog.own(&type_name, names);
    }
    if settings.expects_scim {
        catalog.own(INACTIVE.type_name, [INACTIVE.attribute.into()]);
    }
    if settings.scim_ids_are_names && catalog.owns(INACTIVE.type_name, INACTIVE.attribute) {
        catalog.own(INACTIVE.type_name, [SPELLING.into()]);
    }
    for origin in &settings.origins {
        catalog.add_origin(&origin.type_name, &origin.attributes, &origin.location());
    }
    Ok(catalog)
}

/// Records the lease that this authority grants, and returns the longest that an earlier one may have granted.
async fn record_lease(store: &Store, lease: Duration) -> Result<Duration, attrium_store::Error> {
    let recorded = store.summary().await?.lease;
    if lease > recorded {
        store.record_lease(lease).await?;
    } else if lease < recorded {
        // The longer lease stays on record until the last one of that length has ended.
        let store = store.clone();
        tokio::spawn(async move {
            tokio::time::sleep(recorded).await;
            store.record_lease(lease).await.ok();
        });
    }
    // A store that was replaced does not know of the old one's leases, so assume that they were like ours.
    Ok(lease.max(recorded))
}

impl Authority {
    pub async fn start(store: Store, settings: Settings) -> Result<Self, attrium_store::Error> {
        let catalog = first_catalog(&store, &settings).await?;
        let reserved_layout = Arc::new(reserved_layout(&settings));
        let replica = getrandom::u64().map_err(std::io::Error::other)?.cast_signed();
        let rules = Arc::new(Rules::new(catalog.clone()));
        rules.set_sources(store.snapshot().await?.source_scopes().await?);
        let is_alone = settings.has_own_sidecar && !store.is_shared();
        let lease = if is_alone { Duration::ZERO } else { settings.lease };
        let earlier_lease = record_lease(&store, lease).await?;
        let leases = LeaseSettings {
            length: if is_alone { LOCAL_LEASE } else { lease },
            quiet_until: clock::now() + earlier_lease,
            limit: if store.is_shared() { Moment::ZERO } else { Moment::MAX },
        };

        let (peers, commands) = Peers::new(lease);
        let origins = settings.origins.into_iter().map(|source| Origin::new(source, &rules.catalog));
        let sources =
            Arc::new(DataSources::new(store.clone(), origins, store.is_shared().then_some(peers.clone())));
        let predictor = MeteredPredictor::new(settings.predictor, settings.recorder);
        let mut machine =
            attrium_coherence::Authority::new(leases, settings.max_subscriptions, catalog, predictor);
        if !store.is_shared() {
            machine.handle_commit(store.snapshot().await?.read_head().await?, &Names::new(), &[]);
        }
        let server = SyncServer::start(
            Machine::Authority(machine.into()),
            Some(sources.clone()),
            settings.log.clone(),
            settings.reporter,
        );
        let notifier = Notifier::new(server.clone(), sources.clone());

        #[cfg(feature = "postgres")]
        let rounds = if store.is_shared() {
            let rounds = crate::sync::replica::Rounds::new(
                store.clone(),
                notifier.clone(),
                peers,
                commands,
                replica,
                lease,
                settings.url.clone(),
            );
            Some(tokio::spawn(rounds.run()).abort_handle())
        } else {
            None
        };
        #[cfg(not(feature = "postgres"))]
        let rounds = {
            drop(commands);
            None
        };

        let pipeline = Pipeline::new(store.clone(), rules.clone(), settings.log, notifier);
        let tidier = tokio::spawn(tidier::run(pipeline.clone())).abort_handle();
        Ok(Self {
            store,
            server,
            sources,
            queue: WriteQueue::start(pipeline.clone()),
            pipeline,
            tasks: Arc::new(Mutex::new([tidier].into_iter().chain(rounds).collect())),
            has_own_sidecar: settings.has_own_sidecar,
            rules,
            reserved_layout,
            replica,
            url: settings.url.map(Into::into),
        })
    }

    /// Makes one write. Returns once it is on the disk, and no decision that begins later can read what it replaced.
    pub async fn write(&self, author: &Author, key: EntityKey, edit: Edit) -> Result<Written, Error> {
        self.write_if(author, Write::new(key, edit)).await
    }

    /// As [`Self::write`], with a precondition.
    pub async fn write_if(&self, author: &Author, write: Write) -> Result<Written, Error> {
        let done = self.make(Request::single(write, author.clone())?).await?;
        done.written.ok_or_else(|| Invalid("this write names no change".into()).into())
    }

    /// Makes all of some writes or none, with the same promise. Returns a version of the store that includes them.
    pub async fn transact(
        &self,
        author: &Author,
        writes: Vec<Write>,
        idempotency: Option<Idempotency>,
    ) -> Result<u64, Error> {
        Ok(self.make(Request::transaction(writes, author.clone(), idempotency)?).await?.version)
    }

    async fn make(&self, request: Request) -> Result<Done, Error> {
        let began = Instant::now();
        let done = self.queue.make(request).await;
        metrics::WRITE_SECONDS.observe(began.elapsed().as_secs_f64());
        done
    }

    /// Begins a few writes that depend on what is read with them, and are committed together or not at all.
    pub async fn begin(&self) -> Result<Commit, Error> {
        self.pipeline.begin().await
    }

    /// Frees the names of a type that no entity has, and returns them.
    pub async fn free_names(&self, request: &NamesToFree) -> Result<Vec<String>, Error> {
        names::free(&self.pipeline, request).await
    }

    pub async fn begin_long_write(&self) -> Result<LongWrite, Error> {
        LongWrite::begin(self.pipeline.clone()).await
    }

    /// Returns once no decision can use what an origin has said of an id so far. With no id, it only waits for
    /// the notices that are under way.
    pub async fn expire_origin_answer(&self, origin: &str, id: Option<&str>) -> Result<(), Error> {
        let origin =
            self.sources.origin(&reserved::origin_type(origin)).ok_or_else(|| errors::no_origin(origin))?;
        self.pipeline.expire_origin_answer(origin, id).await
    }

    pub async fn read(&self, key: &EntityKey) -> Result<Stored, Error> {
        self.store.load(key).await.map_err(store_failed)
    }

    /// The next entities of a key's type. The result is empty only when there are no more.
    pub async fn entities_after(&self, after: &EntityKey) -> Result<Vec<Entity>, Error> {
        let page = self.store.page(after.type_name(), after.id()).await.map_err(store_failed)?;
        Ok(page.entities)
    }

    /// The store, for reading. A write that went around [`Self::begin`] would reach no sidecar.
    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn scim_user_type(&self) -> &str {
        &self.reserved_layout.scim_user_type
    }

    pub fn has_own_sidecar(&self) -> bool {
        self.has_own_sidecar
    }

    /// Logs a release of attributes. If this fails, the caller must not release them.
    pub fn record_release(&self, release: &serde_json::Value) -> Result<(), Error> {
        self.server.log().try_append("release", release).map_err(log_refused)
    }

    /// Logs that a caller is about to be shown an entity. If this fails, the entity must not be shown.
    pub fn record_read(&self, reader: &Author, entity: &Entity) -> Result<(), Error> {
        releases::record_entity(self.server.log(), reader.name(), entity).map_err(log_refused)
    }

    pub fn sync_server(&self) -> &Arc<SyncServer> {
        &self.server
    }

    /// Connects a sidecar in this process. It speaks the same protocol as any other.
    pub async fn connect(&self) -> std::io::Result<Connection> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        let began = clock::now();
        self.server.catch_up().await.map_err(std::io::Error::other)?;
        tokio::spawn(self.server.clone().serve(Box::new(ours), Protocol::V2, None, None, began));
        Ok(Connection { stream: Box::new(theirs), protocol: Protocol::V2, began })
    }

    /// Switches the whole fleet to other sets, and returns false if they are those in use. Each attribute must
    /// keep the handling that it had at the start.
    pub fn regroup(&self, layout: Layout, observes: bool) -> bool {
        let is_new = self.server.handle_layout(self.reserved_layout.add_to(layout), observes);
        metrics::REGROUPINGS.inc_by(is_new.into());
        is_new
    }

    /// Every process of the fleet that holds a lease, and every replica.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        let own = self.server.own_members(self.url.as_deref().map(Into::into));
        let (mut members, others) = tokio::join!(own, self.members_at_other_replicas());
        members.extend(others.map_err(store_failed)?);
        Ok(roster::in_order(members))
    }

    async fn members_at_other_replicas(&self) -> Result<Vec<Member>, attrium_store::Error> {
        #[cfg(feature = "postgres")]
        if self.store.is_shared() {
            return crate::sync::replica_rolls::members(&self.store, self.replica).await;
        }
        Ok(Vec::new())
    }

    /// Runs a task until the authority closes.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        lock(&self.tasks).push(tokio::spawn(task).abort_handle());
    }

    pub async fn close(&self) {
        self.server.close();
        for task in lock(&self.tasks).iter() {
            task.abort();
        }
        self.store.close().await;
    }
}
