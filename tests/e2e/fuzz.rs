//! Seeded mutations of good input, for the parsers that are our own. ATTRIUM_FUZZ multiplies the rounds.

use std::ops::ControlFlow;
use std::time::Duration;

use attrium_coherence::{Catalog, Change, Down, Frame, Layout, Strategy, Up, Want};
use attrium_enforcement::Routes;
use attrium_model::{Attributes, EntityKey};
use attrium_sources::files;
use attrium_sources::files::Defaults;
use attrium_system::DataFile;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde_json::json;

use crate::harness::{ADMIN_TOKEN, Project, assert_contains};

/// Makes mutations. Each is one of `samples` with a few pieces changed, dropped, repeated or taken from
/// another.
fn mutations(samples: &[impl AsRef<[u8]>], rounds: usize) -> impl Iterator<Item = Vec<u8>> {
    const PIECES: [&[u8]; 20] = [
        b"\"",
        b"\\",
        b"%",
        b"%2e",
        b"%25",
        b"/",
        b".",
        b",",
        b";",
        b"\r",
        b"\n",
        b"\0",
        b"(",
        b"[",
        b"{",
        b" ",
        b"\xff\xff\xff\xff\x0f",
        "é".as_bytes(),
        "İ\u{feff}".as_bytes(),
        b"99999999999999999999",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let times = std::env::var("ATTRIUM_FUZZ").map_or(1, |times| times.parse().unwrap());
    (0..rounds * times).map(move |_| {
        let mut bytes = random.choice(samples).unwrap().as_ref().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=bytes.len());
            let other = random.choice(samples).unwrap().as_ref();
            let end = bytes.len().min(at + random.usize(..4));
            let from = random.usize(..other.len());
            let piece = match random.u8(..5) {
                0 => vec![random.u8(..)],
                1 => other[from..other.len().min(from + random.usize(..24))].to_vec(),
                2 => random.choice(PIECES).unwrap().repeat(if random.u8(..20) == 0 { 200 } else { 1 }),
                3 => random.choice(PIECES).unwrap().to_vec(),
                _ => Vec::new(),
            };
            bytes.splice(at..end, piece);
        }
        bytes
    })
}

/// The mutations must be neither all good nor all bad, or they show little.
#[track_caller]
fn assert_mixed(taken: impl Iterator<Item = bool>) {
    let (good, all) = taken.fold((0, 0), |(good, all), is_taken| (good + usize::from(is_taken), all + 1));
    assert!(good > all / 100 && good < all - all / 100, "{good} of {all}");
}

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
    check(&[
        Up::Query {
            id: 7,
            key: key.clone(),
            wants: vec![Want { set: 0, held: Some([1; 16]), reads: 3 }],
            subscribe: true,
        },
        Up::Ack { reads: vec![None, Some(9)] },
        Up::Used { type_name: "user".into(), names: vec!["age".into()] },
    ]);
    check(&[
        Down::Welcome { lease: Duration::from_secs(2), catalog },
        Down::Reply { id: 1, version: 2, sets: sets.clone() },
        Down::Notice { key, version: 3, sets },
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
fn a_scim_filter_or_path_gets_an_answer_or_a_400() {
    let project = Project::new();
    let server = project.authority();
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let send = |method, path: &str, body: String| {
        server.send(
            method,
            &format!("/scim/v2/Users{path}"),
            &[("authorization", &bearer), ("content-type", "application/scim+json")],
            body,
        )
    };
    let user = json!({"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"], "userName": "zoë", "emails": [{"type": "work", "value": "z@example.com"}]});
    let place = format!(
        "/{}",
        send("POST", "", user.to_string()).expect(201, "").header("location").rsplit('/').next().unwrap()
    );
    let is_taken = |status: u16, text: &[u8]| {
        assert!([200, 204, 400].contains(&status), "{status} for {:?}", String::from_utf8_lossy(text));
        status != 400
    };
    let filters = [
        r#"userName eq "zoë" and not (title pr or active eq false)"#,
        r#"emails[type eq "work" and value co "@"]"#,
        r#"meta.lastModified gt "2020-01-01T00:00:00Z""#,
        r#"urn:ietf:params:scim:schemas:core:2.0:User:name.familyName sw "O\u0027""#,
    ];
    assert_mixed(mutations(&filters, 1500).map(|text| {
        is_taken(
            send("GET", &format!("?filter={}", percent_encode(&text, NON_ALPHANUMERIC)), String::new())
                .status,
            &text,
        )
    }));
    assert_mixed(mutations(&[r#"emails[type eq "work"].value"#, "name.givenName", "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User:manager.value"], 500).map(|text| {
        let patch = json!({"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": [{"op": "remove", "path": String::from_utf8_lossy(&text)}]});
        is_taken(send("PATCH", &place, patch.to_string()).status, &text)
    }));
}

#[test]
fn a_file_to_import_gives_entities_that_can_be_sent_or_a_problem_that_names_it() {
    let samples = [
        "Staff list\n\nID;type;age;roles;note\nann;user;007;\"[\"\"a\"\"]\";\"two\nlines\"\nzoë;user;1,5;;'=x\n",
        "id,parents,n:number\r\nann,\"[{\"\"type\"\":\"\"g\"\",\"\"id\"\":\"\"1\"\"}]\",3\r\n",
        r#"[{"type": "user", "id": "zoë", "properties": {"a": [1, "\"]"]}}, {"uid": {"type": "T", "id": "1"}, "attrs": {}, "parents": []}]"#,
        "{\"type\": \"user\", \"id\": \"a\"}\n{\"type\": \"user\", \"id\": \"b\", \"properties\": {\"x\": null}}\n",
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
