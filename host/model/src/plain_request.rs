//! Reads the usual AuthZEN request straight from its text, with no tree of values in between.
//!
//! It takes only a request that is faultless and has no member that AuthZEN does not know. Any other goes the long way,
//! through [`json::parse`](crate::json::parse) and [`RequestParts::take`], which say what is wrong with it.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::entity_key::{EntityKey, check_name};
use crate::json::StrictObject;
use crate::problem::Invalid;
use crate::request::{Action, Party, RequestParts};

/// Properties and contexts are taken to be as deep as they can be, which is in an item of a batch.
type Members = Option<StrictObject<4>>;

/// The body of an evaluation, or of a batch.
pub struct PlainRequest {
    pub parts: RequestParts,
    pub evaluations: Vec<RequestParts>,
    pub options: Option<Map<String, Value>>,
}

impl PlainRequest {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let Object(body): Object<Body> = serde_json::from_str(str::from_utf8(bytes).ok()?).ok()?;
        let Body { subject, action, resource, context, evaluations, options } = body;
        Some(Self {
            parts: Parts { subject, action, resource, context }.checked()?,
            evaluations: evaluations.into_iter().map(|Item(parts)| parts).collect(),
            options: options.map(|options| options.0),
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body<'a> {
    #[serde(borrow)]
    subject: Option<Object<PartyText<'a>>>,
    action: Option<Object<ActionText>>,
    resource: Option<Object<PartyText<'a>>>,
    context: Members,
    #[serde(default)]
    evaluations: Vec<Item>,
    options: Members,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Parts<'a> {
    #[serde(borrow)]
    subject: Option<Object<PartyText<'a>>>,
    action: Option<Object<ActionText>>,
    resource: Option<Object<PartyText<'a>>>,
    context: Members,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PartyText<'a> {
    #[serde(borrow)]
    r#type: Cow<'a, str>,
    #[serde(borrow)]
    id: Cow<'a, str>,
    properties: Members,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ActionText {
    name: String,
    properties: Members,
}

/// An item of a batch. Its context becomes text as soon as it is read, so that the trees of all are never held together.
struct Item(RequestParts);

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Object(parts) = Object::<Parts>::deserialize(deserializer)?;
        parts.checked().map(Self).ok_or_else(|| D::Error::custom("an item is past a limit"))
    }
}

impl Parts<'_> {
    fn checked(self) -> Option<RequestParts> {
        let text = |members: StrictObject<4>| Value::from(members.0).to_string();
        let party = |Object(PartyText { r#type, id, properties })| {
            let key = EntityKey::checked(&r#type, &id, "")?;
            Ok::<_, Invalid>(Party { key, properties: properties.map(|members| Arc::new(members.0)) })
        };
        let action = |Object(ActionText { name, properties })| {
            check_name(&name, "").map(|()| Arc::new(Action { name, properties: properties.map(text) }))
        };
        Some(RequestParts {
            subject: self.subject.map(party).transpose().ok()?,
            action: self.action.map(action).transpose().ok()?,
            resource: self.resource.map(party).transpose().ok()?,
            context: self.context.map(|members| text(members).into()),
        })
    }
}

/// A struct that is written as an object. serde would also take a list of its fields.
struct Object<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ObjectVisitor(PhantomData))
    }
}

struct ObjectVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ObjectVisitor<T> {
    type Value = Object<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(members)).map(Object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json;

    const SAMPLE: &str = r#"{"subject":{"type":"user","id":"a\u006en","properties":{"n":[1.5,{"b":null,"a":9}]}},
        "action":{"name":"read","properties":{"x":1}},"resource":{"type":"doc","id":"1"},"context":{"z":1,"y":"é"},
        "evaluations":[{"resource":{"type":"doc","id":"2","properties":null}},{"context":{}}],"options":{}}"#;

    /// What the long way makes of a body: its own parts, and then each item's.
    fn by_tree(text: &str) -> Option<String> {
        let mut body = json::Object::new(json::parse(text.as_bytes()).ok()?, "").ok()?;
        let mut all = vec![RequestParts::take(&mut body).ok()?];
        for item in body.list("evaluations").ok()?.unwrap_or_default() {
            all.push(RequestParts::take(&mut json::Object::new(item, "").ok()?).ok()?);
        }
        Some(format!("{all:?} {:?}", body.map("options").ok()?))
    }

    #[test]
    fn whatever_it_takes_is_read_as_the_long_way_reads_it() {
        let deep = format!(r#""d":{}{},"#, "[".repeat(62), "]".repeat(62));
        let pieces = [
            "",
            "null",
            "[]",
            "\"\"",
            "\\u0000",
            "99999999999999999999",
            r#""id":"x","#,
            r#""x":2,"#,
            r#""a":1,"#,
            &deep,
        ];
        let starts = Vec::from_iter(SAMPLE.char_indices().map(|(at, _)| at));
        let mut taken = 0;
        for (at, start) in starts.iter().enumerate() {
            for (end, piece) in starts[at..].iter().take(8).flat_map(|end| pieces.map(|piece| (end, piece))) {
                let text = [&SAMPLE[..*start], piece, &SAMPLE[*end..]].concat();
                let Some(plain) = PlainRequest::parse(text.as_bytes()) else { continue };
                let all = [vec![plain.parts], plain.evaluations].concat();
                assert_eq!(Some(format!("{all:?} {:?}", plain.options)), by_tree(&text), "{text}");
                taken += 1;
            }
        }
        assert!(taken > 400);
        assert!(PlainRequest::parse(br#"{"subject": ["user", "ann", null]}"#).is_none());
    }
}
