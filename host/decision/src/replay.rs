//! Decides a logged request again, on what its record holds and on nothing else.

use std::collections::HashMap;

use attrium_model::json::{Object, quoted};
use attrium_model::reserved::{self, EXISTS, GRANTS, HAS_TYPE, INACTIVE, MASKED, VALUE, WHOLE};
use attrium_model::{
    Action, EntityKey, Grant, Input, Invalid, Party, Query, Request, RequestParts, deactivation,
};
use attrium_runtime::{AttributeAnswer, MatchingGrants, Reads, Truth};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::combine::CombinedVerdict;
use crate::fault::{Cause, Fault};
use crate::policies::Policies;
use crate::read::facts::{self, Facts};

const LEFT_OUT: &str = "part of the request was left out of the log";

/// A request with the facts that it was decided on.
pub struct Logged {
    pub request: Request,
    time: i64,
    /// Each attribute that was read, as JSON, or `None` if it was absent.
    reads: HashMap<(EntityKey, String), Option<String>>,
    /// The request's properties that the decision ignored, since they are authoritative.
    overruled: Vec<String>,
    /// Why the record is not enough for a decision, once that has turned out.
    lacking: Option<String>,
    grants: MatchingGrants,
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
    error: Option<LoggedFault>,
    path: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct LoggedFault {
    /// It is read as text, since a later release may have logged a cause that this one does not know.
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

/// Puts a number that no rule can use wherever the log left a value out. The rules that use it fail, and no others.
fn poison(json: &str) -> String {
    fn walk(value: &mut Value) {
        match value {
            Value::Object(members) if members.contains_key(MASKED) => *value = 1e300.into(),
            Value::Object(members) => {
                for member in members.values_mut() {
                    walk(member);
                }
            }
            Value::Array(items) => {
                for item in items {
                    walk(item);
                }
            }
            _ => {}
        }
    }
    let mut value = serde_json::from_str(json).unwrap_or_default();
    walk(&mut value);
    value.to_string()
}

/// Whether the log has masked a request's context or its action's properties whole, or a part of a name or a query.
fn has_lost_essentials(request: &Request) -> bool {
    let masked_whole = format!("{{\"{MASKED}\"");
    let objects = [request.context.as_deref(), request.action.properties.as_deref()];
    let names = [request.subject.key.id(), request.resource.key.id(), &request.action.name];
    objects.iter().flatten().any(|json| json.starts_with(&masked_whole))
        || names.iter().any(|name| name.contains(MASKED))
        || request.query().and_then(|query| query.input.as_ref()).is_some_and(|input| input.contains(MASKED))
}

impl Logged {
    /// `record` has the `time` and the `attributes` of a decision's record.
    pub fn new(request: Value, record: &Value) -> Result<Self, Invalid> {
        let Record { time, attributes, overruled, cut, error, path } =
            Record::deserialize(record).map_err(|cause| Invalid(cause.to_string()))?;
        let time = time
            .parse::<jiff::Timestamp>()
            .map_err(|_| Invalid("`time` must be as in RFC 3339".into()))?
            .as_millisecond();
        let mut request = RequestParts::take(&mut Object::new(request, "request")?)?.complete(None)?;
        let input = record.get("input").map(Value::to_string);
        request.input = match path {
            Some(path) => Some(Input::Query(Query { path, input, may_read_entities: true }).into()),
            None => input.map(|request| Input::Http(request).into()),
        };
        let mut reads = HashMap::new();
        for Read { entity, name, value } in attributes {
            let json = (!value.is_null()).then(|| value.to_string());
            reads.insert((EntityKey::new(&entity.r#type, &entity.id), name), json);
        }
        let incomplete = [Cause::Unavailable, Cause::Withheld, Cause::Limit, Cause::Invalid].map(Cause::name);
        let lacking = match error {
            Some(LoggedFault { cause }) if incomplete.contains(&&*cause) => {
                Some(format!("it was denied on the fault `{cause}`, without all its attributes"))
            }
            None if cut => Some("its record was cut to size".into()),
            _ if has_lost_essentials(&request) => Some(LEFT_OUT.into()),
            _ => None,
        };
        Ok(Self { request, time, reads, overruled, lacking, grants: MatchingGrants::default() })
    }

    pub async fn decide(mut self, policies: &Policies<Self>) -> Replayed {
        if let Some(cause) = self.lacking.take() {
            return Replayed::Undecidable(cause);
        }
        let mut request = self.request.clone();
        let time = self.time;
        let mut reasons = Vec::new();
        let poisoned = |json: Option<&str>| json.filter(|json| json.contains(MASKED)).map(poison);
        let context = poisoned(request.context.as_deref());
        let properties = poisoned(request.action.properties.as_deref());
        let is_partial = context.is_some() || properties.is_some();
        // A plugin gets these two whole, and only a language that reports failed rules tells if it used what is missing.
        if is_partial && !policies.reports_failed_rules() {
            return Replayed::Undecidable(LEFT_OUT.into());
        }
        request.context = context.map(Into::into).or(request.context);
        request.action = Action {
            name: request.action.name.clone(),
            properties: properties.or(request.action.properties.clone()),
        }
        .into();

        let combined =
            CombinedVerdict::of(policies, &request, time, &mut Some(Box::new(self)), &mut reasons).await;
        let is_forbidden = combined.as_ref().is_ok_and(CombinedVerdict::is_denied);
        match combined.and_then(CombinedVerdict::outcome).map(|outcome| outcome.permit) {
            Err(Fault { cause: Cause::Withheld, message, .. }) => Replayed::Undecidable(message),
            // Where no rule applies, any reason names a rule that failed.
            Ok(false) if is_partial && !is_forbidden && !reasons.is_empty() => {
                Replayed::Undecidable(LEFT_OUT.into())
            }
            Err(_) if is_partial => Replayed::Undecidable(LEFT_OUT.into()),
            Ok(permit) => Replayed::Decided { permit, reasons },
            Err(fault) => Replayed::Decided { permit: false, reasons: vec![fault.message] },
        }
    }

    /// What a policy is told of something that the record has as present or absent, or does not have.
    fn answer(&mut self, key: &EntityKey, name: &str, found: Option<Option<String>>) -> AttributeAnswer {
        let how = match found {
            Some(None) => return AttributeAnswer::Absent,
            Some(Some(json)) if !json.contains(MASKED) => return AttributeAnswer::Present(json),
            Some(_) => "is masked",
            None => "is not in the record",
        };
        self.lacking.get_or_insert_with(|| format!("{} of {key} {how}", quoted(name)));
        AttributeAnswer::Pending
    }

    fn read_logged(&mut self, key: &EntityKey, name: &str) -> AttributeAnswer {
        let found = self.reads.get(&(key.clone(), name.into())).cloned();
        self.answer(key, name, found)
    }

    /// Something that the record has as true or as absent.
    fn read_finding(&mut self, type_name: &str, id: &str, name: &str) -> Truth {
        if !facts::could_be_document(type_name, id, VALUE) {
            return Truth::No;
        }
        match self.read_logged(&EntityKey::new(type_name, id), name) {
            AttributeAnswer::Present(_) => Truth::Yes,
            AttributeAnswer::Absent => Truth::No,
            AttributeAnswer::Pending => Truth::Pending,
        }
    }

    /// A property of the request, which serves if no policy read it at the time. It does not if it was overruled,
    /// or if the subject and the resource are one entity and disagree on it.
    fn property(&self, key: &EntityKey, name: &str) -> Option<String> {
        let parties =
            [&self.request.subject, &self.request.resource].into_iter().filter(|party| party.key == *key);
        let mut values = parties.filter_map(|party| party.property(name));
        let first = values.next().filter(|first| values.all(|other| other == *first))?;
        self.overruled.iter().all(|other| other != name).then(|| first.to_string())
    }
}

impl Reads for Logged {
    /// A replay has one round, and a record holds no masked value.
    fn add_log(&mut self, log: attrium_runtime::PluginLog) {
        log.report();
    }

    fn read(&mut self, type_name: &str, id: &str, name: &str) -> AttributeAnswer {
        if !facts::could_exist(type_name, id, name) {
            return AttributeAnswer::Absent;
        }
        let key = EntityKey::new(type_name, id);
        let logged = self.reads.get(&(key.clone(), name.into())).cloned();
        let found = logged.or_else(|| self.property(&key, name).map(Some));
        self.answer(&key, name, found)
    }

    fn holds(
        &mut self,
        type_name: &str,
        id: &str,
        name: &str,
        comparison: attrium_model::Comparison,
        operand: &str,
    ) -> Truth {
        let read = self.read(type_name, id, name);
        facts::holds(self, read, (type_name, id), name, comparison, operand)
    }

    fn grants(&mut self) -> Option<&MatchingGrants> {
        Some(&self.grants)
    }

    fn read_stored(&mut self, type_name: &str, id: &str, name: &str) -> AttributeAnswer {
        if !facts::could_be_document(type_name, id, name) {
            return AttributeAnswer::Absent;
        }
        let key = EntityKey::new(type_name, id);
        if self.request.has_property(&key, name) {
            self.read_logged(&key, &reserved::shadowed_name(name))
        } else {
            self.read_logged(&key, name)
        }
    }

    fn read_whole(&mut self, type_name: &str, id: &str) -> AttributeAnswer {
        if !facts::could_be_document(type_name, id, VALUE) {
            return AttributeAnswer::Absent;
        }
        let AttributeAnswer::Present(names) = self.read_logged(&EntityKey::new(type_name, id), WHOLE) else {
            return AttributeAnswer::Pending;
        };
        let mut attributes = Vec::new();
        for name in serde_json::from_str::<Vec<String>>(&names).unwrap_or_default() {
            match self.read_stored(type_name, id, &name) {
                AttributeAnswer::Present(json) => attributes.push((name, json)),
                AttributeAnswer::Absent => {}
                AttributeAnswer::Pending => return AttributeAnswer::Pending,
            }
        }
        facts::whole_of(attributes)
    }

    fn exists(&mut self, type_name: &str, id: &str) -> Truth {
        self.read_finding(type_name, id, EXISTS)
    }

    fn has_type(&mut self, type_name: &str) -> Truth {
        self.read_finding(type_name, facts::ANY_ID, HAS_TYPE)
    }

    fn request(&mut self) -> &Request {
        let Request { subject, resource, input, .. } = &self.request;
        let has_masked = |party: &&Party| json!(party.properties.as_deref()).to_string().contains(MASKED);
        let is_http_masked = matches!(input.as_deref(), Some(Input::Http(json)) if json.contains(MASKED));
        if is_http_masked || [subject, resource].iter().any(has_masked) {
            self.lacking.get_or_insert_with(|| LEFT_OUT.into());
        }
        &self.request
    }
}

impl Facts for Logged {
    fn is_deactivated(&mut self) -> bool {
        let subject = deactivation::fold(self.request.subject.key.id());
        self.reads.iter().any(|((key, name), value)| {
            let is_mark = key.type_name() == INACTIVE.type_name && name == INACTIVE.attribute;
            is_mark && value.is_some() && deactivation::fold(key.id()) == subject
        })
    }

    fn find_grants(&mut self, _: bool) -> Result<&MatchingGrants, Fault> {
        if let Some(Some(json)) = self.reads.get(&(self.request.resource.key.clone(), GRANTS.into())) {
            let listed = serde_json::from_str::<Vec<Value>>(json).ok().filter(|_| !json.contains(MASKED));
            let grants = listed
                .and_then(|all| all.into_iter().map(|one| Grant::from_json_with_id(one).ok()).collect());
            self.grants.grants =
                grants.ok_or_else(|| Fault::new(Cause::Withheld, "its grants are masked"))?;
        }
        Ok(&self.grants)
    }

    fn take_withheld(&mut self) -> Option<Fault> {
        self.lacking.take().map(|cause| Fault::new(Cause::Withheld, cause))
    }

    /// A record has no masked value to show.
    fn is_masked(&self, _: &EntityKey, _: &str) -> bool {
        false
    }
}
