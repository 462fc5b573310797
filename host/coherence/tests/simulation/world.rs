//! One history: authorities, their store, three sidecars and the connections between them, with
//! each step chosen at random.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use attrium_coherence::authority::Outgoing;
use attrium_coherence::sidecar::DRIFT_MARGIN;
use attrium_coherence::{Down, Frame, Layout, Placement, Protocol, SessionId, Up, sidecar};
use attrium_model::Moment;
use fastrand::Rng;

use crate::oracle::{Commit, Disk, ENTITIES, Oracle, Places, USERS, key};
use crate::published::PublishedSets;
use crate::server::{Machine, Role, Server, Wait};
use crate::sidecar::Node;

/// How many steps a history has for each of its servers.
const STEPS: usize = 3000;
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
    AcknowledgeWithoutPeers,
    /// A replica grants leases though it no longer hears from the store.
    GrantForEver,
    /// A replica goes on at once after the database has lost the others' reports.
    TrustLostReports,
    /// A replica or a relay opens a session without catching up.
    AdmitAtOnce,
    /// A relay acknowledges a notice before its sidecars have.
    RelayAcknowledgesAtOnce,
    /// A sidecar applies a commit's notices one by one.
    ApplyInParts,
    /// A relay passes a commit's notices on one by one.
    RelayInParts,
    /// An authority announces a transaction entity by entity.
    AnnounceInParts,
    /// An authority answers from a commit that it has not yet announced.
    AnswerAhead,
    /// A replica loads the changed entities from a later state than the one whose changes it has listed.
    LoadOutsideTheSnapshot,
    /// The queries of a unit are answered one by one, each from the state at its own time.
    ConfirmApart,
    /// A sidecar that has not loaded the live set of policies decides with the last one that it has.
    DecideWhileLoading,
    /// A decision keeps the set of policies that its first round found.
    ReadSlotOnce,
    /// The `max_stale` that covers all attributes covers the live set of policies too.
    SlotUnderBlanket,
}

#[derive(Default)]
struct Connection {
    server: usize,
    /// Whether it speaks the first protocol, as a released sidecar or relay does.
    is_old: bool,
    has_arrived: bool,
    /// `None` until the server accepts it.
    session: Option<SessionId>,
    /// Whether the server's end is closed. What it had sent may still arrive.
    closed: bool,
    /// Whether it has stopped delivering, with neither end told.
    stalled: bool,
    up: VecDeque<Vec<u8>>,
    down: VecDeque<Vec<u8>>,
    /// Acknowledgements to lose, since a planted bug has sent others in their place.
    extra_acks: usize,
}

impl Connection {
    fn protocol(&self) -> Protocol {
        if self.is_old { Protocol::V1 } else { Protocol::V2 }
    }

    fn send_up(&mut self, message: &Up) {
        match message {
            Up::Ack { .. } if self.extra_acks > 0 => self.extra_acks -= 1,
            _ => self.up.push_back(message.encode().unwrap()),
        }
    }

    fn has_reply_next(&self) -> bool {
        self.down.front().is_some_and(|frame| matches!(Down::decode(frame), Ok(Down::Reply { .. })))
    }

    /// Takes the next message. The sidecar may learn only much later that the connection is dead.
    fn receive(&mut self, random: &mut Rng) -> Result<Option<Down>, ()> {
        match self.down.pop_front_if(|_| !self.stalled) {
            None if (self.closed || self.stalled) && random.u8(..20) == 0 => Err(()),
            frame => Ok(frame.map(|frame| Down::decode(&frame).unwrap())),
        }
    }
}

pub struct World {
    random: Rng,
    bug: Option<Bug>,
    /// Whether sets of policies are published, and sidecars decide with them.
    publishes: bool,
    now: Moment,
    oracle: Oracle,
    backup: Disk,
    servers: Vec<Server>,
    /// How fast each one's clock runs.
    rates: Vec<f64>,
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

/// Adds a blanket `max_stale`, which the users are not under and which must not reach the published policies.
pub fn with_blanket(mut layout: Layout, bug: Option<Bug>) -> Layout {
    let blanket = 100 * LEASE;
    layout.place_unnamed_types(blanket);
    layout.place_policies(if bug == Some(Bug::SlotUnderBlanket) { blanket } else { Duration::ZERO });
    layout
}

impl World {
    /// A relay connects to any server before it in `roles`, and a sidecar to any at all.
    pub fn new(roles: &[Role], seed: u64, bug: Option<Bug>) -> Self {
        let mut random = Rng::with_seed(seed);
        let oracle = Oracle::new();
        let now = Duration::from_secs(100);
        // Unless the bug is planted, two clocks that count one lease differ by less than the protocol's
        // margin.
        let drift = if bug == Some(Bug::DriftPastTheMargin) {
            0.3
        } else {
            DRIFT_MARGIN * 0.99 / roles.len().min(2) as f64
        };
        let rate = |_| if roles.len() == 1 { 1.0 } else { 1.0 + if random.bool() { drift } else { -drift } };
        let rates: Vec<f64> = roles.iter().map(rate).collect();
        let servers = roles
            .iter()
            .map(|role| Server::start(*role, &oracle, now, Moment::ZERO, bug, &mut random))
            .collect();
        let nodes = [1.0 - drift, 1.0, 1.0 + drift].map(Node::new);
        Self {
            random,
            bug,
            publishes: false,
            now,
            oracle,
            backup: Disk::default(),
            servers,
            rates,
            nodes,
            connections: Vec::new(),
            events: BTreeMap::new(),
        }
    }

    pub fn publishing(mut self) -> Self {
        self.publishes = true;
        for at in 0..self.nodes.len() {
            self.restart_sidecar(at);
        }
        self
    }

    /// Returns how often each thing happened, or the promise that was broken.
    pub fn run(mut self) -> Result<BTreeMap<&'static str, u64>, String> {
        // Some histories are calm, so that caches fill, and others never settle.
        let trouble = [1, 5, 20][self.random.usize(..3)];
        let size = self.servers.len();
        for step in 0..STEPS * size {
            let node = self.random.usize(..self.nodes.len());
            let at = self.random.usize(..size);
            // With more servers, more must happen between one event and the next.
            match self.random.usize(..1000 * size) {
                roll if roll < trouble => self.make_trouble(node, at),
                ..50 => self.pass_time(),
                roll if roll % 2 == 0 && self.nodes[node].paused => {
                    self.nodes[node].paused = self.random.u8(..150) > 0
                }
                roll if roll % 2 == 0 => self.run_sidecar(node, step as u64)?,
                _ if self.servers[at].paused => self.servers[at].paused = self.random.u8(..150) > 0,
                50..100 => self.commit(at),
                _ => self.run_server(at)?,
            }
            self.flush_sidecar(node);
            (0..size).try_for_each(|at| self.flush_server(at))?;
        }
        Ok(self.events)
    }

    fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    fn clock(&self, at: usize) -> Moment {
        self.now.mul_f64(self.rates[at])
    }

    fn make_trouble(&mut self, near: usize, far: usize) {
        let node = &mut self.nodes[near];
        let connection = self.servers[far].upstream.filter(|_| self.random.bool()).or(node.connection);
        match (
            self.random.u8(..if self.servers.len() == 1 { 15 } else { 21 }),
            connection.map(|index| &mut self.connections[index]),
        ) {
            (0 | 1, Some(connection)) => connection.stalled = true,
            (2, Some(connection)) => connection.closed = true,
            (3 | 15, _) => self.disconnect(near),
            (4, _) => node.paused = true,
            (5, _) => self.restart_sidecar(near),
            (6, _) => {
                node.machine.release(node.clock(self.now));
                self.flush_sidecar(near);
                self.disconnect(near);
            }
            (7, _) => self.backup = self.oracle.disk.clone(),
            (8, _) => self.restart(far),
            (9, _) => {
                self.oracle.restore(self.backup.clone());
                self.count("restore");
                for at in
                    Vec::from_iter((0..self.servers.len()).filter(|at| self.servers[*at].role != Role::Relay))
                {
                    self.restart(at);
                }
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
                let layout = with_blanket(layout, self.bug);
                self.servers[far].authority().map(|authority| authority.handle_layout(layout, false));
                self.count("regrouping");
            }
            (16..19, _) => self.servers[far].paused = true,
            (20, _) => self.servers[far].is_cut_off = true,
            (19, _) => {
                self.oracle.life += 1;
                self.oracle.reports.clear();
                self.count("restart of the database");
            }
            _ => {
                let local = match &self.servers[far].machine {
                    Machine::Relay(_, local) => local,
                    Machine::Authority(_) => &node.local,
                };
                let entity = self.random.usize(..if self.publishes { ENTITIES } else { USERS });
                local.cache.borrow_mut().remove(&key(entity));
                let evicted = Vec::from_iter(self.random.bool().then(|| key(entity)));
                match self.servers[far].relay() {
                    Some(relay) => relay.report_evicted(evicted),
                    None => node.machine.report_evicted(evicted),
                }
            }
        }
    }

    fn restart(&mut self, at: usize) {
        let now = self.clock(at);
        let quiet = if self.bug == Some(Bug::ForgetLeasesOnRestart) { Duration::ZERO } else { LEASE };
        self.servers[at] =
            Server::start(self.servers[at].role, &self.oracle, now, now + quiet, self.bug, &mut self.random);
        for connection in &mut self.connections {
            connection.closed |= connection.server == at;
        }
    }

    fn restart_sidecar(&mut self, at: usize) {
        self.nodes[at] = Node::new(self.nodes[at].rate);
        self.nodes[at].published = self.publishes.then(|| PublishedSets::new(self.bug));
    }

    fn disconnect(&mut self, at: usize) {
        self.nodes[at].connection = None;
        self.nodes[at].machine.handle_disconnect();
    }

    fn dial(&mut self, below: usize) -> usize {
        let server = self.random.usize(..below);
        let is_old = self.random.u8(..6) == 0;
        self.connections.push(Connection { server, is_old, ..Connection::default() });
        self.connections.len() - 1
    }

    /// Moves time on. Servers act on their timers at once, which is the worst case for a slow sidecar.
    fn pass_time(&mut self) {
        let now = self.now;
        let is_sole = self.servers.len() == 1;
        let due = self.servers[0]
            .authority()
            .filter(|_| is_sole)
            .map_or(Moment::MAX, |authority| authority.poll_timeout(now));
        self.now = due.min(now + LEASE.mul_f64(self.random.f64().powi(3) / 3.0));
        for at in 0..self.servers.len() {
            let now = self.clock(at);
            if !self.servers[at].paused {
                self.servers[at].handle_timeout(now);
            }
        }
    }

    fn commit(&mut self, at: usize) {
        if self.servers[at].role == Role::Relay {
            return;
        }
        let commit = if self.publishes && self.random.u8(..3) == 0 {
            self.count("activation");
            self.oracle.activate()
        } else {
            self.oracle.commit(&mut self.random)
        };
        if self.bug == Some(Bug::AcknowledgeAtCommit) {
            self.acknowledge(commit.promised);
        }
        self.servers[at].committed.push_back(commit);
    }

    /// Announces a commit, and begins its wait. A replica hears even of its own commits from its rounds.
    fn publish(&mut self, at: usize) {
        let Some(Commit { head, names, mut changes, promised }) = self.servers[at].committed.pop_front()
        else {
            return;
        };
        let is_repeat = changes.iter().all(|(before, after)| *before == after.attributes);
        if self.bug == Some(Bug::AcknowledgeRepeatAtOnce) && is_repeat {
            self.acknowledge(promised);
        }
        let now = self.clock(at);
        let keys = Vec::from_iter(changes.iter().map(|(_, after)| after.key.clone()));
        let is_sole = self.servers[at].role == Role::Sole;
        let id = self.servers[at].expect(Wait::Write(now, promised));
        let authority = self.servers[at].authority().unwrap();
        let is_small = self.random.u8(..4) > 0;
        let head = if self.bug == Some(Bug::AnswerAhead) { u64::MAX } else { head };
        let part_length = if self.bug == Some(Bug::AnnounceInParts) { 1 } else { ENTITIES };
        changes.retain(|(_, after)| is_small || authority.tracks(&after.key));
        let changes =
            Vec::from_iter(changes.iter().map(|(before, after)| (is_small.then_some(before), after)));
        if is_sole && self.random.u8(..50) == 0 {
            authority.handle_unknown_changes(head, &names);
        } else if is_sole && changes.is_empty() {
            authority.handle_commit(head, &names, &[]);
        } else if is_sole {
            for part in changes.chunks(part_length) {
                authority.handle_commit(head, &names, part);
            }
        }
        if is_small {
            authority.handle_entity_barrier(id, &keys, now);
        } else {
            authority.handle_barrier(id, now);
        }
    }

    fn acknowledge(&mut self, promised: Places) {
        self.oracle.acknowledged =
            std::array::from_fn(|entity| self.oracle.acknowledged[entity].max(promised[entity]));
    }

    fn run_server(&mut self, at: usize) -> Result<(), String> {
        if !self.servers[at].unwritten.is_empty() && self.random.u8(..8) == 0 {
            let now = self.clock(at);
            self.servers[at].finish_writing(now);
            self.count("wait for room");
        }
        let now = self.clock(at);
        match (self.random.u8(..10), self.servers[at].role) {
            (..4, _) => self.deliver_up(at)?,
            (_, Role::Relay) => self.run_relay(at)?,
            (4, _) => self.publish(at),
            (7.., Role::Replica) if self.servers[at].is_cut_off => {
                self.servers[at].is_cut_off = self.random.u8(..100) > 0
            }
            (7.., Role::Replica) => {
                let event = self.servers[at].follow(&mut self.oracle, now);
                self.count(event);
            }
            _ => self.servers[at].load(&self.oracle, &mut self.random),
        }
        Ok(())
    }

    fn run_relay(&mut self, at: usize) -> Result<(), String> {
        let now = self.clock(at);
        let Some(index) = self.servers[at].upstream else {
            let index = self.dial(at);
            self.servers[at].upstream = Some(index);
            self.servers[at]
                .relay()
                .unwrap()
                .handle_upstream_connect(self.connections[index].protocol(), now);
            return Ok(());
        };
        let relay = self.servers[at].relay().unwrap();
        let connection = &mut self.connections[index];
        match connection.receive(&mut self.random) {
            Ok(Some(Down::Together { .. }))
                if self.bug == Some(Bug::RelayInParts) && !connection.has_reply_next() => {}
            Ok(Some(message)) if !relay.is_stalled() => {
                if self.bug == Some(Bug::RelayAcknowledgesAtOnce) && matches!(message, Down::Notice { .. }) {
                    connection.up.push_back(Up::Ack { reads: Vec::new() }.encode().unwrap());
                    connection.extra_acks += 1;
                }
                relay.handle_upstream_message(message, now).map_err(|error| error.to_string())?
            }
            Ok(None) if !relay.is_stalled() => {}
            _ => {
                relay.handle_upstream_disconnect();
                self.servers[at].upstream = None;
            }
        }
        Ok(())
    }

    /// Delivers a message to a server, which may come on a connection that its sidecar has left.
    fn deliver_up(&mut self, at: usize) -> Result<(), String> {
        let has_news = |c: &Connection| {
            c.server == at && !c.closed && !c.stalled && (!c.has_arrived || !c.up.is_empty())
        };
        let waiting =
            Vec::from_iter((0..self.connections.len()).filter(|index| has_news(&self.connections[*index])));
        let Some(index) = self.random.choice(waiting) else { return Ok(()) };
        let now = self.clock(at);
        let connection = &mut self.connections[index];
        let server = &mut self.servers[at];
        let Some(session) = connection.session else {
            connection.has_arrived = true;
            connection.closed = server.relay().is_some_and(|relay| !relay.is_connected());
            server.catch_up(Wait::Admit(index, now));
            return Ok(());
        };
        let message = Up::decode(&connection.up.pop_front().unwrap()).unwrap();
        *self.events.entry(message.kind()).or_default() += 1;
        if self.bug == Some(Bug::ConfirmApart) && matches!(message, Up::Together { .. }) {
            return Ok(());
        }
        server.handle_message(session, message, now).map_err(|error| error.to_string())
    }

    fn run_sidecar(&mut self, at: usize, step: u64) -> Result<(), String> {
        let node = &mut self.nodes[at];
        let clock = node.clock(self.now);
        match (self.random.u8(..100), node.connection.map(|index| &mut self.connections[index])) {
            (..10, None) => {
                let index = self.dial(self.servers.len());
                let node = &mut self.nodes[at];
                node.connection = Some(index);
                node.protocol = self.connections[index].protocol();
                node.machine.handle_connect(node.protocol, clock);
            }
            (..30, Some(connection)) => match connection.receive(&mut self.random) {
                Ok(Some(Down::Together { .. }))
                    if matches!(self.bug, Some(Bug::ApplyInParts | Bug::SplitNotices))
                        && !connection.has_reply_next() => {}
                Ok(message) => message
                    .map_or(Ok(()), |message| node.machine.handle_message(message))
                    .map_err(|error| error.to_string())?,
                Err(()) => self.disconnect(at),
            },
            (30..38, _) => node.machine.handle_timeout(clock),
            (38..50, _) if node.decisions.len() < 4 => {
                node.begin(step, self.now, &self.oracle, &mut self.random)
            }
            (_, connection) => {
                let server = connection.map(|connection| &self.servers[connection.server]);
                let above = server
                    .and_then(|server| server.upstream)
                    .map(|index| self.servers[self.connections[index].server].role);
                let event = match (node.step(&self.oracle, &mut self.random)?, above) {
                    ("decision", Some(Role::Relay)) => "decision behind two relays",
                    ("decision", Some(_)) => "decision behind a relay",
                    (event, _) => event,
                };
                self.count(event);
            }
        }
        Ok(())
    }

    fn flush_sidecar(&mut self, at: usize) {
        while let Some(output) = self.nodes[at].machine.poll_output() {
            match (output, self.nodes[at].connection.map(|index| &mut self.connections[index])) {
                (sidecar::Output::Send(message), Some(connection)) => connection.send_up(&message),
                (sidecar::Output::Answer(id, answer), _) => self.nodes[at].answer(id, answer),
                (sidecar::Output::Stalled, _) => self.disconnect(at),
                _ => {}
            }
        }
    }

    fn flush_server(&mut self, at: usize) -> Result<(), String> {
        let now = self.clock(at);
        while !self.servers[at].paused {
            if let Some(outgoing) = self.servers[at].poll_outgoing(now) {
                match outgoing {
                    Outgoing::Send(session, message) => self.send_down(at, session, message),
                    Outgoing::SendCalendar(session) => {
                        self.send_down(at, session, Down::Calendar { millis: 0 })
                    }
                    Outgoing::AwaitWritten(session) => self.servers[at].unwritten.push(session),
                    Outgoing::Close(session) => {
                        if let Some(connection) = self.connection(at, session) {
                            connection.closed = true;
                        }
                    }
                }
            } else if let Some(wait) = self.servers[at].ready.pop() {
                self.finish(at, wait, now);
            } else if let Some((index, message)) = self.servers[at]
                .upstream
                .zip(self.servers[at].relay().and_then(|relay| relay.poll_upstream()))
            {
                self.connections[index].send_up(&message);
            } else {
                break;
            }
        }
        let is_late = |wait: &Wait| matches!(wait, Wait::Write(published, _) if now > *published + LEASE);
        if self.servers.len() == 1 && self.servers[at].waiting.values().any(is_late) {
            return Err("a write has waited for more than one lease".into());
        }
        Ok(())
    }

    fn finish(&mut self, at: usize, wait: Wait, now: Moment) {
        let server = &mut self.servers[at];
        match wait {
            Wait::Write(published, promised) => {
                let outlasted = now > published + LEASE / 2 && now > server.started + LEASE;
                self.count(if outlasted { "write outlasting a lease" } else { "acknowledged write" });
                self.acknowledge(promised);
            }
            Wait::Admit(index, arrived) => {
                let connection = &mut self.connections[index];
                connection.session = server.connect(connection.protocol(), arrived, now);
            }
            Wait::CatchUp(session, id) => server.authority().unwrap().handle_caught_up(session, id, true),
            Wait::Barrier(_) => unreachable!(),
        }
    }

    fn connection(&mut self, at: usize, session: SessionId) -> Option<&mut Connection> {
        self.connections.iter_mut().rfind(|c| !c.closed && (c.server, c.session) == (at, Some(session)))
    }

    fn send_down(&mut self, at: usize, session: SessionId, message: Down) {
        self.count(if message.kind() == "not_modified" { "not modified" } else { message.kind() });
        let messages = match message {
            Down::Notice { key, version, sets } if self.bug == Some(Bug::SplitNotices) => sets
                .into_iter()
                .map(|set| Down::Notice { key: key.clone(), version, sets: vec![set] })
                .collect(),
            whole => vec![whole],
        };
        if let Some(connection) = self.connection(at, session) {
            connection.extra_acks += messages.len() - 1;
            connection.down.extend(messages.iter().map(|message| message.encode().unwrap()));
        }
    }
}
