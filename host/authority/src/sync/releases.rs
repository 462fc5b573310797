//! The log's records of the attributes that leave this process.

use std::collections::{BTreeSet, HashMap};
use std::io;

use attrium_archive::{Log, LogError, Redactor};
use attrium_coherence::{Change, Down, ProtocolError, Up};
use attrium_model::{Attributes, Entity, EntityKey, Holder, reserved};
use serde_json::{Value, json};

/// An entity's type and id, as the log may have them.
pub fn entity_json(redactor: &Redactor, key: &EntityKey) -> Value {
    json!({"type": key.type_name(), "id": redactor.text(key.id())})
}

/// Logs the release of a whole entity. If this fails, the caller must not release it.
pub fn record_entity(log: &Log, to: &str, entity: &Entity) -> Result<(), LogError> {
    record(log, to, &entity.key, entity.version, [&entity.attributes].into_iter())
}

fn record<'a>(
    log: &Log,
    to: &str,
    key: &EntityKey,
    version: u64,
    shown: impl Iterator<Item = &'a Attributes>,
) -> Result<(), LogError> {
    let Some(redactor) = log.redactor() else { return Ok(()) };
    let mut names: BTreeSet<&str> = shown
        .flat_map(Attributes::iter)
        .map(|attribute| &*attribute.name)
        .filter(|name| !reserved::is_reserved(name))
        .collect();
    if names.is_empty() || key.type_name() == reserved::SOURCES.type_name {
        return Ok(());
    }
    let holder = Holder::from_key(key);
    if holder.is_some() {
        names = [reserved::GRANTS].into();
    }
    let key = holder.as_ref().map_or(key, Holder::owner);
    let release = json!({"to": to, "entity": entity_json(redactor, key), "version": version, "names": names});
    log.try_append("release", &release)
}

/// Records what one connection is sent.
pub struct Releases {
    log: Log,
    to: String,
    /// The entity of each open query, since a reply does not name it.
    asked: HashMap<u64, EntityKey>,
}

impl Releases {
    /// Gives `None` if the log is off.
    pub fn new(log: &Log, consumer: &str) -> Option<Self> {
        log.is_enabled().then(|| Self {
            log: log.clone(),
            to: format!("consumer:{consumer}"),
            asked: HashMap::new(),
        })
    }

    /// Notes which entity a query is about. Two open queries with one id are refused, since one would hide the other.
    pub fn note_query(&mut self, message: &Up) -> Result<(), ProtocolError> {
        let (Up::Query { id, key, .. } | Up::Confirm { id, key, .. }) = message else { return Ok(()) };
        match self.asked.insert(*id, key.clone()) {
            Some(_) => Err(ProtocolError("two queries have one id")),
            None => Ok(()),
        }
    }

    /// Logs the attributes in a message. If this fails, the caller must not send it.
    pub fn record(&mut self, message: &Down) -> io::Result<()> {
        let recorded = match message {
            Down::Reply { id, version, sets } => {
                let key =
                    self.asked.remove(id).ok_or_else(|| io::Error::other("a query's id was used twice"))?;
                self.record_sets(&key, *version, sets)
            }
            Down::Notice { key, version, sets } => self.record_sets(key, *version, sets),
            Down::Listed { page, .. } => {
                page.entities.iter().try_for_each(|entity| record_entity(&self.log, &self.to, entity))
            }
            Down::Answered { answer, .. } => {
                answer.entities().iter().try_for_each(|entity| record_entity(&self.log, &self.to, entity))
            }
            Down::Failed { id } => {
                self.asked.remove(id);
                Ok(())
            }
            _ => Ok(()),
        };
        recorded.map_err(io::Error::other)
    }

    fn record_sets(&self, key: &EntityKey, version: u64, sets: &[Change]) -> Result<(), LogError> {
        record(&self.log, &self.to, key, version, sets.iter().filter_map(|set| set.attributes.as_ref()))
    }
}
