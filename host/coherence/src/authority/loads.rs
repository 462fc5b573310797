//! Queries that wait for the store.
//!
//! A read of the store can be behind the announced commits, or ahead of them. So each entity that a query waits for
//! also takes the commits announced meanwhile, and is shown only once the commit that left it so has been announced.
//! Entities that were read at different times are then all as the last announced commit left them (*notice first*).

use std::collections::{BTreeMap, HashMap};

use attrium_model::{Entity, EntityKey, reserved};

use crate::ids::SessionId;
use crate::query::QueryUnit;

/// A unit of queries fails if its entities take more than this.
const MAX_UNIT_BYTES: usize = 256 << 20;

#[derive(Default)]
pub struct Loads {
    entities: HashMap<EntityKey, Load>,
    units: BTreeMap<u64, Waiting>,
    /// The units whose entities have all been read.
    read: Vec<u64>,
    /// Such units that wait for room on their sessions' connections.
    held_back: BTreeMap<SessionId, Vec<u64>>,
    last_unit: u64,
}

#[derive(Default)]
struct Load {
    /// How many queries need it.
    users: usize,
    /// The units that wait for the read that is under way, if there is one.
    reading: Option<Vec<u64>>,
    /// The state with the highest version, among the one that was read and those announced since the read began.
    newest: Option<Entity>,
    /// Whether the read may have missed a commit that will never be announced, and so must be repeated.
    is_doubtful: bool,
}

struct Waiting {
    unit: QueryUnit,
    /// How many of its queries wait for a read.
    unread: usize,
    bytes: usize,
}

/// What follows from the end of a read.
pub enum Loaded {
    /// The entity must be read again.
    Doubtful,
    /// These units cannot be answered. There may be none.
    Done { failed: Vec<QueryUnit> },
}

impl Load {
    fn observe(&mut self, entity: &Entity) {
        if self.newest.as_ref().is_none_or(|newest| newest.version <= entity.version) {
            self.newest = Some(entity.clone());
        }
    }
}

impl Loads {
    /// Adds a unit, and returns the entities that must be read for it. It shares any read that began before it.
    pub fn begin(&mut self, unit: QueryUnit) -> Vec<EntityKey> {
        self.last_unit += 1;
        let mut to_read = Vec::new();
        let mut unread = 0;
        for query in &unit.queries {
            let is_new = !self.entities.contains_key(&query.key);
            let load = self.entities.entry(query.key.clone()).or_default();
            // An origin's answer that waits for another unit may have expired, and no commit says so.
            if is_new || (load.reading.is_none() && reserved::is_origin_type(query.key.type_name())) {
                load.reading = Some(Vec::new());
                to_read.push(query.key.clone());
            }
            load.users += 1;
            if let Some(waiting) = &mut load.reading {
                waiting.push(self.last_unit);
                unread += 1;
            }
        }
        if unread == 0 {
            self.read.push(self.last_unit);
        }
        self.units.insert(self.last_unit, Waiting { unit, unread, bytes: 0 });
        to_read
    }

    /// Takes the result of a read, or `None` if it failed.
    pub fn handle_loaded(&mut self, key: &EntityKey, loaded: Option<&Entity>) -> Loaded {
        let mut failed = Vec::new();
        let Some(load) = self.entities.get_mut(key) else { return Loaded::Done { failed } };
        if std::mem::take(&mut load.is_doubtful) {
            return Loaded::Doubtful;
        }
        if let Some(entity) = loaded {
            load.observe(entity);
        }
        for id in load.reading.take().unwrap_or_default() {
            let Some(waiting) = self.units.get_mut(&id) else { continue };
            waiting.unread -= 1;
            waiting.bytes += loaded.map_or(0, |entity| entity.attributes.size());
            if loaded.is_none() || waiting.bytes > MAX_UNIT_BYTES {
                failed.extend(self.units.remove(&id).map(|waiting| waiting.unit));
            } else if waiting.unread == 0 {
                self.read.push(id);
            }
        }
        for unit in &failed {
            self.release(unit);
        }
        self.forget_if_unused(key);
        Loaded::Done { failed }
    }

    /// Takes an entity as an announced commit left it.
    pub fn observe(&mut self, entity: &Entity) {
        if let Some(load) = self.entities.get_mut(&entity.key) {
            load.observe(entity);
        }
    }

    /// Takes the numbers of the units whose entities have all been read. Give each to [`Self::take_if_ready`].
    pub fn take_read(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.read)
    }

    /// Takes a unit, if it can be answered when the commits up to `head` are announced. It comes with the entity for
    /// each of its queries.
    pub fn take_if_ready(
        &mut self,
        id: u64,
        head: Option<u64>,
        has_room: impl FnOnce(SessionId) -> bool,
    ) -> Option<(QueryUnit, Vec<Entity>)> {
        let Waiting { unit, .. } = self.units.get(&id)?;
        if !has_room(unit.session) {
            self.held_back.entry(unit.session).or_default().push(id);
            return None;
        }
        let entities: Option<Vec<&Entity>> =
            unit.queries.iter().map(|query| self.announced(&query.key, head)).collect();
        let Some(entities) = entities else {
            self.read.push(id);
            return None;
        };
        let entities = entities.into_iter().cloned().collect();
        let Waiting { unit, .. } = self.units.remove(&id)?;
        self.release(&unit);
        Some((unit, entities))
    }

    /// Gives the units that were held back another try, where their sessions have room. Returns whether there were any.
    pub fn resume(&mut self, has_room: impl Fn(SessionId) -> bool) -> bool {
        let before = self.read.len();
        self.read
            .extend(self.held_back.extract_if(.., |session, _| has_room(*session)).flat_map(|(_, ids)| ids));
        self.read.len() > before
    }

    /// Whether any unit waits only for a commit to be announced.
    pub fn is_ahead(&self) -> bool {
        !self.read.is_empty()
    }

    /// Forgets every state, and returns the entities that must be read again now. Those that are being read will be
    /// [`Loaded::Doubtful`].
    pub fn start_over(&mut self) -> Vec<EntityKey> {
        let mut to_read = Vec::new();
        for (key, load) in &mut self.entities {
            load.newest = None;
            load.is_doubtful = load.reading.replace(Vec::new()).is_some();
            if !load.is_doubtful {
                to_read.push(key.clone());
            }
        }
        self.read.clear();
        self.held_back.clear();
        for (id, waiting) in &mut self.units {
            waiting.unread = waiting.unit.queries.len();
            waiting.bytes = 0;
            for query in &waiting.unit.queries {
                if let Some(Load { reading: Some(units), .. }) = self.entities.get_mut(&query.key) {
                    units.push(*id);
                }
            }
        }
        // The order of a hash map would make a simulation differ from run to run.
        to_read.sort_unstable();
        to_read
    }

    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.entities.contains_key(key)
    }

    /// An entity, if no commit after `head` made it so. An origin's answers are no part of any commit.
    fn announced(&self, key: &EntityKey, head: Option<u64>) -> Option<&Entity> {
        let entity = self.entities.get(key)?.newest.as_ref()?;
        let is_announced = head.is_some_and(|head| entity.version <= head);
        (is_announced || reserved::is_origin_type(key.type_name())).then_some(entity)
    }

    fn release(&mut self, unit: &QueryUnit) {
        for query in &unit.queries {
            if let Some(load) = self.entities.get_mut(&query.key) {
                load.users -= 1;
            }
            self.forget_if_unused(&query.key);
        }
    }

    fn forget_if_unused(&mut self, key: &EntityKey) {
        if self.entities.get(key).is_some_and(|load| load.users == 0 && load.reading.is_none()) {
            self.entities.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use attrium_model::Attributes;

    use super::*;
    use crate::query::{Intent, Query};

    #[test]
    fn a_unit_that_is_held_back_shares_a_stored_entity_and_never_an_origin_s_answer() {
        for (type_name, is_read_again) in [("user".to_owned(), false), (reserved::origin_type("risk"), true)]
        {
            let key = EntityKey::new(&type_name, "ann");
            let unit = |session| QueryUnit {
                session: SessionId(session),
                queries: vec![Query { id: 1, key: key.clone(), wants: Vec::new(), intent: Intent::Read }],
            };
            let mut loads = Loads::default();
            assert_eq!(loads.begin(unit(1)).len(), 1);
            loads.handle_loaded(
                &key,
                Some(&Entity { key: key.clone(), version: 1, attributes: Attributes::default() }),
            );
            let [id] = loads.take_read()[..] else { panic!("it has been read") };
            assert!(loads.take_if_ready(id, Some(1), |_| false).is_none());

            assert_eq!(loads.begin(unit(2)).len(), usize::from(is_read_again));
            assert_eq!(loads.take_read().is_empty(), is_read_again);
        }
    }
}
