//! Reads a JSON list of entities, in AuthZEN's form or Cedar's, one entity at a time.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};
use std::path::Path;

use attrium_model::json::{self, Malformed, Object, quoted};
use attrium_model::{Attributes, EntityKey, Invalid, MAX_ENTITY_BYTES, PARENTS, Problem, text};
use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// The most that one entity may take in a file, where it may be indented.
const MAX_ENTRY_BYTES: usize = 8 * MAX_ENTITY_BYTES;
/// The attribute in which the Cedar plugin looks for tags.
const TAGS: &str = "__tags";

pub struct Entry {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// The line on which it starts.
    pub line: usize,
}

/// Passes each entity to `take`, until that returns false.
pub fn read(path: &Path, take: impl FnMut(Entry) -> bool) -> Result<(), Problem> {
    let file = text::open(path).map_err(|error| Problem::in_file(path, error))?;
    let (position, mut stopped) = (Position::default(), None);
    let mut deserializer = serde_json::Deserializer::from_reader(Counted(BufReader::new(file), &position));
    let list = List { path, position: &position, take, stopped: &mut stopped };
    match (deserializer.deserialize_seq(list).and_then(|()| deserializer.end()), stopped) {
        (_, Some(result)) => result,
        (Ok(()), None) => Ok(()),
        (Err(error), None) => {
            let Malformed { cause, line, column } = error.into();
            let problem = Problem::at_line(path, line.max(position.lines.get()), column, &cause);
            Err(if cause.contains("unicode") { problem.help(text::SAVE_AS_UTF8) } else { problem })
        }
    }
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
    path: &'a Path,
    position: &'a Position,
    take: F,
    /// Why reading ended before the list did.
    stopped: &'a mut Option<Result<(), Problem>>,
}

impl<'de, F: FnMut(Entry) -> bool> Visitor<'de> for List<'_, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a list of entities, like [{"type": "user", "id": "ann", "properties": {}}]"#)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while self.stopped.is_none()
            && let Some(raw) = items.next_element::<Box<RawValue>>()?
        {
            self.position.entry_bytes.set(0);
            let line = (self.position.lines.get() + 1).saturating_sub(raw.get().matches('\n').count());
            let at = |line, cause: &dyn fmt::Display| {
                Problem::new(format_args!("{}:{line}: {cause}", self.path.display()))
            };
            let value =
                json::parse(raw.get().as_bytes()).map_err(|error| at(line + error.line - 1, &error.cause));
            let parsed = value.and_then(|value| entity(value).map_err(|error| at(line, &error)));
            let go_on = parsed.map(|(key, attributes)| (self.take)(Entry { key, attributes, line }));
            *self.stopped = (!matches!(go_on, Ok(true))).then(|| go_on.map(drop));
        }
        Ok(())
    }
}

fn entity(value: Value) -> Result<(EntityKey, Attributes), Invalid> {
    let mut object = Object::new(value, "")?;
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
    let attributes =
        Attributes::from_properties(properties).map_err(|error| Invalid(format!("in {key}, {error}")))?;
    Ok((key, attributes))
}

fn cedar_properties(object: &mut Object<'_>) -> Result<Map<String, Value>, Invalid> {
    let mut properties = object.map("attrs")?.unwrap_or_default();
    if let Some(name) = [PARENTS, TAGS].into_iter().find(|&name| properties.contains_key(name)) {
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
        let result = read(&folder.path().join("e.json"), |entry| {
            found.push(format!("{} {} {}", entry.line, entry.key, entry.attributes.to_json()));
            true
        });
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
            (b"[{\"type\": \"user\", \"id\": \"Zo\xeb\"}]".into(), "save it as UTF-8"),
            (b"{}".into(), "expected a list of entities"),
            (b"".into(), ":1:1: there is nothing here"),
        ] {
            let found = entities(file).unwrap_err();
            assert!(found.contains(message), "{found}");
        }
    }
}
