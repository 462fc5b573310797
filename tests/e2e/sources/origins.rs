//! Attributes that live at another service.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, RwLock};

use serde_json::json;

use super::project;
use crate::front::Site;
use crate::front::streams::Socket;
use crate::harness::{ADMIN_TOKEN, Client, Postgres, Project, assert_contains, eventually, now, request};

const BLOCK_LIST: &str = "permit (principal, action, resource); forbid (principal, action, resource) when { principal has blocked && principal.blocked };";

/// A service that gives one answer to all, or 304 to a request that has its ETag.
#[derive(Clone)]
struct Origin {
    url: String,
    answer: Arc<Mutex<(u16, String, bool)>>,
    asked: Arc<Mutex<Vec<String>>>,
    /// While a test holds this, answers that are ready do not leave.
    gate: Arc<RwLock<()>>,
}

impl Origin {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let origin = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            answer: Arc::default(),
            asked: Arc::default(),
            gate: Arc::default(),
        };
        let shared = origin.clone();
        let serve = move |mut stream: std::net::TcpStream, origin: Self| {
            let head: Vec<_> = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let (status, headers, blocked) = origin.answer.lock().unwrap().clone();
            let status = if head.contains(&format!("if-none-match: \"{blocked}\"")) && status == 200 {
                304
            } else {
                status
            };
            origin.asked.lock().unwrap().push(format!("{status} {}", head.join(" ")));
            drop(origin.gate.read());
            let body = if status == 304 {
                String::new()
            } else {
                json!({"blocked": blocked, "role": "admin"}).to_string()
            };
            write!(
                stream,
                "HTTP/1.1 {status} X\r\nconnection: close\r\netag: \"{blocked}\"\r\n{headers}\r\n\r\n{body}"
            )
            .ok();
        };
        std::thread::spawn(move || {
            for (stream, origin) in listener.incoming().flatten().zip(std::iter::repeat(shared)) {
                std::thread::spawn(move || serve(stream, origin));
            }
        });
        origin.says(200, "cache-control: max-age=300", false);
        origin
    }

    fn says(&self, status: u16, headers: &str, blocked: bool) {
        *self.answer.lock().unwrap() = (status, headers.into(), blocked);
    }

    fn asked(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }

    fn statuses(&self) -> String {
        self.asked().iter().map(|line| &line[..3]).collect::<Vec<_>>().join(" ")
    }

    fn settings(&self, more: &str) -> String {
        let url = if more.contains("pointer") {
            String::new()
        } else {
            format!("url = '{}/users/{{id}}?v=1'", self.url)
        };
        let timeout = if more.contains("timeout") { "" } else { "timeout = '10s'" };
        format!(
            "timeout = '20s'\n[[origins]]\nname = 'risk'\ntype = 'user'\nattributes = ['blocked']\n{url}\n{timeout}\n{more}"
        )
    }
}

fn ann(sidecar: &Client) -> bool {
    sidecar.permits("user/ann", "read", "doc/1")
}

fn webhook(authority: &Client, token: &str) -> u16 {
    authority
        .send("POST", "/v1/origins/risk/ann", &[("authorization", &format!("Bearer {token}"))], "")
        .status
}

#[test]
fn a_stream_hears_of_a_revocation_that_comes_while_its_decision_waits_for_an_origin() {
    let policy = r#"
        permit (principal, action, resource);
        forbid (principal, action, resource) when { principal.blocked || resource.locked };
    "#;
    let origin = Origin::start();
    let site = Site::new(policy, &format!("[consistency]\npredictor = 'push'\n{}", origin.settings("")));
    let (server, proxy) = site.serve();
    let route = "route/%2Ftodos%2F%7B*rest%7D";
    server.put(route, json!({"locked": false}));
    let mut socket = Socket::open(&proxy, ("authorization", &site.issuer.bearer("ann")));
    origin.asked();

    let held = origin.gate.write().unwrap();
    assert_eq!(webhook(&server, ADMIN_TOKEN), 204);
    eventually("the stream's decision asks the origin", || !origin.asked().is_empty());
    server.put(route, json!({"locked": true}));
    drop(held);
    assert!(!socket.echoes());
}

/// Writes to Ann at one authority while her origin is asked at the other, and then withdraws her consent.
fn only_a_change_of_consent_outdates_an_answer(origin: &Origin, writer: &Client, sidecar: &Client) {
    writer.put("user/ann", json!({"__consent": {"blocked": ["consumer:default"]}}));
    let held = origin.gate.write().unwrap();
    std::thread::scope(|scope| {
        let decision = scope.spawn(|| ann(sidecar));
        eventually("the origin is asked", || !origin.asked().is_empty());
        writer.entity("PATCH", "user/ann", json!({"visits": 1})).expect(200, "");
        drop(held);
        assert!(decision.join().unwrap());
    });
    assert_eq!(origin.statuses(), "", "the answer that was under way is used");

    // This answer stays in the sidecar's cache.
    origin.says(200, "cache-control: max-age=300", false);
    assert!(ann(sidecar));
    writer.entity("PATCH", "user/ann", json!({"__consent": null})).expect(200, "");
    assert_contains(&sidecar.fault(&request("user/ann", "read", "doc/1")), "withheld");
}

fn project_with_consent(origin: &Origin) -> Project {
    let settings = origin.settings("[attributes.user.blocked]\nconsent = 'consumer'");
    origin.says(200, "cache-control: no-store", false);
    project(BLOCK_LIST, &format!("predictor = 'push'\n{settings}"))
}

#[test]
fn a_write_that_leaves_the_consents_alone_outdates_no_answer() {
    let origin = Origin::start();
    let project = project_with_consent(&origin);
    let authority = project.authority();
    only_a_change_of_consent_outdates_an_answer(&origin, &authority, &project.sidecar(&authority.url));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn at_another_replica_too_only_a_change_of_consent_outdates_an_answer() {
    let postgres = Postgres::start();
    let origin = Origin::start();
    let project = project_with_consent(&origin).on(&postgres);
    let [one, other] = [(); 2].map(|()| project.authority());
    only_a_change_of_consent_outdates_an_answer(&origin, &one, &project.sidecar(&other.url));
}

#[test]
fn one_fetch_serves_a_fleet_until_the_webhook_is_called() {
    for predictor in ["validate", "invalidate", "push"] {
        let origin = Origin::start();
        let settings =
            format!("predictor = '{predictor}'\n{}", origin.settings("token_variable = 'RISK_TOKEN'"));
        let project = project(BLOCK_LIST, &settings).with_variable("RISK_TOKEN", Some("shared"));
        let authority = project.authority();
        let sidecars = [(); 2].map(|()| project.sidecar(&authority.url));
        std::thread::scope(|scope| {
            for sidecar in sidecars.iter().cycle().take(16) {
                scope.spawn(|| assert!(ann(sidecar)));
            }
        });
        let [asked] = origin.asked().try_into().unwrap();
        assert!(
            asked.contains("GET /users/ann?v=1 ") && asked.contains("authorization: Bearer shared"),
            "{asked}"
        );

        for (blocked, token) in [(true, "shared"), (false, ADMIN_TOKEN), (true, "shared")] {
            origin.says(200, "cache-control: max-age=300", blocked);
            assert_eq!((webhook(&authority, "other"), ann(&sidecars[0])), (401, blocked));
            assert_eq!(webhook(&authority, token), 204);
            assert!(sidecars.iter().all(|sidecar| ann(sidecar) != blocked), "{predictor}");
        }
        assert_eq!(
            authority.metric("attrium_origin_fetches_total", &[r#"origin="risk",result="value""#]),
            4.0
        );
        authority.entity("PUT", "user/ann", json!({"blocked": false})).expect(409, "comes from an origin");
    }
}

#[test]
fn an_answer_that_was_on_its_way_at_the_webhook_is_not_kept() {
    let origin = Origin::start();
    let project = project(BLOCK_LIST, &origin.settings(""));
    let server = project.serve();
    std::thread::scope(|scope| {
        let held = origin.gate.write().unwrap();
        scope.spawn(|| ann(&server));
        eventually("the origin is asked", || !origin.asked().is_empty());
        origin.says(200, "cache-control: max-age=300", true);
        assert_eq!(webhook(&server, ADMIN_TOKEN), 204);
        let later = scope.spawn(|| ann(&server));
        drop(held);
        assert!(!later.join().unwrap());
    });
    assert!(!ann(&server));
}

#[test]
fn cache_control_and_the_etag_say_when_and_how_to_ask_again() {
    for (headers, settings, asked) in [
        ("cache-control: public, max-age=60", "", "200"),
        ("cache-control: max-age=60\r\nage: 60", "", "200 304 304"),
        ("cache-control: max-age=60", "max_age = '0s'", "200 304 304"),
        ("cache-control: No-Cache, max-age=60", "", "200 304 304"),
        ("cache-control: max-age=soon", "default_max_age = '1m'", "200 304 304"),
        ("cache-control: no-store", "default_max_age = '1m'", "200 200 200"),
        ("server: silent", "", "200 304 304"),
        ("server: silent", "default_max_age = '1m'", "200"),
    ] {
        let origin = Origin::start();
        origin.says(200, headers, false);
        let project = project(BLOCK_LIST, &origin.settings(settings));
        let server = project.serve();
        assert!((0..3).all(|_| ann(&server)));
        assert_eq!(origin.statuses(), asked, "{headers} {settings}");
    }
}

#[test]
fn a_value_is_never_used_past_its_expiry_nor_taken_for_absent() {
    let origin = Origin::start();
    origin.says(200, "cache-control: max-age=1", true);
    let project = project(BLOCK_LIST, &format!("predictor = 'push'\n{}", origin.settings("")));
    let server = project.serve();
    eventually("it has been asked about again", || {
        assert!(!ann(&server));
        origin.statuses() == "304"
    });
    origin.says(200, "cache-control: max-age=1", false);
    let changed = now();
    eventually("the change is seen", || {
        let began = now();
        let permitted = ann(&server);
        assert!(permitted || began < changed + 1.0);
        permitted
    });
}

#[test]
fn what_cannot_be_fetched_never_counts_as_empty() {
    let origin = Origin::start();
    let policy = format!(
        r#"{} permit (principal, action, resource);"#,
        BLOCK_LIST.replace("forbid (principal, action,", r#"forbid (principal, action == Action::"read","#)
    );
    let project = project(&policy, &origin.settings("timeout = '500ms'"));
    let server = project.serve();
    let asked = request("user/ann", "read", "doc/1");
    let moved = format!("location: {}/elsewhere", origin.url);
    for (status, headers) in [
        (500, "a: b"),
        (404, "a: b"),
        (204, "a: b"),
        (304, "a: b"),
        (302, &moved),
        (200, "content-length: 3"),
    ] {
        origin.says(status, headers, false);
        assert_contains(
            &server.fault(&asked),
            r#"unavailable: "blocked" of user::"ann" cannot be shown to be fresh"#,
        );
        assert_eq!(origin.asked().len(), 1, "{status}");
    }
    origin.says(200, "a: b", false);
    let held = origin.gate.write().unwrap();
    assert_contains(&server.fault(&asked), "unavailable");
    assert!(
        server.permits("user/ann", "list", "doc/1"),
        "a decision that does not need the origin waited for it"
    );
    drop(held);
    assert!(ann(&server));
    server.await_log("it answered 500");
    server.stop();

    origin.says(404, "a: b", true);
    project.write("attrium.toml", format!("[consistency]\n{}", origin.settings("absent_on_404 = true")));
    assert!(ann(&project.serve()));
}

#[test]
fn an_id_stays_text_in_a_url_and_an_origin_gives_only_its_own_attributes() {
    let origin = Origin::start();
    let project = project(
        &format!("{BLOCK_LIST} forbid (principal, action, resource) when {{ principal has role }};"),
        &origin.settings(""),
    );
    let server = project.serve();
    assert!(server.permits("user/a/b?c=d#e f&{id}@é.x", "read", "doc/1"));
    assert_contains(&origin.asked()[0], "GET /users/a%2Fb%3Fc%3Dd%23e%20f%26%7Bid%7D%40%C3%A9.x?v=1 ");
    for id in ["..", ".", "a/../b", "%2e%2e"] {
        assert_contains(&server.fault(&request(&format!("user/{id}"), "read", "doc/1")), "unavailable");
    }
    assert!(origin.asked().is_empty());
}

#[test]
fn a_pointer_leads_only_where_the_operator_allows_and_its_change_is_a_write() {
    let [one, other, unlisted] = [(); 3].map(|()| Origin::start());
    other.says(200, "cache-control: max-age=300", true);
    let project = project(
        BLOCK_LIST,
        &one.settings(&format!("pointer = 'risk_url'\nallow = ['{}/a/', '{}/']", one.url, other.url)),
    );
    let server = project.serve();
    let point = |url: String| server.put("user/ann", json!({"risk_url": url}));
    assert!(ann(&server), "with no pointer, the attributes are absent");
    point(format!("{}/a/ann", one.url));
    assert!(ann(&server));
    point(format!("{}/ann", other.url));
    let mut asked = request("user/ann", "read", "doc/1");
    asked["subject"]["properties"] = json!({"risk_url": format!("{}/a/ann", one.url)});
    assert!(!server.decides(&asked));
    other.says(200, "cache-control: max-age=300", false);
    assert_eq!((ann(&server), webhook(&server, ADMIN_TOKEN), ann(&server)), (false, 204, true));

    one.asked();
    let behind = unlisted.url.replace("http://", "@");
    for url in [
        format!("{}/a/", unlisted.url),
        format!("{}{behind}/a/", one.url),
        format!("{}/b", one.url),
        format!("{}/a/..#", one.url),
        format!("{}/a/%2e%2e/b", one.url),
    ] {
        point(url);
        assert_contains(&server.fault(&request("user/ann", "read", "doc/1")), "unavailable");
    }
    assert!(one.asked().is_empty() && unlisted.asked().is_empty());
}

#[test]
fn a_faulty_origin_is_named_with_its_line() {
    let project = Project::new();
    let start = "[[origins]]\nname = 'risk'\ntype = 'user'\nattributes = ['score']\n";
    for (rest, said) in [
        ("", "attrium.toml:1:1: an origin needs either `url`, or `pointer` with `allow`"),
        ("pointer = 'url'", "needs either"),
        ("url = 'https://{id}.example.com/{id}'", "`url` is like"),
        ("url = 'https://example.com/{user}'", "`url` is like"),
        ("pointer = 'url'\nallow = ['https://example.com']", "each ending in a slash"),
        ("pointer = 'score'\nallow = ['https://example.com/']", "must be a stored attribute"),
    ] {
        project.write("attrium.toml", format!("{start}{rest}"));
        project.run(&["check", "."]).expect(1, said);
    }
    project.write(
        "attrium.toml",
        format!("{start}url = 'https://example.com/{{id}}'\ntoken_variable = 'UNSET_TOKEN'"),
    );
    project.run(&["check", "."]).expect(0, "is valid");
    project
        .run(&["authority", ".", "--listen", "127.0.0.1:0"])
        .expect(1, "`token_variable` of the origin `risk` is not set");
}

#[test]
fn an_origins_answer_is_withheld_without_consent_and_from_the_withdrawal_on() {
    let origin = Origin::start();
    let project = project(BLOCK_LIST, &origin.settings("[attributes.user.blocked]\nconsent = 'region'"));
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    let sidecar = project.sidecar(&relay.url);
    for _ in 0..2 {
        assert_contains(
            &sidecar.fault(&request("user/ann", "read", "doc/1")),
            r#"withheld: "blocked" of user::"ann""#,
        );
        authority.put("user/ann", json!({"__consent": {"blocked": ["region:default"]}}));
        assert!(ann(&sidecar));
        authority.put("user/ann", json!({"__consent": {}}));
    }
    assert_eq!(origin.statuses(), "200");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_webhook_at_one_replica_outdates_the_answer_at_another() {
    let origin = Origin::start();
    let postgres = crate::harness::Postgres::start();
    let project = project(BLOCK_LIST, &origin.settings("")).on(&postgres);
    let [one, other] = [(); 2].map(|()| project.authority());
    let sidecar = project.sidecar(&other.url);
    assert!(ann(&sidecar));
    origin.says(200, "cache-control: max-age=300", true);
    assert!(ann(&sidecar));
    assert_eq!(webhook(&one, ADMIN_TOKEN), 204);
    assert!(!ann(&sidecar));
}

#[test]
#[ignore = "needs faketime"]
fn no_answer_is_used_past_its_expiry_at_a_sidecar_whose_calendar_is_behind() {
    let origin = Origin::start();
    let project = project(BLOCK_LIST, &format!("predictor = 'push'\n{}", origin.settings("")));
    let authority = project.authority();
    // `faketime` itself would stay between the test and the process.
    let library =
        project.outside("faketime", &["-m", "now", "printenv", "LD_PRELOAD"]).output().unwrap().stdout;
    let behind = project
        .with_variable("LD_PRELOAD", Some(String::from_utf8(library).unwrap().trim()))
        .with_variable("FAKETIME", Some("-30"))
        .with_variable("FAKETIME_DONT_FAKE_MONOTONIC", Some("1"));
    let relay = behind.relay(&authority.url);
    let sidecars = [&authority.url, &relay.url].map(|url| behind.sidecar(url));
    let logged: jiff::Timestamp = sidecars[0].log().split(' ').next().unwrap().parse().unwrap();
    assert!(logged.as_second() < jiff::Timestamp::now().as_second() - 25, "the calendar is not behind");

    for (headers, lifetime) in [("cache-control: no-store", 0), ("cache-control: max-age=1", 1)] {
        for blocked in [false, true] {
            origin.says(200, headers, blocked);
            std::thread::sleep(std::time::Duration::from_secs(lifetime));
            assert_eq!(sidecars.each_ref().map(|sidecar| ann(sidecar)), [!blocked; 2], "{headers}");
        }
    }
}
