//! Plays reads and writes through an authority and its sidecars, and adds up what the messages cost.
//!
//! Messages arrive at once, caches have no bound, and time stands still, so no lease is ever renewed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::{Attribute, Attributes, Entity, EntityKey, Moment};

use crate::access::Access;
use crate::authority::Authority;
use crate::authority::leases::LeaseSettings;
use crate::authority::output::Outgoing;
use crate::catalog::{Catalog, Names};
use crate::costs::{Costs, Prices};
use crate::ids::SessionId;
use crate::message::{Down, Protocol, ProtocolError, Up};
use crate::predictor::{Item, Predictor, Strategy};
use crate::sidecar::Sidecar;
use crate::sidecar::cache::Unbounded;
use crate::sidecar::fetch::Response;
use crate::sidecar::local::Local;
use crate::sidecar::view::{Next, View};
use crate::{authority, sidecar};

/// Every entity has this one attribute, whose value is the entity's version.
const NAME: &str = "value";
/// Each write is announced at once, so no version is ever ahead of the announcements.
const HEAD: u64 = u64::MAX;

/// What a replay has cost so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub reads: u64,
    pub writes: u64,
    /// Reads that had to ask.
    pub queries: u64,
    pub bytes: u64,
}

impl Totals {
    pub fn bytes_per_request(&self) -> f64 {
        self.bytes as f64 / (self.reads + self.writes).max(1) as f64
    }

    /// The share of reads that had to ask.
    pub fn share_waiting(&self) -> f64 {
        self.queries as f64 / self.reads.max(1) as f64
    }
}

/// Tells the predictor the size that the trace gives, so that no value need really be that large.
struct Resized<P> {
    predictor: P,
    size: usize,
}

impl<P: Predictor> Predictor for Resized<P> {
    fn on_query(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) -> Strategy {
        self.predictor.on_query(Item { size: self.size, ..item }, sidecar, reads)
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        self.predictor.on_write(Item { size: self.size, ..item }, subscribers)
    }

    fn on_ack(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) {
        self.predictor.on_ack(Item { size: self.size, ..item }, sidecar, reads);
    }
}

struct Reader {
    local: Arc<Local<Unbounded>>,
    machine: Sidecar<Unbounded, ()>,
}

pub struct Replay<P> {
    pub totals: Totals,
    prices: Prices,
    authority: Authority<Resized<P>>,
    sessions: HashMap<u32, SessionId>,
    readers: HashMap<SessionId, Reader>,
    versions: HashMap<EntityKey, u64>,
}

impl<P: Predictor> Replay<P> {
    /// Each of `sets` is a type with one set.
    pub fn new<'a>(predictor: P, prices: Prices, sets: impl IntoIterator<Item = &'a str>) -> Self {
        let mut catalog = Catalog::default();
        for set in sets {
            catalog.own(set, [NAME.into()]);
        }
        let settings =
            LeaseSettings { length: Duration::from_secs(1), quiet_until: Moment::ZERO, limit: Moment::MAX };
        let mut authority = Authority::new(settings, usize::MAX, catalog, Resized { predictor, size: 0 });
        authority.handle_commit(HEAD, &Names::new(), &[]);
        Self {
            totals: Totals::default(),
            prices,
            authority,
            sessions: HashMap::new(),
            readers: HashMap::new(),
            versions: HashMap::new(),
        }
    }

    pub fn predictor(&self) -> &P {
        &self.authority.predictor.predictor
    }

    pub fn write(&mut self, key: &EntityKey, size: usize) -> Result<(), ProtocolError> {
        let costs = self.begin(key, size);
        let before = self.entity(key);
        self.totals.writes += 1;
        self.versions.insert(key.clone(), before.version + 1);
        self.authority.handle_commit(HEAD, &Names::new(), &[(Some(&before.attributes), &self.entity(key))]);
        self.deliver(&costs)?;
        Ok(())
    }

    pub fn read(&mut self, key: &EntityKey, size: usize, reader: u32) -> Result<(), ProtocolError> {
        let costs = self.begin(key, size);
        let session = self.session(reader, &costs)?;
        let Reader { local, machine } =
            self.readers.get_mut(&session).ok_or(ProtocolError("a sidecar is gone"))?;
        self.totals.reads += 1;
        let mut view = View::begin(local, Moment::ZERO, None);
        view.read(local, key, NAME);
        if let Next::Fetch(request) = view.finish_round() {
            machine.ask(request, ());
            self.send_up(session, &costs)?;
            if !self.deliver(&costs)? {
                return Err(ProtocolError("a query was not answered"));
            }
        }
        Ok(())
    }

    fn begin(&mut self, key: &EntityKey, size: usize) -> Costs {
        self.authority.predictor.size = size;
        self.prices.of_traffic().of(Item { key, set: key.type_name(), size }, Duration::ZERO)
    }

    fn entity(&self, key: &EntityKey) -> Entity {
        let version = self.versions.get(key).copied().unwrap_or(1);
        let attribute = Attribute { name: NAME.into(), json: version.to_string().into(), expires: None };
        Entity { key: key.clone(), version, attributes: Attributes::from_iter([attribute]) }
    }

    #[expect(clippy::arc_with_non_send_sync, reason = "a replay stays on one thread")]
    fn session(&mut self, reader: u32, costs: &Costs) -> Result<SessionId, ProtocolError> {
        if let Some(session) = self.sessions.get(&reader) {
            return Ok(*session);
        }
        let session =
            self.authority.handle_connect(&Access::default(), Protocol::V2, Moment::ZERO, Moment::ZERO);
        let local = Arc::new(Local::new(Unbounded::default()));
        let mut machine = Sidecar::new(local.clone());
        machine.handle_connect(Protocol::V2, Moment::ZERO);
        self.sessions.insert(reader, session);
        self.readers.insert(session, Reader { local, machine });
        self.deliver(costs)?;
        Ok(session)
    }

    /// Runs until all is quiet, and returns whether a query was answered.
    fn deliver(&mut self, costs: &Costs) -> Result<bool, ProtocolError> {
        let mut answered = false;
        loop {
            while let Some(output) = self.authority.poll_output() {
                if let authority::Output::Load(key) = output {
                    self.authority.handle_loaded(&key, Some(&self.entity(&key)));
                }
            }
            let Some(outgoing) = self.authority.leases().poll_outgoing() else { return Ok(answered) };
            let Outgoing::Send(session, message) = outgoing else { continue };
            self.totals.bytes += u64::from(match &message {
                Down::Reply { .. } if message.has_value() => costs.value,
                Down::Reply { .. } => costs.not_modified,
                Down::Notice { .. } if message.has_value() => costs.push,
                Down::Notice { .. } => costs.notice,
                _ => 0,
            });
            if let Some(reader) = self.readers.get_mut(&session) {
                reader.machine.handle_message(message)?;
            }
            answered |= self.send_up(session, costs)?;
        }
    }

    /// Passes a sidecar's messages to the authority, and returns whether one of its fetches has ended.
    fn send_up(&mut self, session: SessionId, costs: &Costs) -> Result<bool, ProtocolError> {
        let mut answered = false;
        while let Some(output) =
            self.readers.get_mut(&session).and_then(|reader| reader.machine.poll_output())
        {
            answered |= matches!(output, sidecar::Output::Answer((), Response::Fetched(_)));
            if let sidecar::Output::Send(message) = output {
                let asks = matches!(message, Up::Query { .. });
                self.totals.queries += u64::from(asks);
                self.totals.bytes += u64::from(if asks { costs.query } else { costs.ack });
                self.authority.handle_message(session, message, Moment::ZERO)?;
            }
        }
        Ok(answered)
    }
}
