//! What an authority or a relay puts in the log: writes, changes of consent, and releases.

use std::collections::{BTreeSet, HashMap};

use attrium_archive::{Full, Log};
use attrium_coherence::{CONSENT, Catalog, Change, Consents, Down, Up};
use attrium_model::terms::RECORD;
use attrium_model::{Attribute, Attributes, Entity, EntityKey, clock};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Map, Value, json};

pub fn refusal(Full(cause): Full) -> Error {
    Error::new(StatusCode::SERVICE_UNAVAILABLE, format_args!("this cannot be recorded: {cause}"))
}

fn named(log: &Log, key: &EntityKey) -> Value {
    json!({"type": key.type_name(), "id": log.redactor().map(|redactor| redactor.text(key.id()))})
}

/// Records a committed write. Without `before` it lists all that the entity now has. SCIM's records
/// are left out, since they repeat masked attributes under other names.
pub fn write(
    log: &Log,
    rules: &Catalog,
    how: &str,
    before: Option<&Attributes>,
    Entity { key, version, attributes }: &Entity,
) {
    let Some(redactor) = log.redactor().filter(|_| !key.type_name().starts_with("__scim")) else { return };
    let changed =
        || attributes.iter().filter(|new| before.is_none_or(|before| before.get(&new.name) != Some(new)));
    let shown = |Attribute { name, json, .. }: &Attribute| match rules.handling(key.type_name(), name).masked
        || (key.type_name().starts_with(RECORD) && json.contains(r#""value":"#))
    {
        true => (name.to_string(), redactor.mask(json)),
        false => (name.to_string(), serde_json::from_str(&redactor.json(name, json)).unwrap_or_default()),
    };
    let removed =
        before.into_iter().flat_map(Attributes::iter).filter(|old| attributes.get(&old.name).is_none());
    let values: Map<_, _> =
        changed().map(shown).chain(removed.map(|old| (old.name.to_string(), Value::Null))).collect();
    let expiry = |new: &Attribute| {
        Some((new.name.to_string(), jiff::Timestamp::from_millisecond(new.expires?).ok()?.to_string().into()))
    };
    let expires =
        Some(changed().filter_map(expiry).collect::<Map<_, _>>()).filter(|expires| !expires.is_empty());
    let members = [
        ("entity", named(log, key)),
        ("version", json!(version)),
        ("via", json!(how)),
        ("values", values.into()),
    ];
    log.tell(
        "write",
        &Value::from_iter(members.into_iter().chain(expires.map(|expires| ("expires", expires.into())))),
    );

    let pairs = |attributes: &Attributes| -> BTreeSet<(String, String)> {
        Consents::of(attributes)
            .0
            .into_iter()
            .flat_map(|(name, all)| all.into_iter().map(move |recipient| (name.clone(), recipient)))
            .collect()
    };
    if let Some(before) = before.filter(|before| before.get(CONSENT) != attributes.get(CONSENT)) {
        let (old, new) = (pairs(before), pairs(attributes));
        let list = |these: &BTreeSet<_>, those| {
            Value::from_iter(
                these
                    .difference(those)
                    .map(|(name, recipient)| json!({"name": name, "recipient": recipient})),
            )
        };
        log.tell("consent", &json!({"entity": named(log, key), "version": version, "given": list(&new, &old), "withdrawn": list(&old, &new)}));
    }
}

fn released<'a>(
    log: &Log,
    to: &str,
    key: &EntityKey,
    version: u64,
    shown: impl Iterator<Item = &'a Attributes>,
) -> Result<(), Full> {
    let names: BTreeSet<&str> = shown
        .flat_map(Attributes::iter)
        .map(|attribute| &*attribute.name)
        .filter(|name| !name.starts_with("__"))
        .collect();
    if names.is_empty() {
        return Ok(());
    }
    log.ask(
        "release",
        clock::unix_millis(),
        &json!({"to": to, "entity": named(log, key), "version": version, "names": names}),
    )
}

/// Records that the admin is about to be shown an entity.
pub fn read(log: &Log, entity: &Entity) -> Result<(), Error> {
    released(log, "admin", &entity.key, entity.version, [&entity.attributes].into_iter()).map_err(refusal)
}

/// Records what one connection is sent.
pub struct Releases {
    log: Log,
    to: String,
    /// A reply does not name its entity.
    asked: HashMap<u64, EntityKey>,
}

impl Releases {
    /// `None` if the log is off.
    pub fn new(log: &Log, consumer: &str) -> Option<Self> {
        log.redactor().map(|_| Self {
            log: log.clone(),
            to: format!("consumer:{consumer}"),
            asked: HashMap::new(),
        })
    }

    /// Says whether the message is in order: two open queries with one id would hide a release.
    pub fn hear(&mut self, message: &Up) -> bool {
        !matches!(message, Up::Query { id, key, .. } if self.asked.insert(*id, key.clone()).is_some())
    }

    /// After an error, the message must not be sent.
    pub fn send(&mut self, message: &Down) -> Result<(), Full> {
        let Self { log, to, asked } = self;
        let sets = |key, version: &u64, sets: &[Change]| {
            released(log, to, key, *version, sets.iter().filter_map(|set| set.attributes.as_ref()))
        };
        match message {
            Down::Reply { id, version, sets: changes } => sets(
                &asked.remove(id).ok_or_else(|| Full("a query's id was used twice".into()))?,
                version,
                changes,
            ),
            Down::Notice { key, version, sets: changes } => sets(key, version, changes),
            Down::Listed { page, .. } => page.entities.iter().try_for_each(|entity| {
                released(log, to, &entity.key, entity.version, [&entity.attributes].into_iter())
            }),
            Down::Failed { id } => Ok(_ = asked.remove(id)),
            _ => Ok(()),
        }
    }
}
