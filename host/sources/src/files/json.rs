//! Reads entities from JSON, in AuthZEN's form or Cedar's, and Cedar's links: a list of them, or one after another.
//! OPA's data document is read through here too.

use std::cell::Cell;
use std::io::Read;
use std::ops::ControlFlow;
use std::{fmt, io};

use attrium_model::json::{Malformed, Object, quoted};
use attrium_model::reserved::{CEDAR_ENTITY, LINE, TAGS};
use attrium_model::{EntityKey, Invalid, MAX_ENTITY_BYTES, PARENTS, Problem, json};
use attrium_system::DataFile;
use serde::de::{DeserializeSeed, Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::entry::{Defaults, Entry};
use super::{links, opa};

/// The most that one entity may take in a file, where it may be indented.
const MAX_ENTRY_BYTES: usize = 8 * MAX_ENTITY_BYTES;

/// How a file holds its entities.
#[derive(Clone, Copy)]
pub enum Layout {
    List,
    /// One object after another.
    Lines,
    /// OPA's data document.
    Document,
}

/// Passes each entity to `take`.
pub fn read(
    source: &DataFile,
    layout: Layout,
    defaults: &Defaults,
    take: impl FnMut(Entry) -> ControlFlow<()>,
) -> Result<(), Problem> {
    let file = source.open().map_err(|error| Problem::in_file(&source.name, error))?;
    let position = Position::default();
    let mut deserializer =
        serde_json::Deserializer::from_reader(CountingReader { inner: file, position: &position });
    let mut list = List { source, defaults, position: &position, take, stopped: None };
    let parsed = match layout {
        Layout::Lines => list.add_each(deserializer.into_iter()),
        Layout::List => deserializer.deserialize_seq(&mut list).and_then(|()| deserializer.end()),
        Layout::Document => {
            let take = &mut |type_name: &str, id: &str, raw: &RawValue| {
                list.add_as(raw, |value, line| opa::entity(type_name, id, value, line))
            };
            let level = opa::Level { type_name: defaults.type_name.as_deref(), take };
            level.deserialize(&mut deserializer).and_then(|()| deserializer.end())
        }
    };
    if let Some(outcome) = list.stopped {
        return outcome;
    }
    parsed.map_err(|error| {
        let Malformed { cause, line, column } = Malformed::new(&error, &position.last_bytes.get());
        Problem::at_line(&source.name, line.max(position.lines.get()), column, cause)
    })
}

#[derive(Default)]
struct Position {
    /// How many lines have ended so far.
    lines: Cell<usize>,
    /// Bytes since the last entity.
    entry_bytes: Cell<usize>,
    /// The last two bytes that were no white space.
    last_bytes: Cell<[u8; 2]>,
}

/// Keeps a [`Position`] up to date. The position is exact, since serde_json reads one byte at a time.
struct CountingReader<'a, R> {
    inner: R,
    position: &'a Position,
}

impl<R: Read> Read for CountingReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        let line_ends = buffer.iter().take(count).filter(|&&byte| byte == b'\n').count();
        self.position.lines.update(|lines| lines + line_ends);
        for &byte in buffer.iter().take(count).filter(|byte| !byte.is_ascii_whitespace()) {
            self.position.last_bytes.update(|[_, last]| [last, byte]);
        }
        self.position.entry_bytes.update(|bytes| bytes + count);
        if self.position.entry_bytes.get() > MAX_ENTRY_BYTES {
            return Err(io::Error::other(format!(
                "an entity is over the limit of {} MiB",
                MAX_ENTITY_BYTES >> 20
            )));
        }
        Ok(count)
    }
}

struct List<'a, F> {
    source: &'a DataFile,
    defaults: &'a Defaults,
    position: &'a Position,
    take: F,
    /// Why reading ended before the file did.
    stopped: Option<Result<(), Problem>>,
}

impl<F: FnMut(Entry) -> ControlFlow<()>> List<'_, F> {
    fn add_each(
        &mut self,
        items: impl Iterator<Item = serde_json::Result<Box<RawValue>>>,
    ) -> serde_json::Result<()> {
        for raw in items {
            if self.add(&raw?).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Takes the entity that has just been read, and says whether to go on.
    fn add(&mut self, raw: &RawValue) -> ControlFlow<()> {
        let defaults = self.defaults;
        self.add_as(raw, |value, line| entity(value, defaults, line))
    }

    /// As [`Self::add`], with `convert` to make the entity of a value and its line.
    fn add_as(
        &mut self,
        raw: &RawValue,
        convert: impl FnOnce(Value, u64) -> Result<Entry, Invalid>,
    ) -> ControlFlow<()> {
        self.position.entry_bytes.set(0);
        let line = (self.position.lines.get() + 1).saturating_sub(raw.get().matches('\n').count()) as u64;
        let value = json::parse(raw.get().as_bytes())
            .map_err(|error| self.source.problem(line + error.line as u64 - 1, &error.cause));
        let entry =
            value.and_then(|value| convert(value, line).map_err(|error| self.source.problem(line, error)));
        match entry.map(&mut self.take) {
            Ok(ControlFlow::Continue(())) => return ControlFlow::Continue(()),
            Ok(ControlFlow::Break(())) => self.stopped = Some(Ok(())),
            Err(problem) => self.stopped = Some(Err(problem)),
        }
        ControlFlow::Break(())
    }
}

impl<'de, F: FnMut(Entry) -> ControlFlow<()>> Visitor<'de> for &mut List<'_, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a list of entities, like [{"type": "user", "id": "ann", "properties": {}}]"#)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(raw) = items.next_element::<Box<RawValue>>()? {
            if self.add(&raw).is_break() {
                break;
            }
        }
        Ok(())
    }
}

fn entity(mut value: Value, defaults: &Defaults, line: u64) -> Result<Entry, Invalid> {
    if let Some(members) = value.as_object_mut().filter(|members| links::is_link(members)) {
        return links::link(std::mem::take(members), line);
    }
    if let Some(members) = value.as_object_mut().filter(|members| !members.contains_key("uid")) {
        if !members.contains_key("id") {
            return Err(Invalid(r#"expected a list of entities, or one a line, each like {"type": "user", "id": "ann", "properties": {}}; OPA's form must be in data/data.json or data/TYPE/data.json"#.into()));
        }
        if let Some(type_name) = &defaults.type_name {
            members.entry("type").or_insert(type_name.as_str().into());
        }
    }
    let mut object = Object::new(value, "")?;
    let line = object.take(LINE).and_then(|line| line.as_u64()).unwrap_or(line);
    let key;
    let properties;
    let home;
    if let Some(uid) = object.take("uid") {
        key = EntityKey::take(&mut Object::new(unescaped(uid), "uid")?, "uid")?;
        properties = cedar_properties(&mut object)?;
        home = "attrs";
    } else {
        key = EntityKey::take(&mut object, "")?;
        properties = object.map("properties")?.unwrap_or_default();
        home = "properties";
    }
    if let Some(stray) = object.rest().keys().next() {
        return Err(Invalid(format!("{key} has a stray {}; attributes belong in `{home}`", quoted(stray))));
    }
    Entry::new(key, properties, line)
}

fn cedar_properties(object: &mut Object<'_>) -> Result<Map<String, Value>, Invalid> {
    let mut properties = object.map("attrs")?.unwrap_or_default();
    // An export leaves empty parents and tags in `attrs`, since Cedar's own members cannot tell empty from absent.
    let is_misplaced =
        |value: &Value| *value != Value::Array(Vec::new()) && *value != Value::Object(Map::new());
    if let Some(name) =
        [PARENTS, TAGS].into_iter().find(|&name| properties.get(name).is_some_and(is_misplaced))
    {
        return Err(Invalid(format!("`attrs.{name}` has a meaning of its own here; rename that attribute")));
    }
    if let Some(parents) = object.list("parents")?.filter(|parents| !parents.is_empty()) {
        properties.insert(PARENTS.into(), parents.into_iter().map(unescaped).collect());
    }
    if let Some(tags) = object.map("tags")?.filter(|tags| !tags.is_empty()) {
        properties.insert(TAGS.into(), tags.into());
    }
    Ok(properties)
}

/// Cedar may wrap a reference in `__entity`.
fn unescaped(mut reference: Value) -> Value {
    reference.get_mut(CEDAR_ENTITY).map(Value::take).unwrap_or(reference)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entities(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
        let folder = tempfile::tempdir().unwrap();
        let mut found = Vec::new();
        std::fs::write(folder.path().join("e.json"), bytes).unwrap();
        let result = crate::files::read(
            &DataFile::new(&folder.path().join("e.json")).unwrap(),
            &Defaults::default(),
            |entry| {
                found.push(format!("{} {} {}", entry.line, entry.key, entry.attributes.to_json()));
                ControlFlow::Continue(())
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
            (entry(r#""properties": {a: 1}"#), ":3:16: key must be a string"),
            (entry(r#""properties": {"a": [1, ]}"#), ":3:25: there is a trailing comma"),
            (entry(r#""properties": {"a": 1, }"#), ":3:24: there is a trailing comma"),
            (entry(r#""properties": {"a": NaN}"#), ":3:21: JSON has no NaN"),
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
