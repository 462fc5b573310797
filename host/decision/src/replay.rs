//! Decides a logged request again, on what its record holds and on nothing else.

use std::collections::HashMap;

use attrium_archive::MASKED;
use attrium_coherence::INACTIVE;
use attrium_model::json::{Object, quoted};
use attrium_model::{Action, EntityKey, Invalid, Parts, Request};
use attrium_runtime::{Answer, Reads};
use serde::Deserialize;
use serde_json::Value;

use crate::tally::{Facts, Tally};
use crate::{Fault, Policies};

const LEFT_OUT: &str = "part of the request was left out of the log";

/// A request with the facts that it was decided on.
pub struct Logged {
    pub request: Request,
    time: i64,
    /// As JSON, or `None` if absent.
    reads: HashMap<(EntityKey, String), Option<String>>,
    /// Properties of the request that counted for nothing.
    overruled: Vec<String>,
    /// The first thing that was asked for, and is not here.
    lacking: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Replayed {
    Decided { permit: bool, reasons: Vec<String> },
    Undecidable(String),
}

#[derive(Deserialize)]
struct Record {
    time: String,
    attributes: Vec<Read>,
    #[serde(default)]
    overruled: Vec<String>,
    #[serde(default)]
    cut: bool,
    error: Option<Cause>,
}

#[derive(Deserialize)]
struct Cause {
    cause: String,
}

#[derive(Deserialize)]
struct Read {
    entity: Named,
    name: String,
    value: Value,
}

#[derive(Deserialize)]
struct Named {
    r#type: String,
    id: String,
}

/// Puts a number that is too large for Cedar where a value was left out. It fails the rules that use it, and no others.
fn spoil(json: &str) -> String {
    fn walk(value: &mut Value) {
        match value {
            Value::Object(members) if members.contains_key(MASKED) => *value = 1e300.into(),
            Value::Object(members) => members.values_mut().for_each(walk),
            Value::Array(items) => items.iter_mut().for_each(walk),
            _ => {}
        }
    }
    let mut value = serde_json::from_str(json).unwrap_or_default();
    walk(&mut value);
    value.to_string()
}

impl Logged {
    /// `record` has the `time` and the `attributes` of a decision's record.
    pub fn new(request: Value, record: &Value) -> Result<Self, Invalid> {
        let Record { time, attributes, overruled, cut, error } =
            Record::deserialize(record).map_err(|cause| Invalid(cause.to_string()))?;
        let time = time
            .parse::<jiff::Timestamp>()
            .map_err(|_| Invalid("`time` must be as in RFC 3339".into()))?
            .as_millisecond();
        let request = Parts::take(&mut Object::new(request, "request")?)?.complete(None)?;
        let read = |Read { entity, name, value }| {
            (
                (EntityKey::new(&entity.r#type, &entity.id), name),
                (!value.is_null()).then(|| value.to_string()),
            )
        };
        let names = [request.subject.key.id(), request.resource.key.id(), &request.action.name];
        let lacking = match error
            .filter(|error| matches!(&*error.cause, "unavailable" | "withheld" | "limit" | "invalid"))
        {
            Some(Cause { cause }) => {
                Some(format!("it was denied on the fault `{cause}`, without all its attributes"))
            }
            None if cut => Some("its record was cut to size".into()),
            None if request
                .context
                .iter()
                .map(|json| &**json)
                .chain(request.action.properties.as_deref())
                .any(|json| json.starts_with(&format!("{{\"{MASKED}\""))) =>
            {
                Some(LEFT_OUT.into())
            }
            None => names.iter().any(|name| name.contains(MASKED)).then(|| LEFT_OUT.into()),
        };
        Ok(Self { request, time, reads: attributes.into_iter().map(read).collect(), overruled, lacking })
    }

    pub async fn decide(mut self, policies: &Policies<Self>) -> Replayed {
        if let Some(cause) = self.lacking.take() {
            return Replayed::Undecidable(cause);
        }
        let (mut request, time, mut reasons) = (self.request.clone(), self.time, Vec::new());
        let spoilt = [request.context.as_deref(), request.action.properties.as_deref()]
            .map(|json| json.filter(|json| json.contains(MASKED)).map(spoil));
        let is_partial = spoilt.iter().any(Option::is_some);
        // A plugin gets these whole, so there is no telling whether it looks at what was left out.
        if is_partial && !policies.are_cedar() {
            return Replayed::Undecidable(LEFT_OUT.into());
        }
        let [context, properties] = spoilt;
        request.context = context.map(Into::into).or(request.context);
        request.action = Action {
            name: request.action.name.clone(),
            properties: properties.or(request.action.properties.clone()),
        }
        .into();

        let tally = Tally::take(policies, &request, time, &mut Some(Box::new(self)), &mut reasons).await;
        let is_forbidden = tally.as_ref().is_ok_and(|tally| tally.denied);
        match tally.and_then(Tally::verdict) {
            Err(Fault { cause: "withheld", message, .. }) => Replayed::Undecidable(message),
            // Where no rule applies, the only reasons are rules that failed.
            Ok(false) if is_partial && !is_forbidden && !reasons.is_empty() => {
                Replayed::Undecidable(LEFT_OUT.into())
            }
            Err(_) if is_partial => Replayed::Undecidable(LEFT_OUT.into()),
            Ok(permit) => Replayed::Decided { permit, reasons },
            Err(fault) => Replayed::Decided { permit: false, reasons: vec![fault.message] },
        }
    }

    /// A property that no policy read then. It is of no use if subject and resource disagree on it.
    fn given(&self, key: &EntityKey, name: &str) -> Option<String> {
        let parties =
            [&self.request.subject, &self.request.resource].into_iter().filter(|party| party.key == *key);
        let mut values = parties.filter_map(|party| party.property(name));
        let first = values.next().filter(|first| values.all(|other| other == *first))?;
        self.overruled.iter().all(|other| other != name).then(|| first.to_string())
    }
}

impl Reads for Logged {
    fn read(&mut self, type_name: &str, id: &str, name: &str) -> Answer {
        if !EntityKey::could_exist(type_name, id) || attrium_model::check_name(name, "").is_err() {
            return Answer::Absent;
        }
        let key = EntityKey::new(type_name, id);
        let how = match self
            .reads
            .get(&(key.clone(), name.into()))
            .cloned()
            .or_else(|| self.given(&key, name).map(Some))
        {
            Some(None) => return Answer::Absent,
            Some(Some(json)) if !json.contains(MASKED) => return Answer::Present(json),
            Some(_) => "is masked",
            None => "is not in the record",
        };
        self.lacking.get_or_insert_with(|| format!("{} of {key} {how}", quoted(name)));
        Answer::Pending
    }
}

impl Facts for Logged {
    fn is_deactivated(&mut self) -> bool {
        let mark = (EntityKey::new(INACTIVE.0, self.request.subject.key.id()), INACTIVE.1.into());
        self.reads.get(&mark).is_some_and(Option::is_some)
    }

    fn take_withheld(&mut self) -> Option<Fault> {
        self.lacking.take().map(Fault::withheld)
    }
}
