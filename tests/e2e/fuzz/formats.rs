//! Frames, paths and files, which go straight to their parsers.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use attrium_coherence::{
    Catalog, Change, Down, Frame, IndexAnswer, IndexRequest, Layout, Strategy, Up, Want,
};
use attrium_decision::PolicyFiles;
use attrium_enforcement::Routes;
use attrium_model::filter::Filter;
use attrium_model::{Attributes, EntityKey};
use attrium_registry::Bundle;
use attrium_sources::files;
use attrium_sources::files::Defaults;
use attrium_system::DataFile;
use percent_encoding::percent_decode_str;
use serde_json::json;

use crate::harness::{Project, assert_contains};
use crate::mutations::{assert_mixed, mutations};

#[test]
fn a_frame_is_refused_or_means_what_it_means_when_sent_again() {
    fn check<F: Frame + PartialEq + std::fmt::Debug>(messages: &[F]) {
        let samples = Vec::from_iter(messages.iter().map(|message| message.encode().unwrap()));
        assert_mixed(mutations(&samples, 30_000).map(|bytes| {
            F::decode(&bytes)
                .inspect(|message| assert_eq!(&F::decode(&message.encode().unwrap()).unwrap(), message))
                .is_ok()
        }));
    }
    let key = EntityKey::new("user", "zoë");
    let attributes =
        Attributes::from_properties(json!({"roles": ["a"], "age": 3}).as_object().unwrap().clone()).unwrap();
    let sets = vec![Change { set: 1, strategy: Strategy::Push, attributes: Some(attributes) }];
    let catalog = Catalog::new(Layout::default());
    let answer =
        IndexAnswer::Members { version: 4, sets: vec![Some(vec!["7".into()]), None], entities: Vec::new() };
    check(&[
        Up::Query {
            id: 7,
            key: key.clone(),
            wants: vec![Want { set: 0, held: Some([1; 16]), reads: 3 }],
            subscribe: true,
        },
        Up::Ack { reads: vec![None, Some(9)] },
        Up::Used { type_name: "user".into(), names: vec!["age".into()] },
        Up::Together { count: 2 },
        Up::Confirm { id: 8, key: key.clone(), wants: vec![Want { set: 1, held: None, reads: 0 }] },
        Up::Ask {
            id: 9,
            request: IndexRequest { type_name: "doc".into(), scope: None, question: "{}".into() },
        },
        Up::Report { json: "{}".into() },
        Up::Roll { id: 1, members: vec!["{}".into()], is_last: true },
        Up::Evicted { keys: vec![key.clone(); 2] },
    ]);
    check(&[
        Down::Welcome { lease: Duration::from_secs(2), catalog },
        Down::Reply { id: 1, version: 2, sets: sets.clone() },
        Down::Notice { key, version: 3, sets },
        Down::Together { count: 3 },
        Down::Calendar { millis: 1 << 40 },
        Down::Answered { id: 9, answer },
        Down::RollCall { id: 1, millis: 2000 },
    ]);
}

#[test]
fn no_path_that_is_taken_for_a_public_one_leads_out_of_it() {
    let routes = json!([{"path": "/open/{*rest}", "public": true}, {"path": "/todos/{id}", "resource": {"type": "todo", "id": "{id}"}}]);
    let routes = Routes::new(serde_json::from_value(routes).unwrap()).unwrap();
    assert_mixed(
        mutations(&["/open/a/b.txt", "/open/.x/%41/", "/todos/caf%C3%A9", "/open/../todos/1"], 50_000).map(
            |bytes| {
                let path = String::from_utf8_lossy(&bytes);
                let mapped = routes.map("", "GET", &path).map(|mapping| mapping.mapped);
                if format!("{mapped:?}") == "Ok(Public)" {
                    // Decode the path as the most careless server would.
                    let decoded = (0..3).fold(path.to_string(), |text, _| {
                        percent_decode_str(&text).decode_utf8_lossy().into()
                    });
                    assert!(
                        decoded.starts_with("/open")
                            && decoded
                                .split(['/', '\\'])
                                .all(|segment| segment.split(';').next() != Some("..")),
                        "{path}"
                    );
                }
                mapped.is_ok()
            },
        ),
    );
}

#[test]
fn a_file_to_import_gives_entities_that_can_be_sent_or_a_problem_that_names_it() {
    let samples = [
        "Staff list\n\nID;type;age;roles;note\nann;user;007;\"[\"\"a\"\"]\";\"two\nlines\"\nzoë;user;1,5;;'=x\n",
        "id,parents,n:number\r\nann,\"[{\"\"type\"\":\"\"g\"\",\"\"id\"\":\"\"1\"\"}]\",3\r\n",
        r#"[{"type": "user", "id": "zoë", "properties": {"a": [1, "\"]"]}}, {"uid": {"type": "T", "id": "1"}, "attrs": {}, "parents": []}]"#,
        "{\"type\": \"user\", \"id\": \"a\"}\n{\"type\": \"user\", \"id\": \"b\", \"properties\": {\"x\": null}}\n",
        r#"[{"template_id": "viewer", "link_id": "l1", "args": {"?principal": "user::\"zoë\"", "?resource": "A::doc::\"\\u{1f600}\""}}]"#,
        r#"{"user": {"ann": {"roles": ["admin"]}, "zoë": ["viewer"]}, "team": {"a": 1}}"#,
    ];
    let project = Project::new();
    let defaults = Defaults { type_name: Some("user".into()), ..Defaults::default() };
    assert_mixed(mutations(&samples, 4000).map(|bytes| {
        std::fs::write(project.path("people"), &bytes).unwrap();
        let take = |entry: files::Entry| {
            attrium_model::json::parse(entry.to_request().as_bytes()).unwrap();
            ControlFlow::Continue(())
        };
        let read =
            DataFile::new(&project.path("people")).and_then(|source| files::read(&source, &defaults, take));
        if let Err(problem) = &read {
            assert_contains(&problem.one_line(), "people");
        }
        read.is_ok()
    }));
}

#[test]
fn a_bundle_is_refused_or_keeps_to_its_folder_and_its_digest() {
    let files = [("a.cedar", "permit (principal, action, resource);"), ("teams/b.wasm", "\0asm")];
    let bundle = Bundle::new(files.map(|(name, text)| (name.into(), text.into())).into()).unwrap();
    assert_mixed(mutations(&[bundle.to_json().unwrap()], 20_000).map(|bytes| {
        let Ok(bundle) = Bundle::parse(&bytes) else { return false };
        for name in bundle.files().keys() {
            assert!(name.split('/').all(|part| !["", ".", ".."].contains(&part)), "{name:?}");
        }
        assert_eq!(Bundle::parse(bundle.to_json().unwrap().as_bytes()).unwrap().digest(), bundle.digest());
        true
    }));
}

#[test]
fn a_plugin_s_filter_is_refused_or_reads_the_same_once_simplified_and_written() {
    let samples = [
        r#"{"all": [{"has": {"path": ["owner", "team"]}}, {"not": {"equals": {"path": ["n"], "values": [12345, "text", true]}}}]}"#,
        r#"{"any": [{"like": {"path": ["title"], "parts": ["draft", ""]}}, {"less": {"path": ["due"], "value": {"time": 99}}}]}"#,
        r#"{"within": {"path": [], "entities": [{"type": "folder", "id": "projects"}]}}"#,
        r#"{"any": [{"unknown": "it does arithmetic"}, {"granted": {"template": "viewer", "subject": "nested", "resource": "itself"}}]}"#,
    ];
    assert_mixed(mutations(&samples, 30_000).map(|bytes| {
        let Ok(filter) = serde_json::from_slice::<Filter>(&bytes) else { return false };
        let simple = filter.simplified();
        assert_eq!(serde_json::from_value::<Filter>(json!(simple)).unwrap(), simple);
        assert_eq!(simple.for_index().first_unknown(), None);
        true
    }));
}

#[test]
fn a_damaged_tarball_is_refused_or_still_has_each_rule_that_it_names() {
    let project = Project::new()
        .with("source/.manifest", "{}")
        .with("source/deny.rego", "package authz\nblocked if input.user == \"eve\"")
        .with("source/users/data.json", r#"{"ann": {}}"#)
        .with("policies/README.md", "");
    let pack = |options| {
        project.program("tar", &[options, "-", "-b", "1", "-C", "source", "."]).output().unwrap().stdout
    };
    // Most changes to the length of a tarball leave nothing to read, so half of these keep it.
    let plain = pack("cf");
    let keep_length = |mut bytes: Vec<u8>| {
        bytes.resize(plain.len(), 0);
        bytes
    };
    let packed = [plain.clone(), pack("czf")];
    let samples = mutations(&packed, 1500).chain(mutations(&packed[..1], 1500).map(keep_length));
    assert_mixed(samples.map(|bytes| {
        std::fs::write(project.path("policies/all.tar"), &bytes).unwrap();
        let found = PolicyFiles::find(&project.path("policies"), BTreeMap::new(), None);
        match found.and_then(|files| files.to_bundle()) {
            Ok(bundle) => {
                assert!(bundle.files().keys().any(|name| name.ends_with("deny.rego")), "{bytes:?}");
                true
            }
            Err(problem) => {
                assert_contains(&problem.one_line(), "all.tar");
                false
            }
        }
    }));
}
