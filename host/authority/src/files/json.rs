//! Reads entities from JSON, in AuthZEN's form or Cedar's: a list of them, or one after another.

use std::cell::Cell;
use std::fmt;
use std::io::{self, Read};

use attrium_model::json::{self, Malformed, Object, quoted};
use attrium_model::{EntityKey, Invalid, MAX_ENTITY_BYTES, PARENTS, Problem, Source};
use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::{Defaults, Entry};

/// The most that one entity may take in a file, where it may be indented.
const MAX_ENTRY_BYTES: usize = 8 * MAX_ENTITY_BYTES;
/// The attribute in which the Cedar plugin looks for tags.
pub const TAGS: &str = "__tags";
/// The member in which `attrium import` says where an entity stands in its own file.
pub const LINE: &str = "__line";

pub fn read(
    source: &Source,
    is_lines: bool,
    defaults: &Defaults,
    take: impl FnMut(Entry) -> bool,
) -> Result<(), Problem> {
    let (file, position) =
        (source.open().map_err(|error| Problem::in_file(&source.name, error))?, Position::default());
    let mut deserializer = serde_json::Deserializer::from_reader(Counted(file, &position));
    let mut list = List { source, defaults, position: &position, take, stopped: None };
    let parsed = if is_lines {
        deserializer
            .into_iter::<Box<RawValue>>()
            .find_map(|raw| raw.map(|raw| list.add(&raw)).map(|goes_on| (!goes_on).then_some(())).transpose())
            .unwrap_or(Ok(()))
    } else {
        deserializer.deserialize_seq(&mut list).and_then(|()| deserializer.end())
    };
    list.stopped.unwrap_or_else(|| {
        parsed.map_err(|error| {
            let Malformed { cause, line, column } = error.into();
            Problem::at_line(&source.name, line.max(position.lines.get()), column, cause)
        })
    })
}

#[derive(Default)]
struct Position {
    /// Line ends so far.
    lines: Cell<usize>,
    /// Bytes since the last entity.
    entry_bytes: Cell<usize>,
}

/// serde_json reads a byte at a time, so this knows just where it is.
struct Counted<'a, R>(R, &'a Position);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.lines.update(|lines| lines + buffer.iter().take(count).filter(|&&byte| byte == b'\n').count());
        self.1.entry_bytes.update(|bytes| bytes + count);
        if self.1.entry_bytes.get() > MAX_ENTRY_BYTES {
            return Err(io::Error::other(format!(
                "an entity is over the limit of {} MiB",
                MAX_ENTITY_BYTES >> 20
            )));
        }
        Ok(count)
    }
}

struct List<'a, F> {
    source: &'a Source,
    defaults: &'a Defaults,
    position: &'a Position,
    take: F,
    /// Why reading ended before the file did.
    stopped: Option<Result<(), Problem>>,
}

impl<F: FnMut(Entry) -> bool> List<'_, F> {
    /// Takes the entity that has just been read, and says whether to go on.
    fn add(&mut self, raw: &RawValue) -> bool {
        self.position.entry_bytes.set(0);
        let line = (self.position.lines.get() + 1).saturating_sub(raw.get().matches('\n').count()) as u64;
        let value = json::parse(raw.get().as_bytes())
            .map_err(|error| self.source.problem(line + error.line as u64 - 1, &error.cause));
        let entry = value.and_then(|value| {
            entity(value, self.defaults, line).map_err(|error| self.source.problem(line, error))
        });
        let goes_on = entry.map(&mut self.take);
        self.stopped = (!matches!(goes_on, Ok(true))).then(|| goes_on.map(drop));
        self.stopped.is_none()
    }
}

impl<'de, F: FnMut(Entry) -> bool> Visitor<'de> for &mut List<'_, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a list of entities, like [{"type": "user", "id": "ann", "properties": {}}]"#)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element::<Box<RawValue>>()?.is_some_and(|raw| self.add(&raw)) {}
        Ok(())
    }
}

fn entity(mut value: Value, defaults: &Defaults, line: u64) -> Result<Entry, Invalid> {
    if let Some(members) = value.as_object_mut().filter(|members| !members.contains_key("uid")) {
        if !members.contains_key("id") {
            return Err(Invalid(r#"expected a list of entities, or one a line, each like {"type": "user", "id": "ann", "properties": {}}"#.into()));
        }
        defaults
            .type_name
            .iter()
            .for_each(|type_name| _ = members.entry("type").or_insert(type_name.as_str().into()));
    }
    let mut object = Object::new(value, "")?;
    let line = object.take(LINE).and_then(|line| line.as_u64()).unwrap_or(line);
    let (key, properties, home) = match object.take("uid") {
        Some(uid) => (
            EntityKey::take(&mut Object::new(unescaped(uid), "uid")?, "uid")?,
            cedar_properties(&mut object)?,
            "attrs",
        ),
        None => {
            (EntityKey::take(&mut object, "")?, object.map("properties")?.unwrap_or_default(), "properties")
        }
    };
    if let Some(stray) = object.rest().keys().next() {
        return Err(Invalid(format!("{key} has a stray {}; attributes belong in `{home}`", quoted(stray))));
    }
    Entry::new(key, properties, line)
}

fn cedar_properties(object: &mut Object<'_>) -> Result<Map<String, Value>, Invalid> {
    let mut properties = object.map("attrs")?.unwrap_or_default();
    // An export leaves an empty one there, since Cedar's own members cannot tell it from none.
    let is_misplaced =
        |value: &Value| *value != Value::Array(Vec::new()) && *value != Value::Object(Map::new());
    if let Some(name) =
        [PARENTS, TAGS].into_iter().find(|&name| properties.get(name).is_some_and(is_misplaced))
    {
        return Err(Invalid(format!("`attrs.{name}` has a meaning of its own here; rename that attribute")));
    }
    let parents = object.list("parents")?.filter(|parents| !parents.is_empty());
    properties.extend(parents.map(|parents| (PARENTS.into(), parents.into_iter().map(unescaped).collect())));
    properties
        .extend(object.map("tags")?.filter(|tags| !tags.is_empty()).map(|tags| (TAGS.into(), tags.into())));
    Ok(properties)
}

/// Cedar may wrap a reference in `__entity`.
fn unescaped(mut reference: Value) -> Value {
    reference.get_mut("__entity").map(Value::take).unwrap_or(reference)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entities(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
        let (folder, mut found) = (tempfile::tempdir().unwrap(), Vec::new());
        std::fs::write(folder.path().join("e.json"), bytes).unwrap();
        let result = super::super::read(
            &Source::new(&folder.path().join("e.json")).unwrap(),
            &Defaults::default(),
            |entry| {
                found.push(format!("{} {} {}", entry.line, entry.key, entry.attributes.to_json()));
                true
            },
        );
        result.map(|()| found).map_err(|problem| problem.one_line().split_once("e.json").unwrap().1.into())
    }

    #[test]
    fn both_forms_load_with_their_lines() {
        let found = entities(
            r#"[{"type": "user", "id": "ann"},
                {"uid": {"__entity": {"type": "User", "id": "bo"}}, "attrs": {"age": 3},
                 "parents": [{"__entity": {"type": "Team", "id": "a"}}], "tags": {"t": 1}}]"#,
        );
        let bo = r#"2 User::"bo" {"__tags":{"t":1},"age":3,"parents":[{"id":"a","type":"Team"}]}"#;
        assert_eq!(found.unwrap(), [r#"1 user::"ann" {}"#, bo]);
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        let entry = |rest: &str| format!("[\n{{\"type\": \"user\", \"id\": \"ann\",\n{rest}}}]").into_bytes();
        for (file, message) in [
            (
                entry(r#""roles": []"#),
                r#":2: user::"ann" has a stray "roles"; attributes belong in `properties`"#,
            ),
            (entry(r#""properties": {"n": 99999999999999999999}"#), ":3: an integer does not fit in 64 bits"),
            (entry(r#""properties": {"parents": 1}"#), r#":2: in user::"ann", `parents` must be a list"#),
            (entry(r#""properties": {,}"#), ":3:16: key must be a string"),
            (entry(&" ".repeat(MAX_ENTRY_BYTES)), "an entity is over the limit of 1 MiB"),
            (b"[{\"type\": \"user\", \"id\": 7}]".into(), ":1: `id` must be a string, not a number"),
            (b"{\"type\": \"user\", \"id\": \"a\"}\n\n{\"id\": \"b\"}".into(), ":3: `type` is required"),
            (b"{}".into(), "expected a list of entities"),
            (b"".into(), ":1:1: there is nothing here"),
        ] {
            let found = entities(file).unwrap_err();
            assert!(found.contains(message), "{found}");
        }
    }
}
