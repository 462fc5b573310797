//! A loaded program, and its answers.

use std::collections::BTreeMap;

use attrium_sdk::policy::{Action, Description, File, Problem, Stop, Verdict};
use regorus::Value;

use crate::compile::{Program, compile};
use crate::place::{self, Place};
use crate::program::{RuleKind, name_of};
use crate::run::{Entities, Evaluation, Failure, Lookup};
use crate::settings::{BuiltinErrors, Settings};

const DEFAULT_DECISION: &str = "authz/allow";
/// The rule that OPA's Envoy plugin asks by default.
const DEFAULT_HTTP_DECISION: &str = "envoy/authz/allow";

pub struct Rego {
    pub(crate) program: Program,
    settings: Settings,
    /// The rule that decides a request of AuthZEN's form, if there is one.
    decision: Option<Decision>,
    /// The rule that decides a request of Envoy's form.
    http_decision: Option<Decision>,
}

#[derive(Clone)]
struct Decision {
    path: Vec<Value>,
    /// The path as Rego writes it.
    name: String,
}

/// A request, as the rules see it.
pub enum Input {
    AuthZen(Value),
    Http(Value),
}

/// A verdict, with the rule's other members if that is an object.
pub struct Decided {
    pub verdict: Verdict,
    pub outputs: Option<Value>,
}

struct Answer {
    found: Lookup,
    /// The failure of a built-in that it rests on, if the settings heed that.
    doubt: Option<Failure>,
    /// The definition that gave it.
    place: Option<Place>,
}

/// The decision with this path, if the path leads to a rule that has a value, or into one.
fn find_decision(program: &Program, path: &str) -> Option<Decision> {
    let path = Vec::from_iter(path.split('/').filter(|part| !part.is_empty()).map(Value::from));
    let nodes = (1..=path.len()).map_while(|length| program.tree.find(path.get(..length)?));
    let node = &program.tree[nodes.last()?];
    let is_rule = node.rule.as_ref().is_some_and(|rule| !matches!(rule.kind, RuleKind::Function(_)));
    // Rules such as `allow.allowed` and `allow.headers` make one object together.
    let is_object = node.path == path && node.children.contains_key(&"allowed".into());
    (is_rule || is_object).then(|| Decision { name: name_of(&path), path })
}

impl Rego {
    pub fn load(files: &[File]) -> Result<Self, Vec<Problem>> {
        let settings = Settings::read(files).map_err(|problem| vec![problem])?;
        let program = compile(files)?;
        let decision = find_decision(&program, settings.decision.as_deref().unwrap_or(DEFAULT_DECISION));
        let http_decision = match (&settings.decision, &decision) {
            (Some(path), None) => {
                let help =
                    r#"it is a package and a rule, as "authz/allow" is for `allow` in `package authz`"#;
                let problem = Problem::new(format!("`rego.decision` is {path:?}, and there is no such rule"));
                return Err(vec![Problem { help: Some(help.into()), ..problem }]);
            }
            (Some(_), Some(_)) => decision.clone(),
            (None, _) => find_decision(&program, DEFAULT_HTTP_DECISION).or_else(|| decision.clone()),
        };
        Ok(Self { program, settings, decision, http_decision })
    }

    pub fn describe(&self) -> Description {
        let names = self.program.named.actions.iter().chain(&self.settings.actions);
        let mut warnings = Vec::new();
        if self.http_decision.is_none() {
            let message =
                "there is no rule `allow` in `package authz`, so the Rego answers only the data API";
            let help = "to have it decide requests too, name its rule in attrium.toml, as `rego.decision`";
            warnings.push(Problem { help: Some(help.into()), ..Problem::new(message) });
        }
        Description { actions: names.map(|name| Action::new(name, &[], &[])).collect(), warnings }
    }

    /// Whether it can permit any request of AuthZEN's form.
    pub fn decides(&self) -> bool {
        self.decision.is_some()
    }

    pub fn decide(&self, input: Input, time: i64, entities: &dyn Entities) -> Result<Decided, Stop> {
        let is_body_unseen = matches!(&input, Input::Http(input) if input["truncated_body"] == true.into());
        let (decision, input) = match input {
            Input::AuthZen(input) => (&self.decision, input),
            Input::Http(input) => (&self.http_decision, input),
        };
        let Some(Decision { path, name }) = decision else {
            return Ok(Decided { verdict: Verdict::abstain(), outputs: None });
        };
        let mut evaluation = Evaluation::new(&self.program.tree, entities, Some(input), time);
        evaluation.is_body_unseen = is_body_unseen;
        let Answer { found, doubt, place } = self.look_up(path, evaluation)?;
        let (is_allowed, outputs) = match found {
            Lookup::Undefined | Lookup::Stored => (false, None),
            Lookup::Defined(Value::Bool(is_allowed)) => (is_allowed, None),
            Lookup::Defined(value) => split_result(&value).ok_or_else(|| {
                Stop::Error(format!(
                    "`{name}` must be true, false, or an object whose `allowed` is one of these"
                ))
            })?,
        };
        let verdict = match doubt {
            Some(doubt) if is_allowed => return Err(self.doubtful(&doubt)),
            Some(doubt) => {
                Verdict { reasons: vec![doubt.describe(&self.program.file_names)], ..Verdict::abstain() }
            }
            None if is_allowed => Verdict::permit(self.at(place, name)),
            None => Verdict::abstain(),
        };
        Ok(Decided { verdict, outputs })
    }

    /// The document at a path, for the data API.
    pub fn document(
        &self,
        path: &[Value],
        input: Option<Value>,
        time: i64,
        entities: &dyn Entities,
    ) -> Result<Lookup, Stop> {
        let evaluation = Evaluation::new(&self.program.tree, entities, input, time);
        let Answer { found, doubt, .. } = self.look_up(path, evaluation)?;
        // Only of the decision, or an `allow`, is it known that `false` permits nothing. Any other rule may deny.
        let is_decision = path.last() == Some(&"allow".into())
            || [&self.decision, &self.http_decision]
                .into_iter()
                .flatten()
                .any(|decision| decision.path == path);
        match doubt {
            Some(doubt) if !(is_decision && matches!(found, Lookup::Defined(Value::Bool(false)))) => {
                Err(self.doubtful(&doubt))
            }
            _ => Ok(found),
        }
    }

    pub(crate) fn heeds_doubt(&self) -> bool {
        self.settings.builtin_errors == BuiltinErrors::Fault
    }

    fn look_up(&self, path: &[Value], mut evaluation: Evaluation) -> Result<Answer, Stop> {
        let file_names = &self.program.file_names;
        let result = evaluation.look_up(path);
        if evaluation.is_pending() {
            return Err(Stop::Pending);
        }
        self.log_printed(&evaluation);
        let (found, doubt) = result.map_err(|failure| Stop::Error(failure.describe(file_names)))?;
        if let Some(doubt) = &doubt {
            attrium_sdk::log!("{}", doubt.describe_fully(file_names));
        }
        Ok(Answer { found, doubt: doubt.filter(|_| self.heeds_doubt()), place: evaluation.last_held })
    }

    pub(crate) fn log_printed(&self, evaluation: &Evaluation) {
        for (place, line) in &evaluation.printed {
            attrium_sdk::log!("{}", self.at(Some(*place), line));
        }
    }

    /// A text after the file and the line of a place.
    fn at(&self, place: Option<Place>, text: &str) -> String {
        place::prefixed(place, &self.program.file_names, text)
    }

    fn doubtful(&self, doubt: &Failure) -> Stop {
        Stop::Error(format!(
            "{}, and the answer depends on it; `rego.builtin_errors` says whether that is a fault",
            doubt.describe(&self.program.file_names)
        ))
    }
}

/// An object's `allowed`, and its other members if it has any.
fn split_result(result: &Value) -> Option<(bool, Option<Value>)> {
    let members = result.as_object().ok()?;
    let allowed = Value::from("allowed");
    let is_allowed = *members.get(&allowed)?.as_bool().ok()?;
    let others =
        members.iter().filter(|(key, _)| **key != allowed).map(|(key, value)| (key.clone(), value.clone()));
    let others = BTreeMap::from_iter(others);
    Some((is_allowed, (!others.is_empty()).then(|| others.into())))
}
