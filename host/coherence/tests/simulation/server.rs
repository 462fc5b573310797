//! An authority's process in the simulation: alone on its store, a replica, or a relay.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use attrium_coherence::authority::{LeaseSettings, Outgoing, Output};
use attrium_coherence::replica::{Barrier, Report};
use attrium_coherence::sidecar::{Local, Unbounded};
use attrium_coherence::{
    Access, Authority, Catalog, Item, Page, Predictor, Protocol, ProtocolError, Relay, Replica, SessionId,
    Strategy, Up, WriteId,
};
use attrium_model::{Entity, Moment};
use fastrand::Rng;

use crate::oracle::{Commit, Disk, ENTITIES, Oracle, Places, index, key};
use crate::world::{Bug, LEASE, layout, with_blanket};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Sole,
    Replica,
    Relay,
}

pub struct Random(Rng);

impl Predictor for Random {
    fn on_query(&mut self, _: Item<'_>, _: SessionId, _: u32) -> Strategy {
        [Strategy::Validate, Strategy::Invalidate, Strategy::Push][self.0.usize(..3)]
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        (0..subscribers.len() + self.0.usize(..3))
            .skip(1)
            .map(|_| self.on_query(item, SessionId(0), 0))
            .collect()
    }

    fn on_ack(&mut self, _: Item<'_>, _: SessionId, _: u32) {}
}

pub enum Machine {
    Authority(Box<Authority<Random>>),
    Relay(Box<Relay<Random, Unbounded>>, Arc<Local<Unbounded>>),
}

/// What waits for an [`Output::Done`], or for a replica's round.
pub enum Wait {
    /// A write: when it was published, and what acknowledging it promises.
    Write(Moment, Places),
    /// A connection, by its index, and when it arrived.
    Admit(usize, Moment),
    CatchUp(SessionId, u64),
    Barrier(Barrier),
}

/// How far a replica's round has got. Each step is one statement.
enum Step {
    Idle,
    Begun(Report),
    Reported,
    Read(Disk, Vec<Report>),
    Loaded(Disk, Vec<Report>, Vec<Entity>),
    Evicting(Vec<Report>),
}

struct Feed {
    replica: Replica,
    step: Step,
    /// Which run of the database it is connected to. Each restart begins a new one.
    life: Option<u64>,
    /// The waits for the next round. The field below has those for the round that is under way.
    fresh: Vec<Wait>,
    asked: Vec<Wait>,
    writes: BTreeMap<WriteId, Wait>,
}

/// One process's memory, all of which a crash loses.
pub struct Server {
    pub role: Role,
    pub machine: Machine,
    pub started: Moment,
    pub paused: bool,
    /// Whether a replica hears nothing from its store, and goes on serving.
    pub is_cut_off: bool,
    /// A relay's connection, by its index.
    pub upstream: Option<usize>,
    feed: Option<Feed>,
    /// Reads of the store, with the result once it has been read.
    loads: Vec<(usize, Option<Entity>)>,
    listings: Vec<(SessionId, u64, Option<Page>)>,
    /// The sessions whose replies wait for earlier ones to be written.
    pub unwritten: Vec<SessionId>,
    /// Transactions that are committed and not yet published.
    pub committed: VecDeque<Commit>,
    pub waiting: BTreeMap<WriteId, Wait>,
    last_wait: WriteId,
    /// The waits that are over.
    pub ready: Vec<Wait>,
    bug: Option<Bug>,
}

impl Server {
    /// Starts a server. `now` is by the server's own clock, as every time in this file is.
    pub fn start(
        role: Role,
        oracle: &Oracle,
        now: Moment,
        quiet_until: Moment,
        bug: Option<Bug>,
        random: &mut Rng,
    ) -> Self {
        let limit =
            if role == Role::Sole || bug == Some(Bug::GrantForEver) { Moment::MAX } else { Moment::ZERO };
        let max_subscriptions = [3, 100][random.usize(..2)];
        let predictor = Random(random.fork());
        let machine = if role == Role::Relay {
            let local = Arc::new(Local::new(Unbounded::default()));
            Machine::Relay(Relay::new(max_subscriptions, predictor, local.clone()).into(), local)
        } else {
            let settings = LeaseSettings { length: LEASE, quiet_until, limit };
            let mut authority = Authority::new(
                settings,
                max_subscriptions,
                Catalog::new(with_blanket(layout(), bug)),
                predictor,
            );
            if role == Role::Sole {
                authority.handle_commit(oracle.disk.head, &oracle.disk.names, &[]);
            }
            Machine::Authority(authority.into())
        };
        let leases = match &machine {
            Machine::Authority(authority) => authority.leases(),
            Machine::Relay(relay, _) => relay.downstream.leases(),
        };
        leases.set_reply_window([10, usize::MAX][random.usize(..2)]);
        let feed = (role == Role::Replica).then(|| Feed {
            replica: Replica::new(random.i64(..), LEASE),
            step: Step::Idle,
            life: None,
            fresh: Vec::new(),
            asked: Vec::new(),
            writes: BTreeMap::new(),
        });
        Self {
            role,
            machine,
            started: now,
            paused: false,
            is_cut_off: false,
            upstream: None,
            feed,
            loads: Vec::new(),
            listings: Vec::new(),
            unwritten: Vec::new(),
            committed: VecDeque::new(),
            waiting: BTreeMap::new(),
            last_wait: WriteId::default(),
            ready: Vec::new(),
            bug,
        }
    }

    pub fn authority(&mut self) -> Option<&mut Authority<Random>> {
        match &mut self.machine {
            Machine::Authority(authority) => Some(authority),
            Machine::Relay(..) => None,
        }
    }

    pub fn relay(&mut self) -> Option<&mut Relay<Random, Unbounded>> {
        match &mut self.machine {
            Machine::Relay(relay, _) => Some(relay),
            Machine::Authority(_) => None,
        }
    }

    pub fn expect(&mut self, wait: Wait) -> WriteId {
        let id = self.last_wait.advance();
        self.waiting.insert(id, wait);
        id
    }

    pub fn catch_up(&mut self, wait: Wait) {
        match (self.role, &mut self.feed) {
            _ if self.role == Role::Sole || self.bug == Some(Bug::AdmitAtOnce) => self.ready.push(wait),
            (_, Some(feed)) => feed.fresh.push(wait),
            _ => {
                let id = self.expect(wait);
                self.relay().unwrap().catch_up(id);
            }
        }
    }

    pub fn connect(&mut self, protocol: Protocol, arrived: Moment, now: Moment) -> Option<SessionId> {
        match &mut self.machine {
            Machine::Authority(authority) => {
                Some(authority.handle_connect(&Access::default(), protocol, arrived, now))
            }
            Machine::Relay(relay, _) => relay.handle_connect(&Access::default(), protocol, arrived, now),
        }
    }

    pub fn handle_message(
        &mut self,
        session: SessionId,
        message: Up,
        now: Moment,
    ) -> Result<(), ProtocolError> {
        match &mut self.machine {
            Machine::Authority(authority) => authority.handle_message(session, message, now),
            Machine::Relay(relay, _) => relay.handle_message(session, message, now, 0),
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        match &mut self.machine {
            Machine::Authority(authority) => authority.handle_timeout(now),
            Machine::Relay(relay, _) => relay.handle_timeout(now),
        }
    }

    /// Does the machine's other work, and returns the next thing to send or close.
    pub fn poll_outgoing(&mut self, now: Moment) -> Option<Outgoing> {
        while let Some(feed) = &mut self.feed
            && let Some(write) = feed.replica.poll_done(now)
        {
            self.ready.extend(feed.writes.remove(&write));
        }
        loop {
            let (output, leases) = match &mut self.machine {
                Machine::Authority(authority) => (authority.poll_output(), authority.leases()),
                Machine::Relay(relay, _) => (relay.poll_output(), relay.downstream.leases()),
            };
            let Some(output) = output else { return leases.poll_outgoing() };
            match output {
                Output::Load(key) => self.loads.push((index(&key), None)),
                Output::List { session, id, .. } => self.listings.push((session, id, None)),
                Output::CatchUp { session, id } => self.catch_up(Wait::CatchUp(session, id)),
                Output::Done(id) => match (self.waiting.remove(&id).unwrap(), &mut self.feed) {
                    (Wait::Barrier(barrier), Some(feed)) => feed.replica.handle_settled(barrier),
                    (write, Some(feed)) if self.bug != Some(Bug::AcknowledgeWithoutPeers) => {
                        feed.replica.handle_write(id);
                        feed.writes.insert(id, write);
                    }
                    (wait, _) => self.ready.push(wait),
                },
                Output::Read(..) | Output::Behind => {}
                other => panic!("no history asks for {other:?}"),
            }
        }
    }

    pub fn finish_writing(&mut self, now: Moment) {
        let Some(session) = self.unwritten.pop() else { return };
        match &mut self.machine {
            Machine::Authority(authority) => authority.handle_written(session),
            Machine::Relay(relay, _) => relay.handle_written(session, now, 0),
        }
    }

    /// A load reads the store at one step, and returns at a later one.
    pub fn load(&mut self, oracle: &Oracle, random: &mut Rng) {
        if !self.listings.is_empty() && random.u8(..4) == 0 {
            return self.list(oracle, random);
        }
        let at = random.usize(..self.loads.len().max(1));
        match self.loads.get_mut(at) {
            Some((entity, unread @ None)) => *unread = Some(oracle.disk.load(*entity)),
            Some(_) => {
                let (entity, loaded) = self.loads.swap_remove(at);
                self.authority()
                    .unwrap()
                    .handle_loaded(&key(entity), loaded.as_ref().filter(|_| random.u8(..50) > 0));
            }
            None => {}
        }
    }

    fn list(&mut self, oracle: &Oracle, random: &mut Rng) {
        let at = random.usize(..self.listings.len());
        if self.listings[at].2.is_none() {
            self.listings[at].2 = Some(oracle.disk.page());
        } else {
            let (session, id, page) = self.listings.swap_remove(at);
            self.authority().unwrap().handle_listed(session, id, page.map(Into::into));
        }
    }

    /// Takes one step of a replica's round, and names what happened.
    pub fn follow(&mut self, oracle: &mut Oracle, now: Moment) -> &'static str {
        let (Some(feed), Machine::Authority(authority)) = (&mut self.feed, &mut self.machine) else {
            return "wait";
        };
        // Changes that have been read are applied even if the connection has died since.
        if feed.life != Some(oracle.life) && !matches!(feed.step, Step::Loaded(..)) {
            feed.replica.handle_break(if self.bug == Some(Bug::TrustLostReports) {
                now
            } else {
                now + LEASE
            });
            authority.handle_store_lost();
            feed.life = Some(oracle.life);
            feed.step = Step::Idle;
        }
        let mut barrier = None;
        let mut event = "wait";
        feed.step = match std::mem::replace(&mut feed.step, Step::Idle) {
            Step::Idle => {
                feed.asked.append(&mut feed.fresh);
                Step::Begun(feed.replica.begin_round(now))
            }
            Step::Begun(report) => {
                oracle.reports.insert(report.replica, report);
                Step::Reported
            }
            Step::Reported => Step::Read(oracle.disk.clone(), oracle.reports.values().copied().collect()),
            Step::Read(snapshot, reports) => {
                let is_needed = |entity: &usize| {
                    authority.head().is_some_and(|head| snapshot.changed[*entity] > head)
                        && authority.tracks(&key(*entity))
                };
                let source =
                    if self.bug == Some(Bug::LoadOutsideTheSnapshot) { &oracle.disk } else { &snapshot };
                let entities = (0..ENTITIES).filter(is_needed).map(|entity| source.load(entity)).collect();
                Step::Loaded(snapshot, reports, entities)
            }
            Step::Loaded(Disk { head, names, .. }, reports, entities) => {
                if authority.head().is_some() {
                    let changes = Vec::from_iter(entities.iter().map(|entity| (None, entity)));
                    authority.handle_commit(head, &names, &changes);
                } else {
                    authority.handle_unknown_changes(head, &names);
                }
                let finished = feed.replica.finish_round(head, &reports, now);
                authority.handle_lease_limit(finished.lease_limit);
                barrier = finished.barrier;
                self.ready.append(&mut feed.asked);
                Step::Evicting(finished.silent)
            }
            Step::Evicting(silent) => {
                if oracle.reports.extract_if(.., |_, report| silent.contains(report)).count() > 0 {
                    event = "eviction of a replica";
                }
                Step::Idle
            }
        };
        if let Some(barrier) = barrier {
            let id = self.expect(Wait::Barrier(barrier));
            self.authority().unwrap().handle_barrier(id, now);
        }
        event
    }
}
