//! Joins the plugin to the host: the imports that it reads through, and the exports that call it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use attrium_sdk::policy::bindings::attrium::plugin::attributes::{Answer, Truth};
use attrium_sdk::policy::{
    Attributes, Description, Entity, File, Filter, Policy, Problem, Request, Rule, Side, Stop, Verdict,
};
use bindings::attrium::plugin::{entities, inputs};
use bindings::exports::attrium::plugin::{documents, tests};
use regorus::Value;

use crate::rego::{Decided, Input, Rego};
use crate::run::{Entities, Lookup, Read};
use crate::test_rules::{Outcome, Status, Test};

/// What the world `document-policy` adds to the SDK's.
mod bindings {
    wit_bindgen::generate!({
        path: "../../wit",
        inline: "
            package attrium:rego;
            world additions {
                import attrium:plugin/entities@1.1.0;
                import attrium:plugin/inputs@1.1.0;
                export attrium:plugin/documents@1.1.0;
                export attrium:plugin/tests@1.1.0;
            }",
        generate_all,
        with: { "attrium:plugin/attributes@1.1.0": attrium_sdk::policy::bindings::attrium::plugin::attributes },
    });
}

struct Loaded {
    rego: Rego,
    tests: Vec<Test>,
}

thread_local! {
    /// The program, for the exports that the SDK does not know.
    static LOADED: RefCell<Option<Rc<Loaded>>> = const { RefCell::new(None) };
}

struct Host;

fn answer(answer: Answer) -> Read<Option<String>> {
    match answer {
        Answer::Present(json) => Read::Known(Some(json)),
        Answer::Absent => Read::Known(None),
        Answer::Pending => Read::Pending,
    }
}

fn truth(truth: Truth) -> Read<bool> {
    match truth {
        Truth::Yes => Read::Known(true),
        Truth::No => Read::Known(false),
        Truth::Unknown | Truth::Pending => Read::Pending,
    }
}

impl Entities for Host {
    fn attribute(&self, type_name: &str, id: &str, name: &str) -> Read<Option<String>> {
        answer(entities::attribute(&Entity::new(type_name, id), name))
    }

    fn whole(&self, type_name: &str, id: &str) -> Read<Option<String>> {
        answer(entities::whole(&Entity::new(type_name, id)))
    }

    fn exists(&self, type_name: &str, id: &str) -> Read<bool> {
        truth(entities::exists(&Entity::new(type_name, id)))
    }

    fn has_type(&self, type_name: &str) -> Read<bool> {
        truth(entities::has_type(type_name))
    }
}

fn parse(json: &str) -> Result<Value, Stop> {
    Value::from_json_str(json).map_err(|_| Stop::Error("the input cannot be read as Rego's".into()))
}

/// An object of some members, with one more if its JSON is there.
fn object<const N: usize>(
    members: [(&str, Value); N],
    name: &str,
    json: Option<&str>,
) -> Result<Value, Stop> {
    let mut object = BTreeMap::from(members.map(|(name, value)| (Value::from(name), value)));
    if let Some(json) = json {
        object.insert(name.into(), parse(json)?);
    }
    Ok(object.into())
}

fn input_of(request: &Request) -> Result<Input, Stop> {
    if let Some(json) = inputs::http_request() {
        return parse(&json).map(Input::Http);
    }
    let party = |Entity { type_, id }: &Entity, properties: Option<String>| {
        object(
            [("type", type_.as_str().into()), ("id", id.as_str().into())],
            "properties",
            properties.as_deref(),
        )
    };
    let members = [
        ("subject", party(&request.subject, inputs::subject_properties())?),
        (
            "action",
            object(
                [("name", request.action.as_str().into())],
                "properties",
                request.action_properties.as_deref(),
            )?,
        ),
        ("resource", party(&request.resource, inputs::resource_properties())?),
    ];
    object(members, "context", request.context.as_deref()).map(Input::AuthZen)
}

fn to_json(value: &Value) -> Result<String, Stop> {
    value.to_json_str_compact().map_err(|_| Stop::Error("the result cannot be written as JSON".into()))
}

struct Plugin(Rc<Loaded>);

impl Policy for Plugin {
    fn configure(files: &[File]) -> Result<Self, Vec<Problem>> {
        let rego = Rego::load(files)?;
        let loaded = Rc::new(Loaded { tests: rego.tests(), rego });
        LOADED.set(Some(loaded.clone()));
        Ok(Self(loaded))
    }

    fn describe(&self) -> Description {
        self.0.rego.describe()
    }

    fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
        let Decided { verdict, outputs } = self.0.rego.decide(input_of(request)?, request.time, &Host)?;
        if let Some(outputs) = outputs {
            let outputs: serde_json::Value = serde_json::from_str(&to_json(&outputs)?).unwrap_or_default();
            attributes.set_outputs(&outputs);
        }
        Ok(verdict)
    }

    fn residual(&self, _: &Request, _: Side, _: &impl Attributes) -> Result<Vec<Rule>, Stop> {
        if !self.0.rego.decides() {
            return Ok(Vec::new());
        }
        let unknown = || Filter::Unknown("a rule in Rego gives no condition".into());
        Ok(vec![Rule::permit("", unknown()), Rule::deny("", unknown())])
    }
}

impl documents::Guest for Plugin {
    fn entity_types() -> Vec<String> {
        let loaded = LOADED.with_borrow(Clone::clone);
        loaded.iter().flat_map(|loaded| loaded.rego.program.named.entity_types.clone()).collect()
    }

    fn evaluate(path: Vec<String>, input: Option<String>, time: i64) -> Result<documents::Document, String> {
        let loaded = LOADED.with_borrow(Clone::clone).ok_or("the policy is not configured")?;
        let evaluate = || {
            let path = Vec::from_iter(path.into_iter().map(Value::from));
            let input = input.as_deref().map(parse).transpose()?;
            Ok(match loaded.rego.document(&path, input, time, &Host)? {
                Lookup::Defined(value) => documents::Document::Defined(to_json(&value)?),
                Lookup::Undefined => documents::Document::Undefined,
                Lookup::Stored => documents::Document::Elsewhere,
            })
        };
        evaluate().map_err(|stop| match stop {
            Stop::Pending => "an attribute is pending".into(),
            Stop::Error(message) => message,
        })
    }
}

impl tests::Guest for Plugin {
    fn count() -> u32 {
        LOADED.with_borrow(|loaded| loaded.as_ref().map_or(0, |loaded| loaded.tests.len() as u32))
    }

    fn run(number: u32, time: i64) -> Vec<tests::Outcome> {
        let Some(loaded) = LOADED.with_borrow(Clone::clone) else { return Vec::new() };
        let outcomes = loaded.tests.get(number as usize).map(|test| loaded.rego.run_test(test, time, &Host));
        let for_host = |Outcome { name, status, message }| {
            let status = match status {
                Status::Passed => tests::Status::Passed,
                Status::Failed => tests::Status::Failed,
                Status::Skipped => tests::Status::Skipped,
            };
            tests::Outcome { name, status, message }
        };
        outcomes.into_iter().flatten().map(for_host).collect()
    }
}

attrium_sdk::export_policy!(Plugin);

#[cfg(target_family = "wasm")]
bindings::export!(Plugin with_types_in bindings);
