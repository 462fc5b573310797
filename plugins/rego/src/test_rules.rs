//! Finds and runs the rules whose names begin with `test_`, as `opa test` does.

use regorus::Value;

use crate::place;
use crate::program::{Definition, NodeId, RuleKind, name_of};
use crate::rego::Rego;
use crate::run::{Entities, Evaluation};

/// One definition of a test rule. Each is a test of its own, even if several have one name.
pub struct Test {
    node: NodeId,
    number: usize,
    is_skipped: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Status {
    Passed,
    Failed,
    Skipped,
}

#[derive(Debug)]
pub struct Outcome {
    pub name: String,
    pub status: Status,
    pub message: Option<String>,
}

impl Rego {
    /// The tests, in the order in which they are written.
    pub fn tests(&self) -> Vec<Test> {
        let tree = &self.program.tree;
        let mut tests = Vec::new();
        for node in tree.ids() {
            let Some(rule) = tree[node].rule.as_ref() else { continue };
            let own_name = tree[node].path.get(rule.package_depth..).unwrap_or_default();
            let begins = |prefix| {
                own_name.iter().any(|part| part.as_string().is_ok_and(|part| part.starts_with(prefix)))
            };
            let is_skipped = begins("todo_test_");
            if is_skipped || begins("test_") {
                tests.extend((0..rule.definitions.len()).map(|number| Test { node, number, is_skipped }));
            }
        }
        tests.sort_by_key(|test| {
            self.definition_of(test).map(|definition| (definition.place.file, definition.place.offset))
        });
        tests
    }

    fn definition_of(&self, test: &Test) -> Option<&Definition> {
        self.program.tree[test.node].rule.as_ref()?.definitions.get(test.number)
    }

    /// Gives one outcome for each of a test's cases.
    pub fn run_test(&self, test: &Test, time: i64, entities: &dyn Entities) -> Vec<Outcome> {
        let file_names = &self.program.file_names;
        let Some(definition) = self.definition_of(test) else { return Vec::new() };
        let outcome = |keys: &[Value], status, message| {
            let rule = name_of(&[&self.program.tree[test.node].path[..], keys].concat());
            Outcome { name: place::prefixed(Some(definition.place), file_names, &rule), status, message }
        };
        if test.is_skipped {
            return vec![outcome(&[], Status::Skipped, None)];
        }
        if self.program.tree[test.node]
            .rule
            .as_ref()
            .is_some_and(|rule| matches!(rule.kind, RuleKind::Function(_)))
        {
            return vec![outcome(
                &[],
                Status::Failed,
                Some("a test takes no arguments; give this function another name".into()),
            )];
        }
        let mut evaluation = Evaluation::new(&self.program.tree, entities, None, time);
        let result = evaluation.test(definition);
        self.log_printed(&evaluation);
        let (cases, doubt) = match result {
            _ if evaluation.is_pending() => {
                return vec![outcome(&[], Status::Failed, Some("an attribute is pending".into()))];
            }
            Err(failure) => {
                return vec![outcome(&[], Status::Failed, Some(failure.describe_fully(file_names)))];
            }
            Ok((cases, _)) if cases.is_empty() => {
                return vec![outcome(&[], Status::Passed, Some("it has no case".into()))];
            }
            Ok(found) => found,
        };
        let doubt = doubt.map(|doubt| doubt.describe_fully(file_names));
        let of_case = |(keys, holds): (Vec<Value>, bool)| {
            if !holds {
                return outcome(&keys, Status::Failed, doubt.clone());
            }
            let doubt = doubt.as_ref().filter(|_| self.heeds_doubt());
            outcome(
                &keys,
                Status::Passed,
                doubt.map(|doubt| format!("only because a built-in failed: {doubt}")),
            )
        };
        cases.into_iter().map(of_case).collect()
    }
}
