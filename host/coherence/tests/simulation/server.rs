//! An authority's process in the simulation: alone on its store, a replica, or a relay.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use attrium_coherence::authority::{Output, SessionId, Settings};
use attrium_coherence::replica::{Barrier, Report};
use attrium_coherence::sidecar::{Local, Unbounded};
use attrium_coherence::{Access, Authority, Catalog, Garbled, Item, Predictor, Relay, Replica, Strategy, Up};
use attrium_model::clock::Moment;
use attrium_model::{Attributes, Entity};
use fastrand::Rng;

use crate::oracle::{ENTITIES, Oracle, Places, key};
use crate::world::{Bug, LEASE, layout};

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
        (0..subscribers.len() + self.0.usize(..3)).skip(1).map(|_| self.on_query(item, 0, 0)).collect()
    }

    fn on_ack(&mut self, _: Item<'_>, _: SessionId, _: u32) {}
}

pub enum Machine {
    Owner(Box<Authority<Random>>),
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
    Read(u64, Vec<Report>),
    Loaded(u64, Vec<Report>, Vec<Entity>, Vec<String>),
    Evicting(Vec<Report>),
}

struct Feed {
    replica: Replica,
    step: Step,
    seen: u64,
    /// The life of the database that it is connected to.
    life: Option<u64>,
    /// Those who wait for the next round, and for this one.
    fresh: Vec<Wait>,
    asked: Vec<Wait>,
    writes: BTreeMap<u64, Wait>,
}

/// All that a crash loses.
pub struct Server {
    pub role: Role,
    pub machine: Machine,
    pub started: Moment,
    pub paused: bool,
    /// A relay's connection, by its index.
    pub above: Option<usize>,
    feed: Option<Feed>,
    /// Reads of the store, with the result once it has been read.
    loads: Vec<(usize, Option<Entity>)>,
    /// Writes that are committed and not yet published.
    pub committed: VecDeque<(Attributes, Entity, Places)>,
    pub waiting: BTreeMap<u64, Wait>,
    next: u64,
    /// What has waited long enough.
    pub ready: Vec<Wait>,
    bug: Option<Bug>,
}

impl Server {
    /// `now` is by its own clock, as everywhere here.
    pub fn start(
        role: Role,
        oracle: &Oracle,
        now: Moment,
        quiet_until: Moment,
        bug: Option<Bug>,
        random: &mut Rng,
    ) -> Self {
        let mut catalog = Catalog::new(layout());
        catalog.own("user", oracle.disk.names.clone());
        let vouched =
            if role == Role::Sole || bug == Some(Bug::VouchForEver) { Moment::MAX } else { Moment::ZERO };
        let (max_subscriptions, predictor) = ([3, 100][random.usize(..2)], Random(random.fork()));
        let machine = if role == Role::Relay {
            let local = Arc::new(Local::new(Unbounded::default()));
            Machine::Relay(Relay::new(max_subscriptions, predictor, local.clone()).into(), local)
        } else {
            Machine::Owner(
                Authority::new(
                    Settings { lease: LEASE, quiet_until, vouched, max_subscriptions },
                    catalog,
                    predictor,
                )
                .into(),
            )
        };
        let feed = (role == Role::Replica).then(|| {
            let (seen, life, fresh, asked, writes) = Default::default();
            Feed {
                replica: Replica::new(random.i64(..), LEASE),
                step: Step::Idle,
                seen,
                life,
                fresh,
                asked,
                writes,
            }
        });
        let (paused, above, loads, committed, waiting, next, ready) = Default::default();
        Self { role, machine, started: now, paused, above, feed, loads, committed, waiting, next, ready, bug }
    }

    pub fn owner(&mut self) -> Option<&mut Authority<Random>> {
        match &mut self.machine {
            Machine::Owner(owner) => Some(owner),
            Machine::Relay(..) => None,
        }
    }

    pub fn relay(&mut self) -> Option<&mut Relay<Random, Unbounded>> {
        match &mut self.machine {
            Machine::Relay(relay, _) => Some(relay),
            Machine::Owner(_) => None,
        }
    }

    pub fn expect(&mut self, wait: Wait) -> u64 {
        self.next += 1;
        self.waiting.insert(self.next, wait);
        self.next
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

    pub fn connect(&mut self, arrived: Moment, now: Moment) -> Option<SessionId> {
        match &mut self.machine {
            Machine::Owner(owner) => Some(owner.handle_connect(&Access::default(), arrived, now)),
            Machine::Relay(relay, _) => relay.handle_connect(&Access::default(), arrived, now),
        }
    }

    pub fn handle_message(&mut self, session: SessionId, message: Up, now: Moment) -> Result<(), Garbled> {
        match &mut self.machine {
            Machine::Owner(owner) => owner.handle_message(session, message, now),
            Machine::Relay(relay, _) => relay.handle_message(session, message, now, 0),
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        match &mut self.machine {
            Machine::Owner(owner) => owner.handle_timeout(now),
            Machine::Relay(relay, _) => relay.handle_timeout(now),
        }
    }

    /// What it has to send or close. The rest it sees to itself.
    pub fn poll_output(&mut self, now: Moment) -> Option<Output> {
        while let Some(feed) = &mut self.feed
            && let Some(write) = feed.replica.poll_done(now)
        {
            self.ready.extend(feed.writes.remove(&write));
        }
        loop {
            let output = match &mut self.machine {
                Machine::Owner(owner) => owner.poll_output()?,
                Machine::Relay(relay, _) => relay.poll_output()?,
            };
            match output {
                Output::Load(key) => self.loads.push((key.id().parse().unwrap(), None)),
                Output::CatchUp { session, id } => self.catch_up(Wait::CatchUp(session, id)),
                Output::Done(id) => match (self.waiting.remove(&id).unwrap(), &mut self.feed) {
                    (Wait::Barrier(barrier), Some(feed)) => feed.replica.handle_settled(barrier),
                    (write, Some(feed)) if self.bug != Some(Bug::AcknowledgeWithoutPeers) => {
                        feed.replica.handle_write(id);
                        feed.writes.insert(id, write);
                    }
                    (wait, _) => self.ready.push(wait),
                },
                Output::Read(..) => {}
                other => return Some(other),
            }
        }
    }

    /// A load reads the store at one step, and returns at a later one.
    pub fn load(&mut self, oracle: &Oracle, random: &mut Rng) {
        let at = random.usize(..self.loads.len().max(1));
        match self.loads.get_mut(at) {
            Some((entity, unread @ None)) => *unread = Some(oracle.load(*entity)),
            Some(_) => {
                let (entity, loaded) = self.loads.swap_remove(at);
                self.owner().unwrap().handle_loaded(&key(entity), loaded.filter(|_| random.u8(..50) > 0));
            }
            None => {}
        }
    }

    /// Takes one step of a replica's round, and names what happened.
    pub fn follow(&mut self, oracle: &mut Oracle, now: Moment) -> &'static str {
        let (Some(feed), Machine::Owner(owner)) = (&mut self.feed, &mut self.machine) else { return "wait" };
        // What is already read is applied, however dead the connection is by now.
        if feed.life != Some(oracle.life) && !matches!(feed.step, Step::Loaded(..)) {
            feed.replica.handle_break(if self.bug == Some(Bug::TrustLostReports) {
                now
            } else {
                now + LEASE
            });
            owner.handle_unknown_changes();
            (feed.life, feed.step) = (Some(oracle.life), Step::Idle);
        }
        let (mut barrier, mut event) = (None, "wait");
        feed.step = match std::mem::replace(&mut feed.step, Step::Idle) {
            Step::Idle => {
                feed.asked.append(&mut feed.fresh);
                Step::Begun(feed.replica.begin_round(now))
            }
            Step::Begun(report) => {
                oracle.reports.insert(report.replica, report);
                Step::Reported
            }
            Step::Reported => Step::Read(oracle.disk.head, oracle.reports.values().copied().collect()),
            Step::Read(head, reports) => {
                let is_changed = |entity: &usize| {
                    oracle.disk.log[feed.seen as usize..head as usize].contains(entity)
                        && owner.tracks(&key(*entity))
                };
                Step::Loaded(
                    head,
                    reports,
                    (0..ENTITIES).filter(is_changed).map(|entity| oracle.load(entity)).collect(),
                    oracle.disk.names.clone(),
                )
            }
            Step::Loaded(head, reports, entities, names) => {
                owner.handle_names("user", names.iter().map(String::as_str));
                entities.iter().for_each(|entity| owner.handle_change(None, entity));
                let finished = feed.replica.finish_round(head, &reports, now);
                owner.handle_vouch(finished.vouched);
                (feed.seen, barrier) = (head, finished.barrier);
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
            self.owner().unwrap().handle_barrier(id, now);
        }
        event
    }
}
