//! The store, with every state that each entity has had, and the promises stated against them.

use std::collections::BTreeMap;

use attrium_coherence::replica::Report;
use attrium_model::{Attribute, Attributes, Entity, EntityKey};
use fastrand::Rng;

pub const ENTITIES: usize = 2;
/// The attribute names. Each of the first three is in a set of its own. The others are first written late, if
/// ever.
pub const NAMES: [&str; 6] = ["a", "b", "c", "new1", "new2", "new3"];

pub fn key(entity: usize) -> EntityKey {
    EntityKey::new("user", &entity.to_string())
}

/// For each entity, a place in its history.
pub type Places = [usize; ENTITIES];

/// What a decision read: the entity, the name, and the value.
pub type Reads = Vec<(usize, &'static str, Option<Box<str>>)>;

/// What a backup holds.
#[derive(Clone, Default)]
pub struct Disk {
    pub head: u64,
    /// The entity that each version changed.
    pub log: Vec<usize>,
    /// Each entity's version and attributes, if it exists.
    rows: [Option<(u64, Attributes)>; ENTITIES],
    pub names: Vec<String>,
}

pub struct Oracle {
    pub disk: Disk,
    /// The replicas' reports, which a restart of the database loses, and how many of those there were.
    pub reports: BTreeMap<i64, Report>,
    pub life: u64,
    history: [Vec<Attributes>; ENTITIES],
    /// The latest states whose writes are acknowledged.
    pub acknowledged: Places,
}

impl Oracle {
    pub fn new() -> Self {
        Self {
            disk: Disk::default(),
            reports: BTreeMap::new(),
            life: 0,
            history: [(); ENTITIES].map(|()| vec![Attributes::default()]),
            acknowledged: Places::default(),
        }
    }

    pub fn load(&self, entity: usize) -> Entity {
        let (version, attributes) =
            self.disk.rows[entity].clone().unwrap_or((self.disk.head, Attributes::default()));
        Entity { key: key(entity), version, attributes }
    }

    pub fn latest(&self) -> Places {
        self.history.each_ref().map(|states| states.len() - 1)
    }

    /// Deletes the entity, changes some of its attributes, or changes nothing. No value comes twice.
    pub fn commit(&mut self, entity: usize, random: &mut Rng) {
        let mut values: BTreeMap<_, _> =
            self.load(entity).attributes.iter().map(|a| (a.name.clone(), a.json.clone())).collect();
        match random.u8(..10) {
            0 | 1 => return,
            2 => values.clear(),
            _ => {
                let names =
                    NAMES.iter().filter(|name| random.u8(..20) < if name.len() == 1 { 10 } else { 1 });
                values
                    .extend(names.map(|&name| (name.into(), self.history[entity].len().to_string().into())));
            }
        }
        self.disk.names.extend(values.keys().map(ToString::to_string));
        self.disk.names.sort();
        self.disk.names.dedup();
        let attributes: Attributes =
            values.into_iter().map(|(name, json)| Attribute { name, json, expires: None }).collect();
        self.disk.head += 1;
        self.disk.log.push(entity);
        self.disk.rows[entity] =
            (attributes != Attributes::default()).then(|| (self.disk.head, attributes.clone()));
        self.history[entity].push(attributes);
    }

    /// Restores a backup. For the promises this is a write of the old values, though the versions go back.
    pub fn restore(&mut self, backup: Disk) {
        self.disk = backup;
        for entity in 0..ENTITIES {
            let attributes = self.load(entity).attributes;
            self.history[entity].push(attributes);
        }
    }

    /// Checks that a decision saw each entity in one of its states, no earlier than those that were
    /// `acknowledged` or that the sidecar had `seen` when it began. Returns the earliest that fit.
    pub fn check(&self, reads: &Reads, acknowledged: Places, seen: Places) -> Result<Places, String> {
        let mut places = seen;
        for (entity, states) in self.history.iter().enumerate() {
            let own = || reads.iter().filter(|(other, ..)| *other == entity);
            let fits = |state: &Attributes| {
                own().all(|(_, name, value)| state.get(name).map(|a| &a.json) == value.as_ref())
            };
            let from = |first: usize, what: &str| {
                let found = states[first..].iter().position(fits).map(|offset| first + offset);
                found.ok_or_else(|| {
                    format!(
                        "a decision read {what}: {:?}, from state {first} of {states:?}",
                        own().collect::<Vec<_>>()
                    )
                })
            };
            from(0, "half a write")?;
            from(acknowledged[entity], "a revoked value")?;
            let place = from(acknowledged[entity].max(seen[entity]), "an older value than its sidecar had")?;
            places[entity] = if own().count() > 0 { place } else { seen[entity] };
        }
        Ok(places)
    }
}
