//! One history: an authority, its store, three sidecars and the connections between them, with each
//! step chosen at random.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use attrium_coherence::authority::{Output, SessionId, Settings};
use attrium_coherence::sidecar::{self, DRIFT_MARGIN};
use attrium_coherence::{Authority, Catalog, Down, Frame, Item, Layout, Placement, Predictor, Strategy, Up};
use attrium_model::clock::Moment;
use attrium_model::{Attributes, Entity};
use fastrand::Rng;

use crate::oracle::{Disk, ENTITIES, Oracle, Places, key};
use crate::sidecar::Node;

const STEPS: u64 = 3000;
pub const LEASE: Duration = Duration::from_secs(2);

/// A mistake that the world makes on the protocol's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    AcknowledgeAtCommit,
    /// A write that changes nothing is acknowledged without waiting for the one before it.
    AcknowledgeRepeatAtOnce,
    ForgetLeasesOnRestart,
    DriftPastTheMargin,
    /// A sidecar applies a notice set by set.
    SplitNotices,
}

struct Random(Rng);

impl Predictor for Random {
    fn on_query(&mut self, _: Item<'_>, _: SessionId, _: u32) -> Strategy {
        [Strategy::Validate, Strategy::Invalidate, Strategy::Push][self.0.usize(..3)]
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        (0..subscribers.len() + self.0.usize(..3)).skip(1).map(|_| self.on_query(item, 0, 0)).collect()
    }

    fn on_ack(&mut self, _: Item<'_>, _: SessionId, _: u32) {}
}

#[derive(Default)]
struct Connection {
    /// `None` until the authority accepts it.
    session: Option<SessionId>,
    /// Whether the authority's end is closed. What it had sent may still arrive.
    closed: bool,
    /// Whether it has stopped delivering, with neither end told.
    stalled: bool,
    up: VecDeque<Vec<u8>>,
    down: VecDeque<Vec<u8>>,
    /// Acknowledgements to lose, of the extra notices that [`Bug::SplitNotices`] makes.
    extra_acks: usize,
}

/// All that a crash of the authority loses.
struct Process {
    machine: Authority<Random>,
    started: Moment,
    /// Reads of the store, with the result once it has been read.
    loads: Vec<(usize, Option<Entity>)>,
    /// Writes that are committed and not yet published.
    committed: VecDeque<(Attributes, Entity, Places)>,
    /// Published writes: when, and what acknowledging each promises.
    waiting: BTreeMap<u64, (Moment, Places)>,
}

pub struct World {
    random: Rng,
    bug: Option<Bug>,
    now: Moment,
    oracle: Oracle,
    backup: Disk,
    process: Process,
    nodes: [Node; 3],
    connections: Vec<Connection>,
    events: BTreeMap<&'static str, u64>,
}

pub fn layout() -> Layout {
    let own_set = |name: &str| (name.into(), Placement { set: Some(name.into()), ..Placement::default() });
    let mut layout = Layout::default();
    layout.place("user", &["b", "c"].map(own_set).into()).unwrap();
    layout
}

fn start(disk: &Disk, now: Moment, quiet: Duration, random: &mut Rng) -> Process {
    let mut catalog = Catalog::new(layout());
    catalog.own("user", disk.names.clone());
    let settings =
        Settings { lease: LEASE, quiet_until: now + quiet, max_subscriptions: [3, 100][random.usize(..2)] };
    let machine = Authority::new(settings, catalog, Random(random.fork()));
    Process { machine, started: now, loads: Vec::new(), committed: VecDeque::new(), waiting: BTreeMap::new() }
}

impl World {
    pub fn new(seed: u64, bug: Option<Bug>) -> Self {
        let (mut random, oracle, now) = (Rng::with_seed(seed), Oracle::new(), Duration::from_secs(100));
        let drift = if bug == Some(Bug::DriftPastTheMargin) { 0.3 } else { DRIFT_MARGIN * 0.99 };
        let nodes = [1.0 - drift, 1.0, 1.0 + drift].map(Node::new);
        let process = start(&oracle.disk, now, Duration::ZERO, &mut random);
        Self {
            random,
            bug,
            now,
            oracle,
            backup: Disk::default(),
            process,
            nodes,
            connections: Vec::new(),
            events: BTreeMap::new(),
        }
    }

    /// Returns how often each thing happened, or the promise that was broken.
    pub fn run(mut self) -> Result<BTreeMap<&'static str, u64>, String> {
        // Some histories are calm, so that caches fill, and others never settle.
        let trouble = [1, 5, 20][self.random.usize(..3)];
        for step in 0..STEPS {
            let node = self.random.usize(..self.nodes.len());
            match self.random.u32(..1000) {
                roll if roll < trouble => self.make_trouble(node),
                ..50 => self.pass_time(),
                50..75 => self.commit(),
                75..125 => self.publish(step),
                125..225 => self.load(),
                225..400 => self.deliver_up()?,
                _ if self.nodes[node].paused => self.nodes[node].paused = self.random.u8(..150) > 0,
                _ => self.run_sidecar(node, step)?,
            }
            self.flush_sidecar(node);
            self.flush_authority()?;
        }
        Ok(self.events)
    }

    fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    fn make_trouble(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        match (self.random.u8(..15), node.connection.map(|index| &mut self.connections[index])) {
            (0 | 1, Some(connection)) => connection.stalled = true,
            (2, Some(connection)) => connection.closed = true,
            (3, _) => self.disconnect(at),
            (4, _) => node.paused = true,
            (5, _) => *node = Node::new(node.rate),
            (6, _) => {
                node.machine.release();
                self.flush_sidecar(at);
                self.disconnect(at);
            }
            (7, _) => self.backup = self.oracle.disk.clone(),
            (roll @ (8 | 9), _) => {
                if roll == 9 {
                    self.oracle.restore(self.backup.clone());
                    self.count("restore");
                }
                let quiet = if self.bug == Some(Bug::ForgetLeasesOnRestart) { Duration::ZERO } else { LEASE };
                self.process = start(&self.oracle.disk, self.now, quiet, &mut self.random);
                self.connections.iter_mut().for_each(|connection| connection.closed = true);
            }
            (10..13, _) => {
                let place = |name: &str| {
                    (
                        name.into(),
                        Placement { set: Some(self.random.u8(..3).to_string()), ..Placement::default() },
                    )
                };
                let mut layout = Layout::default();
                layout.place("user", &["b", "c", "new1"].map(place).into()).unwrap();
                self.process.machine.handle_layout(layout, false);
                self.count("regrouping");
            }
            _ => drop(node.local.copies.borrow_mut().remove(&key(self.random.usize(..ENTITIES)))),
        }
    }

    fn disconnect(&mut self, at: usize) {
        self.nodes[at].connection = None;
        self.nodes[at].machine.handle_disconnect();
    }

    /// The authority acts on its timer at once, which is the worst case for a slow sidecar.
    fn pass_time(&mut self) {
        let due = self.process.machine.poll_timeout(self.now);
        self.now = due.min(self.now + LEASE.mul_f64(self.random.f64().powi(3) / 3.0));
        self.process.machine.handle_timeout(self.now);
    }

    fn commit(&mut self) {
        let entity = self.random.usize(..ENTITIES);
        let before = self.oracle.load(entity).attributes;
        self.oracle.commit(entity, &mut self.random);
        let (after, mut promised) = (self.oracle.load(entity), Places::default());
        promised[entity] = self.oracle.latest()[entity];
        if self.bug == Some(Bug::AcknowledgeAtCommit) {
            self.acknowledge(promised);
        }
        self.process.committed.push_back((before, after, promised));
    }

    fn publish(&mut self, id: u64) {
        let Some((before, after, promised)) = self.process.committed.pop_front() else { return };
        if self.bug == Some(Bug::AcknowledgeRepeatAtOnce) && before == after.attributes {
            self.acknowledge(promised);
        }
        self.process.waiting.insert(id, (self.now, promised));
        if self.random.u8(..4) > 0 {
            return self.process.machine.handle_write(id, &before, &after, self.now);
        }
        self.process.machine.handle_change(None, &after);
        self.process.machine.handle_barrier(id, self.now);
    }

    fn acknowledge(&mut self, promised: Places) {
        self.oracle.acknowledged =
            std::array::from_fn(|entity| self.oracle.acknowledged[entity].max(promised[entity]));
    }

    /// A load reads the store at one step, and returns at a later one.
    fn load(&mut self) {
        let Process { loads, machine, .. } = &mut self.process;
        let at = self.random.usize(..loads.len().max(1));
        match loads.get_mut(at) {
            Some((entity, unread @ None)) => *unread = Some(self.oracle.load(*entity)),
            Some(_) => {
                let (entity, loaded) = loads.swap_remove(at);
                machine.handle_loaded(&key(entity), loaded.filter(|_| self.random.u8(..50) > 0));
            }
            None => {}
        }
    }

    /// The authority also hears from connections that their sidecars have left.
    fn deliver_up(&mut self) -> Result<(), String> {
        let waiting = self
            .connections
            .iter_mut()
            .filter(|c| !c.closed && !c.stalled && (c.session.is_none() || !c.up.is_empty()));
        let Some(connection) = self.random.choice(waiting.collect::<Vec<_>>()) else { return Ok(()) };
        let Some(session) = connection.session else {
            connection.session = Some(self.process.machine.handle_connect(self.now));
            return Ok(());
        };
        let message = Up::decode(&connection.up.pop_front().unwrap()).unwrap();
        self.process.machine.handle_message(session, message, self.now).map_err(|garbled| garbled.to_string())
    }

    fn run_sidecar(&mut self, at: usize, step: u64) -> Result<(), String> {
        let node = &mut self.nodes[at];
        let clock = node.clock(self.now);
        match (self.random.u8(..100), node.connection.map(|index| &mut self.connections[index])) {
            (..10, None) => {
                node.machine.handle_connect(clock);
                node.connection = Some(self.connections.len());
                self.connections.push(Connection::default());
            }
            (..30, Some(connection)) => match connection.down.pop_front_if(|_| !connection.stalled) {
                Some(frame) => node
                    .machine
                    .handle_message(Down::decode(&frame).unwrap())
                    .map_err(|garbled| garbled.to_string())?,
                // It may be a long while before a sidecar learns that its connection is dead.
                None if (connection.closed || connection.stalled) && self.random.u8(..20) == 0 => {
                    self.disconnect(at)
                }
                None => {}
            },
            (30..38, _) => node.machine.handle_timeout(clock),
            (38..50, _) if node.decisions.len() < 4 => {
                node.begin(step, self.now, &self.oracle, &mut self.random)
            }
            _ => {
                let event = node.step(&self.oracle, &mut self.random)?;
                self.count(event);
            }
        }
        Ok(())
    }

    fn flush_sidecar(&mut self, at: usize) {
        while let Some(output) = self.nodes[at].machine.poll_output() {
            match (output, self.nodes[at].connection.map(|index| &mut self.connections[index])) {
                (sidecar::Output::Send(Up::Ack { .. }), Some(connection)) if connection.extra_acks > 0 => {
                    connection.extra_acks -= 1
                }
                (sidecar::Output::Send(message), Some(connection)) => {
                    connection.up.push_back(message.encode().unwrap())
                }
                (sidecar::Output::Answer(id, answer), _) => self.nodes[at].answer(id, answer),
                (sidecar::Output::Stalled, _) => self.disconnect(at),
                _ => {}
            }
        }
    }

    fn flush_authority(&mut self) -> Result<(), String> {
        while let Some(output) = self.process.machine.poll_output() {
            match output {
                Output::Send(session, message) => {
                    self.count(if message.kind() == "not_modified" {
                        "not modified"
                    } else {
                        message.kind()
                    });
                    self.send_down(session, message);
                }
                Output::Close(session) => {
                    self.connection(session).into_iter().for_each(|connection| connection.closed = true)
                }
                Output::Load(key) => self.process.loads.push((key.id().parse().unwrap(), None)),
                Output::List { .. } | Output::Used(..) => unreachable!(),
                Output::Done(id) => {
                    let (published, promised) = self.process.waiting.remove(&id).unwrap();
                    let outlasted =
                        self.now > published + LEASE / 2 && self.now > self.process.started + LEASE;
                    self.count(if outlasted { "write outlasting a lease" } else { "acknowledged write" });
                    self.acknowledge(promised);
                }
            }
        }
        match self.process.waiting.values().find(|(published, _)| self.now > *published + LEASE) {
            Some(_) => Err("a write has waited for more than one lease".into()),
            None => Ok(()),
        }
    }

    fn connection(&mut self, session: SessionId) -> Option<&mut Connection> {
        self.connections
            .iter_mut()
            .find(|connection| !connection.closed && connection.session == Some(session))
    }

    fn send_down(&mut self, session: SessionId, message: Down) {
        let messages = match message {
            Down::Notice { key, version, sets } if self.bug == Some(Bug::SplitNotices) => sets
                .into_iter()
                .map(|set| Down::Notice { key: key.clone(), version, sets: vec![set] })
                .collect(),
            whole => vec![whole],
        };
        if let Some(connection) = self.connection(session) {
            connection.extra_acks += messages.len() - 1;
            connection.down.extend(messages.iter().map(|message| message.encode().unwrap()));
        }
    }
}
