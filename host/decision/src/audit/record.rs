//! A decision as the log has it, with credentials and masked values left out.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_archive::Redactor;
use attrium_coherence::Layout;
use attrium_model::{Input, Party, Request, reserved};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::masking::MaskedTexts;
use crate::decision::{AttributeRead, AttributeSource};
use crate::fault::Fault;

/// Attributes past this are left out, so that the record is within its limit.
const MAX_ATTRIBUTE_BYTES: usize = 2 << 20;
const MAX_DOCUMENT_BYTES: usize = 256 << 10;

/// A decision on its way to the log's thread, which makes a record of it.
pub struct Entry {
    /// The kind of record: `decision` or `plan`.
    pub kind: &'static str,
    /// The sidecar's layout and the authority's. Without them, every attribute counts as masked and as authoritative.
    pub layouts: Option<[Arc<Layout>; 2]>,
    pub time: i64,
    pub request: Request,
    pub permit: bool,
    pub fault: Option<Fault>,
    pub stale: bool,
    pub reasons: Vec<String>,
    /// The policies' outputs, as JSON.
    pub outputs: Option<String>,
    /// The document that answered a query, as JSON.
    pub result: Option<String>,
    pub via: &'static str,
    /// The subject's attributes that were passed to the service.
    pub released: Option<Arc<[String]>>,
    /// The digest of the policies.
    pub policies: Arc<str>,
    pub reads: Vec<AttributeRead>,
}

struct RecordWriter<'a> {
    entry: &'a Entry,
    redactor: &'a Redactor,
}

fn weigh(value: &Value) -> usize {
    64 + match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(weigh).sum(),
        Value::Object(members) => weigh_members(members),
        _ => 0,
    }
}

fn weigh_members(members: &Map<String, Value>) -> usize {
    512 + members.iter().map(|(name, value)| name.len() + weigh(value)).sum::<usize>()
}

impl Entry {
    /// About how many bytes of memory the entry holds.
    pub fn weight(&self) -> usize {
        let Request { subject, action, resource, context, .. } = &self.request;
        let parties = [subject, resource]
            .map(|party| party.key.size() + party.properties.as_deref().map_or(0, weigh_members));
        let reads = self.reads.iter().map(|read| {
            128 + read.entity.size() + read.name.len() + read.value.as_ref().map_or(0, String::len)
        });
        let texts = self
            .reasons
            .iter()
            .chain(&action.properties)
            .chain(&self.outputs)
            .chain(&self.result)
            .chain(self.input())
            .map(String::len)
            .chain(context.as_deref().map(str::len));
        512 + parties.into_iter().chain(reads).chain(texts).sum::<usize>()
    }

    /// The input that the request carries for Rego, as JSON.
    fn input(&self) -> Option<&String> {
        match self.request.input.as_deref()? {
            Input::Query(query) => query.input.as_ref(),
            Input::Http(request) => Some(request),
        }
    }

    pub fn body(&self, redactor: &Redactor) -> Vec<u8> {
        RecordWriter { entry: self, redactor }.body()
    }
}

type Json = Option<Box<RawValue>>;

#[derive(Serialize)]
struct Record<'a> {
    id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_id: Option<Cow<'a, str>>,
    via: &'a str,
    request: LoggedRequest<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<Vec<Cow<'a, str>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Json,
    decision: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Json,
    #[serde(skip_serializing_if = "Option::is_none")]
    outputs: Json,
    reasons: Vec<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Fault>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    stale: bool,
    policies: &'a str,
    attributes: Vec<Read<'a>>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    cut: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    overruled: Vec<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    released: &'a [String],
}

#[derive(Serialize)]
struct LoggedRequest<'a> {
    subject: Named<'a>,
    action: Action<'a>,
    resource: Named<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    context: Json,
}

#[derive(Serialize)]
struct Named<'a> {
    r#type: &'a str,
    id: Cow<'a, str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    properties: BTreeMap<Cow<'a, str>, Json>,
}

#[derive(Serialize)]
struct Action<'a> {
    name: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    properties: Json,
}

#[derive(Serialize)]
struct Read<'a> {
    entity: Named<'a>,
    name: &'a str,
    source: AttributeSource,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u64>,
    value: Json,
}

fn raw(json: impl Into<String>) -> Json {
    RawValue::from_string(json.into()).ok()
}

impl<'a> RecordWriter<'a> {
    fn body(&self) -> Vec<u8> {
        let Entry { time, permit, fault, stale, reasons, .. } = self.entry;
        let time = *time;
        let Request { subject, action, resource, id: request_id, .. } = &self.entry.request;
        let masked = MaskedTexts::of(&self.entry.reads);

        let mut attributes = Vec::new();
        let mut room = MAX_ATTRIBUTE_BYTES;
        for read in &self.entry.reads {
            let size = read.entity.size() + read.name.len() + read.value.as_ref().map_or(0, String::len);
            if size <= room {
                room -= size;
                attributes.push(self.read(read, &masked));
            }
        }
        let is_overruled = |(party, name): &(&Party, &String)| {
            self.is_handled(party.key.type_name(), name, |handling| handling.authoritative)
        };
        let given = [subject, resource].into_iter().flat_map(|party| {
            party.properties.iter().flat_map(|all| all.keys()).map(move |name| (party, name))
        });
        let mut id = uuid::Uuid::encode_buffer();
        let mut random = [0; 10];
        // An id must be unique, and need not be secret.
        fastrand::fill(&mut random);
        let record = Record {
            id: uuid::Builder::from_unix_timestamp_millis(time.cast_unsigned(), &random)
                .into_uuid()
                .hyphenated()
                .encode_lower(&mut id),
            request_id: request_id.as_deref().map(|id| self.redactor.text(id)),
            via: self.entry.via,
            request: LoggedRequest {
                subject: self.party(subject),
                action: Action {
                    name: self.redactor.text(&action.name),
                    properties: action.properties.as_ref().and_then(|json| raw(self.redactor.json("", json))),
                },
                resource: self.party(resource),
                context: self.context(),
            },
            path: self
                .entry
                .request
                .query()
                .map(|query| query.path.iter().map(|step| self.redactor.text(step)).collect()),
            input: self.input(),
            decision: *permit,
            result: self.result(),
            outputs: self.entry.outputs.as_ref().and_then(|json| self.document("", json)),
            reasons: reasons.iter().map(|reason| self.message(reason, &masked)).collect(),
            error: fault.as_ref().map(|fault| Fault {
                message: self.message(&fault.message, &masked).into(),
                ..fault.clone()
            }),
            stale: *stale,
            policies: &self.entry.policies,
            cut: attributes.len() < self.entry.reads.len(),
            attributes,
            overruled: given.filter(is_overruled).map(|(_, name)| name.as_str()).collect(),
            released: self.entry.released.as_deref().unwrap_or_default(),
        };
        attrium_archive::body(self.entry.kind, time, &record)
    }

    /// Whether an attribute's handling passes a test in either layout.
    fn is_handled(&self, type_name: &str, name: &str, test: fn(attrium_coherence::Handling) -> bool) -> bool {
        self.entry
            .layouts
            .as_ref()
            .is_none_or(|layouts| layouts.iter().any(|layout| test(layout.handling_of(type_name, name))))
    }

    fn value(&self, name: &str, json: &str, is_masked: bool) -> Json {
        if is_masked {
            raw(self.redactor.mask(json).to_string())
        } else {
            raw(self.redactor.json(name, json))
        }
    }

    fn input(&self) -> Json {
        let mut input: Value = serde_json::from_str(self.entry.input()?).ok()?;
        // A credential can be found by its name in the parsed body, and not in the body's text.
        if let Some(body) = input.pointer_mut("/attributes/request/http/body") {
            *body = serde_json::json!({reserved::MASKED: "secret"});
        }
        for side in ["subject", "resource"] {
            if let Some(party) = input.get_mut(side) {
                self.mask_properties(party);
            }
        }
        self.document("", &input.to_string())
    }

    /// Masks the properties of a subject or a resource within a query's input, as those of a request are masked.
    fn mask_properties(&self, party: &mut Value) {
        let Some(type_name) = party.get("type").and_then(Value::as_str).map(String::from) else { return };
        for (name, value) in party.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten()
        {
            if self.is_masked_property(&type_name, name, value) {
                *value = self.redactor.mask(&value.to_string());
            }
        }
    }

    fn result(&self) -> Json {
        let name = self.entry.request.query()?.path.last().map_or("", String::as_str);
        self.document(name, self.entry.result.as_ref()?)
    }

    /// An input, a result or outputs, without credentials. One that is too large for a record is masked whole.
    fn document(&self, name: &str, json: &str) -> Json {
        self.value(name, json, json.len() > MAX_DOCUMENT_BYTES)
    }

    /// A policy's message, without credentials and masked values.
    fn message<'t>(&self, text: &'t str, masked: &MaskedTexts) -> Cow<'t, str> {
        masked.remove_from(self.redactor.text(text))
    }

    fn is_masked_property(&self, type_name: &str, name: &str, value: &Value) -> bool {
        !value.is_null() && self.is_handled(type_name, name, |handling| handling.masked)
    }

    fn party(&self, Party { key, properties }: &'a Party) -> Named<'a> {
        let property = |(name, value): (&'a String, &Value)| {
            let is_masked = self.is_masked_property(key.type_name(), name, value);
            (self.redactor.text(name), self.value(name, &value.to_string(), is_masked))
        };
        Named {
            r#type: key.type_name(),
            id: self.redactor.text(key.id()),
            properties: properties.iter().flat_map(|all| all.iter()).map(property).collect(),
        }
    }

    fn read(&self, read: &'a AttributeRead, masked: &MaskedTexts) -> Read<'a> {
        let AttributeRead { entity, name, value, is_masked, version, source, .. } = read;
        let id = if masked.covers(entity, &self.entry.request) {
            self.redactor.mask_text(entity.id()).into()
        } else {
            self.redactor.text(entity.id())
        };
        let value = value.as_ref().and_then(|json| self.value(name, json, *is_masked));
        Read {
            entity: Named { r#type: entity.type_name(), id, properties: BTreeMap::new() },
            name,
            source: *source,
            version: *version,
            value,
        }
    }

    /// The request's context. A token's claim in it is masked if the subject's attribute of that name is.
    fn context(&self) -> Json {
        let context = self.redactor.json("", self.entry.request.context.as_ref()?);
        let type_name = self.entry.request.subject.key.type_name();
        let has_masked = self.entry.layouts.as_ref().is_none_or(|layouts| {
            layouts.iter().any(|layout| layout.any_set(type_name, |handling| handling.masked))
        });
        if !has_masked || !context.contains(r#""token":{"#) {
            return raw(context);
        }
        let mut context: Value = serde_json::from_str(&context).ok()?;
        for (name, claim) in context.get_mut("token").and_then(Value::as_object_mut).into_iter().flatten() {
            if self.is_handled(type_name, name, |handling| handling.masked) {
                *claim = self.redactor.mask(&claim.to_string());
            }
        }
        raw(context.to_string())
    }
}
