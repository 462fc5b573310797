//! A sidecar in the simulation: its machine, its clock, and decisions that run one read at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_coherence::sidecar::{Candidate, Local, Next, Read, Response, Unbounded};
use attrium_coherence::{Protocol, Sidecar, View};
use attrium_model::Moment;
use attrium_model::reserved::POLICY_SLOTS;
use fastrand::Rng;

use crate::oracle::{NAMES, Oracle, Places, SLOT, USERS, index, key};
use crate::published::{Found, PublishedSets};

pub struct Node {
    pub local: Arc<Local<Unbounded>>,
    pub machine: Sidecar<Unbounded, u64>,
    /// How fast its clock runs, against the authority's.
    pub rate: f64,
    pub paused: bool,
    /// The index of its connection.
    pub connection: Option<usize>,
    pub protocol: Protocol,
    /// `None` if its policies are not published ones.
    pub published: Option<PublishedSets>,
    pub decisions: Vec<Decision>,
    /// The searches that wait for their page, and the candidates of those that have it.
    pub searches: BTreeMap<u64, Start>,
    candidates: Vec<(Start, Candidate)>,
    /// The latest states that its finished decisions have shown.
    seen: Places,
}

/// What was known when a decision or a search began.
#[derive(Clone, Copy)]
pub struct Start {
    acknowledged: Places,
    seen: Places,
}

pub struct Decision {
    id: u64,
    view: View,
    start: Start,
    /// What the events call it.
    kind: &'static str,
    plan: Vec<(usize, &'static str)>,
    /// This round's answers, and how much of the plan it has asked.
    reads: Vec<crate::oracle::Read>,
    next: usize,
    /// The published set that it decides with, once a round has found that.
    set: Option<Box<str>>,
    has_read_slot: bool,
    is_waiting: bool,
    /// How many fetches it has made in the present session. A test fails if they go on for ever.
    fetches: usize,
}

impl Node {
    pub fn new(rate: f64) -> Self {
        let local = Arc::new(Local::new(Unbounded::default()));
        let machine = Sidecar::new(local.clone());
        Self {
            local,
            machine,
            rate,
            paused: false,
            connection: None,
            protocol: Protocol::V2,
            published: None,
            decisions: Vec::new(),
            searches: BTreeMap::new(),
            candidates: Vec::new(),
            seen: Places::default(),
        }
    }

    pub fn clock(&self, now: Moment) -> Moment {
        now.mul_f64(self.rate)
    }

    /// Begins a decision, one for a stream, one for a search's candidate, or a search.
    pub fn begin(&mut self, id: u64, now: Moment, oracle: &Oracle, random: &mut Rng) {
        let names = if random.bool() { 3 } else { NAMES.len() };
        // With published policies, even a decision that needs no attribute has something to read.
        let fewest = usize::from(self.published.is_none());
        let mut plan: Vec<_> = (0..random.usize(fewest..5))
            .map(|_| (random.usize(..USERS), NAMES[random.usize(..names)]))
            .collect();
        let mut start = Start { acknowledged: oracle.acknowledged, seen: self.seen };
        let now = self.clock(now);
        let (view, kind) = match (random.u8(..12), self.candidates.pop()) {
            (_, Some((search_start, candidate))) => {
                start = search_start;
                plan.insert(
                    random.usize(..=plan.len()),
                    (index(candidate.key()), NAMES[random.usize(..names)]),
                );
                (View::begin(&self.local, now, Some(candidate)), "candidate")
            }
            (0, _) if self.searches.is_empty() => {
                self.searches.insert(id, start);
                return self.machine.list("user".into(), String::new(), id);
            }
            (1, _) => (View::begin(&self.local, now, None).subscribing(), "stream"),
            _ => (View::begin(&self.local, now, None), "decision"),
        };
        self.decisions.push(Decision {
            id,
            view,
            start,
            kind,
            plan,
            reads: Vec::new(),
            next: 0,
            set: None,
            has_read_slot: false,
            is_waiting: false,
            fetches: 0,
        });
    }

    /// Takes one step of one decision, and names what happened.
    pub fn step(&mut self, oracle: &Oracle, random: &mut Rng) -> Result<&'static str, String> {
        let at = random.usize(..self.decisions.len().max(1));
        let Some(decision) = self.decisions.get_mut(at).filter(|decision| !decision.is_waiting) else {
            return Ok("wait");
        };
        if let Some(published) = self.published.as_mut().filter(|_| !decision.has_read_slot) {
            decision.has_read_slot = true;
            match published.find(&mut decision.view, &self.local, decision.set.take(), random) {
                Found::Set(set) => {
                    decision.reads.push((SLOT, POLICY_SLOTS.attribute, set.clone()));
                    decision.set = set;
                }
                Found::Pending => decision.next = decision.plan.len(),
                Found::NotLoaded => {
                    self.decisions.swap_remove(at);
                    return Ok("denial for want of a set");
                }
            }
            return Ok("read of the slot");
        }
        if let Some(&(entity, name)) = decision.plan.get(decision.next) {
            decision.next += 1;
            let Read::Found(found) = decision.view.read(&self.local, &key(entity), name) else {
                // A policy may stop at a pending read. Then the sets are asked for one after another.
                decision.next = if random.bool() { decision.plan.len() } else { decision.next };
                return Ok("pending read");
            };
            decision.reads.push((entity, name, found.attribute.map(|attribute| attribute.json.clone())));
            return Ok(if decision.fetches == 0 { "local read" } else { "read" });
        }

        match decision.view.finish_round() {
            Next::Done => {
                let Decision { reads, start, kind, .. } = self.decisions.swap_remove(at);
                let shown = oracle.check(&reads, start.acknowledged, start.seen)?;
                self.seen = std::array::from_fn(|entity| self.seen[entity].max(shown[entity]));
                Ok(kind)
            }
            Next::Again => {
                decision.begin_round(&self.local);
                Ok("rerun")
            }
            Next::Lease => {
                decision.begin_round(&self.local);
                Ok("wait")
            }
            Next::Fetch(request) => {
                // Each fetch brings a new read, but for the one that finds the view to have lost a set. The first
                // protocol cannot ask for several entities together, and so has no such bound.
                decision.fetches = if self.protocol == Protocol::V1 { 1 } else { decision.fetches + 1 };
                if decision.fetches > decision.plan.len() + usize::from(self.published.is_some()) + 1 {
                    return Err("a decision keeps fetching".into());
                }
                decision.is_waiting = true;
                self.machine.ask(request, decision.id);
                Ok("fetch")
            }
        }
    }

    pub fn answer(&mut self, id: u64, answer: Response) {
        if let Some(start) = self.searches.remove(&id) {
            if let Response::Listed(listed) = answer {
                self.candidates.extend(listed.into_candidates().map(|candidate| (start, candidate)));
            }
            return;
        }
        let decision = self.decisions.iter_mut().find(|decision| decision.id == id).unwrap();
        match answer {
            Response::Fetched(fetched) => decision.view.accept(fetched),
            _ => decision.fetches = 0,
        }
        decision.is_waiting = false;
        decision.begin_round(&self.local);
    }
}

impl Decision {
    fn begin_round(&mut self, local: &Local<Unbounded>) {
        let session = self.view.session();
        self.view.begin_round(local);
        self.fetches = if self.view.session() == session { self.fetches } else { 0 };
        self.reads = Vec::new();
        self.next = 0;
        self.has_read_slot = false;
    }
}
