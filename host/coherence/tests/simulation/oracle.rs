//! The store, with every state that it has had, and the promises stated against them.

use std::collections::BTreeMap;

use attrium_coherence::replica::Report;
use attrium_coherence::{Names, Page};
use attrium_model::publication::Slot;
use attrium_model::reserved::POLICY_SLOTS;
use attrium_model::{Attribute, Attributes, Entity, EntityKey};
use fastrand::Rng;

pub const USERS: usize = 3;
/// The entity that names the live set of policies. It comes after the users.
pub const SLOT: usize = USERS;
pub const ENTITIES: usize = USERS + 1;
/// The attribute names. Each of the first three is in a set of its own. The others are first written late, if
/// ever.
pub const NAMES: [&str; 6] = ["a", "b", "c", "new1", "new2", "new3"];

pub fn key(entity: usize) -> EntityKey {
    if entity == SLOT { Slot::Live.key().clone() } else { EntityKey::new("user", &entity.to_string()) }
}

pub fn index(key: &EntityKey) -> usize {
    if key == Slot::Live.key() { SLOT } else { key.id().parse().unwrap() }
}

/// For each entity, a place in the store's history.
pub type Places = [usize; ENTITIES];

/// What a decision read: the entity, the name, and the value.
pub type Read = (usize, &'static str, Option<Box<str>>);

type State = [Attributes; ENTITIES];

/// What a backup or a snapshot holds.
#[derive(Clone, Default)]
pub struct Disk {
    pub head: u64,
    /// Each entity's version and attributes, if it exists.
    rows: [Option<(u64, Attributes)>; ENTITIES],
    /// The version that last changed or deleted each entity.
    pub changed: [u64; ENTITIES],
    pub names: Names,
}

impl Disk {
    pub fn load(&self, entity: usize) -> Entity {
        let (version, attributes) = self.rows[entity].clone().unwrap_or((self.head, Attributes::default()));
        Entity { key: key(entity), version, attributes }
    }

    pub fn page(&self) -> Page {
        let existing = (0..USERS).filter(|entity| self.rows[*entity].is_some());
        Page { entities: existing.map(|entity| self.load(entity)).collect(), more: false }
    }

    fn state(&self) -> State {
        std::array::from_fn(|entity| self.load(entity).attributes)
    }
}

/// A committed transaction.
pub struct Commit {
    pub head: u64,
    pub names: Names,
    /// Each entity that it named, before and after.
    pub changes: Vec<(Attributes, Entity)>,
    /// What acknowledging it promises.
    pub promised: Places,
}

pub struct Oracle {
    pub disk: Disk,
    /// The replicas' reports, which a restart of the database loses, and how many of those there were.
    pub reports: BTreeMap<i64, Report>,
    pub life: u64,
    history: Vec<State>,
    /// The latest states whose writes are acknowledged.
    pub acknowledged: Places,
}

fn fits(state: &State, (entity, name, value): &Read) -> bool {
    state[*entity].get(name).map(|attribute| &attribute.json) == value.as_ref()
}

impl Oracle {
    pub fn new() -> Self {
        Self {
            disk: Disk::default(),
            reports: BTreeMap::new(),
            life: 0,
            history: vec![State::default()],
            acknowledged: Places::default(),
        }
    }

    /// Commits a transaction over one entity or several.
    pub fn commit(&mut self, random: &mut Rng) -> Commit {
        let first = random.usize(..USERS);
        let named = Vec::from_iter((0..USERS).filter(|entity| *entity == first || random.u8(..3) == 0));
        let before = self.disk.state();
        let version = self.disk.head + 1;
        for entity in &named {
            self.write(*entity, version, random);
        }
        self.finish_commit(&named, &before, version)
    }

    /// Commits the activation of a new set of policies.
    pub fn activate(&mut self) -> Commit {
        let before = self.disk.state();
        let version = self.disk.head + 1;
        let set = self.history.len().to_string();
        self.put(SLOT, version, [(POLICY_SLOTS.attribute.into(), set.into())].into());
        self.finish_commit(&[SLOT], &before, version)
    }

    fn finish_commit(&mut self, named: &[usize], before: &State, version: u64) -> Commit {
        if self.disk.head == version {
            self.history.push(self.disk.state());
        }
        let latest = self.history.len() - 1;
        Commit {
            head: self.disk.head,
            names: self.disk.names.clone(),
            changes: named.iter().map(|entity| (before[*entity].clone(), self.disk.load(*entity))).collect(),
            promised: std::array::from_fn(|entity| if named.contains(&entity) { latest } else { 0 }),
        }
    }

    /// Deletes the entity, changes some of its attributes, or changes nothing. No value comes twice.
    fn write(&mut self, entity: usize, version: u64, random: &mut Rng) {
        let mut values: BTreeMap<_, _> =
            self.disk.load(entity).attributes.iter().map(|a| (a.name.clone(), a.json.clone())).collect();
        match random.u8(..10) {
            0 | 1 => return,
            2 => values.clear(),
            _ => {
                let names =
                    NAMES.iter().filter(|name| random.u8(..20) < if name.len() == 1 { 10 } else { 1 });
                values.extend(names.map(|&name| (name.into(), self.history.len().to_string().into())));
            }
        }
        self.put(entity, version, values);
    }

    fn put(&mut self, entity: usize, version: u64, values: BTreeMap<Box<str>, Box<str>>) {
        let names = self.disk.names.entry(key(entity).type_name().into()).or_default();
        names.extend(values.keys().map(ToString::to_string));
        let attributes: Attributes =
            values.into_iter().map(|(name, json)| Attribute { name, json, expires: None }).collect();
        self.disk.head = version;
        self.disk.changed[entity] = version;
        self.disk.rows[entity] = (attributes != Attributes::default()).then_some((version, attributes));
    }

    /// Restores a backup. For the promises this is a write of the old values, though the versions go back.
    pub fn restore(&mut self, backup: Disk) {
        self.disk = backup;
        self.history.push(self.disk.state());
    }

    /// Checks a decision against the states that were `acknowledged`, and that its sidecar had `seen`, when it began.
    /// Returns the earliest state of each entity that fits.
    pub fn check(&self, reads: &[Read], acknowledged: Places, seen: Places) -> Result<Places, String> {
        let mut places = seen;
        for (entity, place) in places.iter_mut().enumerate() {
            let own = Vec::from_iter(reads.iter().filter(|(other, ..)| *other == entity).cloned());
            if !own.is_empty() {
                self.find(&own, 0, "half a write")?;
                self.find(&own, acknowledged[entity], "a revoked value")?;
                *place =
                    self.find(&own, acknowledged[entity].max(*place), "an older value than its sidecar had")?;
            }
        }
        // One state must fit all that was read. It is within the decision's lifetime if it has been committed by now,
        // and no change to any of those attributes that was acknowledged at the beginning comes after it.
        let oldest =
            reads.iter().map(|(entity, name, _)| self.last_change(*entity, name, acknowledged[*entity]));
        self.find(reads, oldest.max().unwrap_or(0), "no one state")?;
        Ok(places)
    }

    /// The first state from `first` on that all the reads fit.
    fn find(&self, reads: &[Read], first: usize, what: &str) -> Result<usize, String> {
        let found =
            (first..self.history.len()).find(|at| reads.iter().all(|read| fits(&self.history[*at], read)));
        found.ok_or_else(|| {
            format!("a decision read {what}: {reads:?}, from state {first} of {:?}", self.history)
        })
    }

    /// The last state up to `latest` in which an attribute changed.
    fn last_change(&self, entity: usize, name: &str, latest: usize) -> usize {
        let value = |at: usize| self.history[at][entity].get(name);
        (1..=latest).rfind(|at| value(*at) != value(at - 1)).unwrap_or(0)
    }
}
