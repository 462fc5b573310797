//! A sidecar in the simulation: its machine, its clock, and decisions that run one read at a time.

use std::sync::Arc;

use attrium_coherence::sidecar::{Local, Next, Read, Response, Unbounded};
use attrium_coherence::{Sidecar, View};
use attrium_model::Moment;
use fastrand::Rng;

use crate::oracle::{ENTITIES, NAMES, Oracle, Places, Reads, key};

pub struct Node {
    pub local: Arc<Local<Unbounded>>,
    pub machine: Sidecar<Unbounded, u64>,
    /// How fast its clock runs, against the authority's.
    pub rate: f64,
    pub paused: bool,
    /// The index of its connection.
    pub connection: Option<usize>,
    pub decisions: Vec<Decision>,
    /// The latest states that its finished decisions have shown.
    seen: Places,
}

pub struct Decision {
    id: u64,
    view: View,
    acknowledged: Places,
    seen: Places,
    plan: Vec<(usize, &'static str)>,
    /// This round's answers, and how much of the plan it has asked.
    reads: Reads,
    next: usize,
    awaited: usize,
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
            decisions: Vec::new(),
            seen: Places::default(),
        }
    }

    pub fn clock(&self, now: Moment) -> Moment {
        now.mul_f64(self.rate)
    }

    pub fn begin(&mut self, id: u64, now: Moment, oracle: &Oracle, random: &mut Rng) {
        let names = if random.bool() { 3 } else { NAMES.len() };
        let plan = (0..random.usize(1..5))
            .map(|_| (random.usize(..ENTITIES), NAMES[random.usize(..names)]))
            .collect();
        let view = View::begin(&self.local, self.clock(now), None);
        let acknowledged = oracle.acknowledged;
        let seen = self.seen;
        self.decisions.push(Decision {
            id,
            view,
            acknowledged,
            seen,
            plan,
            reads: Vec::new(),
            next: 0,
            awaited: 0,
            fetches: 0,
        });
    }

    /// Takes one step of one decision, and names what happened.
    pub fn step(&mut self, oracle: &Oracle, random: &mut Rng) -> Result<&'static str, String> {
        let at = random.usize(..self.decisions.len().max(1));
        let Some(decision) = self.decisions.get_mut(at).filter(|decision| decision.awaited == 0) else {
            return Ok("wait");
        };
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

        match decision.view.finish_round(&self.local) {
            Next::Done => {
                let Decision { reads, acknowledged, seen, .. } = self.decisions.swap_remove(at);
                let shown = oracle.check(&reads, acknowledged, seen)?;
                self.seen = std::array::from_fn(|entity| self.seen[entity].max(shown[entity]));
                Ok("decision")
            }
            Next::Again | Next::Lease => {
                decision.begin_round(&self.local);
                Ok("new round")
            }
            Next::Fetch(asks) => {
                // An entity may take one fetch for each set, and one more for a shared query that did not
                // help.
                decision.fetches += 1;
                if decision.fetches > ENTITIES * 4 {
                    return Err("a decision keeps fetching".into());
                }
                decision.awaited = asks.len();
                for ask in asks {
                    self.machine.ask(ask, decision.id);
                }
                Ok("fetch")
            }
        }
    }

    pub fn answer(&mut self, id: u64, answer: Response) {
        let decision = self.decisions.iter_mut().find(|decision| decision.id == id).unwrap();
        match answer {
            Response::Fetched(fetched) => decision.view.accept(fetched),
            _ => decision.fetches = 0,
        }
        decision.awaited -= 1;
        if decision.awaited == 0 {
            decision.begin_round(&self.local);
        }
    }
}

impl Decision {
    fn begin_round(&mut self, local: &Local<Unbounded>) {
        let session = self.view.session();
        self.view.begin_round(local);
        self.fetches = if self.view.session() == session { self.fetches } else { 0 };
        self.reads = Vec::new();
        self.next = 0;
    }
}
