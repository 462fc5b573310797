//! What the evaluator reads, and what it makes of a read that is pending.

use std::cell::RefCell;

use attrium_sdk::policy::{File, Stop};
use regorus::Value;
use serde_json::json;

use crate::mutations::{assert_mixed, mutations};
use crate::{Entities, Lookup, Read, Rego};

/// Users that keep a list of what is read of them. The attribute `late` is always pending.
#[derive(Default)]
struct Users {
    reads: RefCell<Vec<String>>,
}

impl Users {
    fn find(&self, id: &str, what: &str) -> Option<serde_json::Value> {
        self.reads.borrow_mut().push(format!("{id}.{what}"));
        json!({"ann": {"boss": "bo", "roles": ["editor"]}, "bo": {"roles": ["admin"]}}).get(id).cloned()
    }
}

impl Entities for Users {
    fn attribute(&self, _: &str, id: &str, name: &str) -> Read<Option<String>> {
        let value = self.find(id, name).and_then(|user| user.get(name).map(ToString::to_string));
        if name == "late" { Read::Pending } else { Read::Known(value) }
    }

    fn whole(&self, _: &str, id: &str) -> Read<Option<String>> {
        Read::Known(self.find(id, "whole").map(|user| user.to_string()))
    }

    fn exists(&self, _: &str, id: &str) -> Read<bool> {
        Read::Known(self.find(id, "exists").is_some())
    }

    fn has_type(&self, type_name: &str) -> Read<bool> {
        Read::Known(type_name == "user")
    }
}

fn file(name: &str, text: &str) -> File {
    File { name: name.into(), text: text.into() }
}

/// The JSON of the rule `result` among some rules, and what was read for it.
fn evaluate(rules: &str) -> (Result<Option<String>, Stop>, String) {
    let rego = Rego::load(&[file("a.rego", &format!("package a\n{rules}"))]).unwrap();
    let users = Users::default();
    let found = rego.document(&["a", "result"].map(Value::from), None, 0, &users).map(|found| match found {
        Lookup::Defined(value) => value.to_json_str_compact().ok(),
        Lookup::Undefined | Lookup::Stored => None,
    });
    (found, users.reads.into_inner().join(" "))
}

#[test]
fn an_entity_is_read_no_further_than_the_rules_reach() {
    for (rules, value, reads) in [
        ("result := data.user[data.user.ann.boss].roles[0]", Some(r#""admin""#), "ann.boss bo.roles"),
        ("me := data.user.ann\nresult := me.boss", Some(r#""bo""#), "ann.exists ann.boss"),
        ("result := count(data.user.ann)", Some("2"), "ann.whole"),
        ("result if { me := data.user.cy; not me.blocked }", None, "cy.exists"),
        ("result if { false; data.user.ann.boss }", None, ""),
        ("result := x if { x := data.user.ann.boss with data.user.ann.boss as 1 }", Some("1"), ""),
    ] {
        assert_eq!(evaluate(rules), (Ok(value.map(String::from)), reads.into()), "{rules}");
    }
}

#[test]
fn no_answer_stands_while_a_read_is_pending() {
    for rules in [
        "result if not data.user.ann.late",
        "default result := true\nresult := false if data.user.ann.late",
        "result := false if data.user.ann.late else := true",
        "result := count([1 | data.user.ann.late])",
        "result := object.get(data.user.ann, \"late\", 0)",
    ] {
        assert_eq!(evaluate(rules).0, Err(Stop::Pending), "{rules}");
    }
}

#[test]
fn one_round_finds_the_pending_reads_of_every_definition() {
    let (_, reads) = evaluate("result if data.user.ann.late\nresult if data.user.bo.late");
    assert_eq!(reads, "ann.late bo.late");
}

#[test]
fn data_files_that_are_empty_or_overlap_are_refused() {
    let rules = file("a.rego", "package a");
    for (files, cause) in [
        (vec![file("lists/data.yaml", "\n")], "is empty"),
        (vec![file("data.json", r#"{"b": {"c": 1}}"#), file("b/data.yaml", "c: 2")], "also has `data.b.c`"),
    ] {
        let problems = Rego::load(&[files, vec![rules.clone()]].concat()).err().unwrap();
        assert!(problems.iter().any(|problem| problem.message.contains(cause)), "{problems:?}");
    }
}

#[test]
fn mutated_rules_and_data_are_run_or_refused_with_the_place_of_the_fault() {
    let rules = [
        "result := $\"{data.user.ann.boss} has \\{ {count(data.user.bo.roles)} é {$`{input.x}`}\"",
        "import future.keywords.in\nresult[name] { some name in data.user.ann.roles; not blocked[name] }\nblocked[\"x\"]",
        "result contains [k, v] if { some k, v in {\"a\": 1.5e3}; every n in [1, 2] { n < v } }",
        "f(x) := x + 1 if x > 0 else := 0\ndefault result := 0\nresult := n if { n := f(2) with input.a as `raw` }",
        "result.by[role] := {n | n := numbers.range(1, 3)[_]} if { role := data.user.bo.roles[0] } # note",
        "result := sprintf(\"%5.2f %v\", [1 / 3, split(regex.replace(\"a-b\", \"-+\", \".\"), \".\")])",
    ];
    let data =
        [r#"{"limits": {"gold": [1, 2.5, null, "é\u00e9"]}, "names": {"ann": "Ann of the platform team"}}"#];
    let as_rules = |text: &str| vec![file("a.rego", &format!("package a\n{text}"))];
    let as_data =
        |text: &str| vec![file("a.rego", "package a\nresult := data.limits"), file("data.json", text)];
    for (samples, files_of) in [(&rules[..], as_rules as fn(&str) -> Vec<File>), (&data, as_data)] {
        assert_mixed(mutations(samples, 5000).map(|bytes| {
            let text = String::from_utf8_lossy(&bytes);
            match Rego::load(&files_of(&text)) {
                Ok(rego) => rego.document(&[Value::from("a")], None, 0, &Users::default()).is_ok(),
                Err(problems) => {
                    assert!(problems.iter().all(|problem| problem.span.is_some()), "{text:?}: {problems:?}");
                    false
                }
            }
        }));
    }
}
