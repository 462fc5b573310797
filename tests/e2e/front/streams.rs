//! Open streams, and all that closes one.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::json;
use tungstenite::client::ClientRequestBuilder;
use tungstenite::{Message, WebSocket};

use super::{ISSUER, MEMBERS, Site};
use crate::harness::{
    Client, Postgres, Project, Reply, SOURCE, Server, Session, URL_VARIABLE, Wire, eventually, now,
};

pub struct Socket(WebSocket<TcpStream>);

impl Socket {
    pub fn open(proxy: &Client, header: (&str, &str)) -> Self {
        let url = format!("ws://{}/todos/socket", proxy.address()).parse().unwrap();
        let stream = TcpStream::connect(proxy.address()).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        let mut socket = Self(
            tungstenite::client(ClientRequestBuilder::new(url).with_header(header.0, header.1), stream)
                .unwrap()
                .0,
        );
        assert!(socket.echoes());
        socket
    }

    /// Whether a message still goes there and back.
    pub fn echoes(&mut self) -> bool {
        self.0.send(Message::text("hello")).is_ok() && !self.is_closed_next()
    }

    /// Waits for a message or for the end.
    fn is_closed_next(&mut self) -> bool {
        let read = self.0.read();
        assert!(
            !matches!(&read, Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock),
            "it hangs"
        );
        read.is_err()
    }
}

fn socket(site: &Site, proxy: &Client) -> Socket {
    Socket::open(proxy, ("authorization", &site.issuer.bearer("ann")))
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_stream_that_rests_on_a_source_ends_with_its_row_with_its_snapshot_and_with_its_freshness() {
    let mut postgres = Postgres::logical(
        "CREATE TABLE users (id text PRIMARY KEY, roles text[]); INSERT INTO users VALUES ('ann', '{member}')",
    );
    let table = "max_lag = '4s'\n[[sources.tables]]\ntable = 'users'\ntype = 'user'\nattributes = ['roles']";
    let mut site = Site::new(MEMBERS, &format!("{SOURCE}{table}"));
    site.project = site.project.with_variable(URL_VARIABLE, Some(&postgres.url()));
    let authority = site.project.authority();
    let sidecar = site.project.sidecar(&authority.url);
    let open = || {
        authority.sync();
        socket(&site, &sidecar.proxy())
    };

    let mut stream = open();
    postgres.sql("UPDATE users SET roles = '{}'");
    authority.sync();
    assert!(!stream.echoes());

    // An open transaction keeps the snapshot from ending.
    postgres.sql("UPDATE users SET roles = '{member}'");
    let mut stream = open();
    let mut writer = Session::open(&postgres);
    writer.run("BEGIN; INSERT INTO users VALUES ('bo', '{}')");
    authority.as_admin("POST", "/v1/sources/app/snapshot", "").expect(202, "");
    assert!(!stream.echoes());
    writer.run("COMMIT");

    let mut stream = open();
    postgres.crash();
    assert!(stream.is_closed_next());
}

#[test]
fn nothing_passes_after_a_revocation_is_acknowledged_whatever_the_predictor() {
    for predictor in ["validate", "invalidate", "push", "adaptive"] {
        let site = Site::new(MEMBERS, &format!("[consistency]\npredictor = '{predictor}'"));
        let authority = site.project.authority();
        let sidecar = site.project.sidecar(&authority.url);
        for round in 0..10 {
            authority.put("user/ann", json!({"roles": ["member"]}));
            let mut socket = socket(&site, &sidecar.proxy());
            authority.put("user/ann", json!({"roles": ["member", "other"]}));
            assert!(socket.echoes(), "a harmless write closed it under {predictor}");
            authority.put("user/ann", json!({"roles": []}));
            // The socket closes whether or not anything is sent on it.
            assert!(if round % 2 == 0 { !socket.echoes() } else { socket.is_closed_next() }, "{predictor}");
        }
        assert_eq!(sidecar.metric("attrium_streams_closed_total", &["denied"]), 10.0);
        eventually("no stream is left", || sidecar.find_metric("attrium_streams", &[]) == Some(0.0));
    }
}

#[test]
fn a_stream_stays_open_through_transactions_of_which_a_part_would_close_it() {
    let policy = r#"permit (principal, action, resource); forbid (principal, action, resource) when { principal.side != team::"red".side };"#;
    for predictor in ["validate", "invalidate", "push"] {
        let site = Site::new(policy, &format!("[consistency]\npredictor = '{predictor}'"));
        let authority = site.project.authority();
        let sidecar = site.project.sidecar(&authority.url);
        let set_sides = |user: usize, team: usize| {
            let writes = json!([
                {"type": "user", "id": "ann", "patch": {"side": user}},
                {"type": "team", "id": "red", "patch": {"side": team}},
            ]);
            authority.transact(writes).expect(200, "");
        };
        set_sides(0, 0);
        let mut socket = socket(&site, &sidecar.proxy());
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| (0..200).map(|side| set_sides(side, side)).count());
            while !writer.is_finished() {
                assert!(socket.echoes(), "{predictor}");
            }
        });
        set_sides(0, 1);
        assert!(!socket.echoes(), "{predictor}");
    }
}

#[test]
fn a_stream_follows_all_that_its_decision_read() {
    let policy = r#"permit (principal in group::"staff", action, resource); forbid (principal, action, resource) when { resource has locked };"#;
    let site = Site::new(policy, "");
    let (server, proxy) = site.serve();
    let parent = |id| json!({"parents": [{"type": "group", "id": id}]});
    server.put("user/ann", parent("team"));
    // The last change is to a name that the authority has never had.
    for (path, change) in
        [("group/team", json!({})), ("route/%2Ftodos%2F%7B*rest%7D", json!({"locked": true}))]
    {
        server.put("group/team", parent("staff"));
        let mut socket = socket(&site, &proxy);
        server.put(path, change);
        assert!(!socket.echoes(), "{path}");
    }
}

#[test]
fn a_stream_that_rests_on_an_origin_flows_and_asks_once_a_second() {
    let origin = crate::harness::Upstream::start();
    let settings = format!(
        "[[origins]]\nname = 'risk'\ntype = 'user'\nattributes = ['port']\ntimeout = '2s'\nurl = '{}/{{id}}'",
        origin.url
    );
    let site = Site::new("permit (principal, action, resource) when { principal has port };", &settings);
    let (_server, proxy) = site.serve();
    let began = now();
    let mut socket = socket(&site, &proxy);
    eventually("it has been decided again twice", || socket.echoes() && now() > began + 2.5);
    assert!(origin.seen().len() as f64 <= 3.0 + now() - began);
    origin.publish("/ann", "{}");
    assert!(socket.is_closed_next());
}

#[test]
fn a_stream_is_decided_again_on_a_policy_swap() {
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    let mut socket = socket(&site, &proxy);
    site.project.write("policies/main.cedar", "permit (principal, action, resource);");
    eventually("the policy is swapped", || site.call(&proxy, "bo", "GET /todos").status == 200);
    assert!(socket.echoes());
    site.project.write("policies/main.cedar", "forbid (principal, action, resource);");
    assert!(socket.is_closed_next());
    server.await_log("closed a stream: access is denied");
}

#[test]
fn a_stream_ends_with_its_token_and_with_an_attribute_that_expires() {
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    let expires = now().ceil() + 4.0;
    let end = jiff::Timestamp::from_second(expires as i64).unwrap().to_string();
    server.put("user/bo", json!({"roles": ["member"], "__expires": {"roles": end}}));
    let bearers = [site.issuer.bearer_with("ann", json!({"exp": expires})), site.issuer.bearer("bo")];
    for mut socket in bearers.map(|bearer| Socket::open(&proxy, ("authorization", &bearer))) {
        assert!(socket.is_closed_next() && now() >= expires);
    }
    assert_eq!(
        ["unauthenticated", "denied"]
            .map(|outcome| server.metric("attrium_streams_closed_total", &[outcome])),
        [1.0, 1.0]
    );
}

#[test]
fn a_stream_outlives_renewals_and_closes_when_the_lease_is_lost() {
    let site = Site::new(MEMBERS, "");
    let authority = site.project.authority();
    let wire = Wire::to(&authority);
    let sidecar = site.project.sidecar(&wire.url);
    let mut socket = socket(&site, &sidecar.proxy());
    let until = now() + 3.0;
    eventually("a lease has gone by", || socket.echoes() && now() > until);

    wire.stall(true);
    authority.put("user/ann", json!({"roles": []}));
    assert!(!socket.echoes());
    assert_eq!(sidecar.metric("attrium_streams_closed_total", &["undecided"]), 1.0);
}

#[test]
fn events_come_one_by_one_for_longer_than_the_time_out_until_access_ends() {
    let site = Site::new(MEMBERS, "timeout = '1s'");
    let (server, proxy) = site.serve();
    let stream = proxy.open("GET /todos/events", &[("authorization", &site.issuer.bearer("ann"))]);
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    // The events never end, and are too small to fill a buffer, so they arrive only if each is passed on at
    // once.
    assert!(lines.any(|line| line == "data: 50"));
    server.put("user/ann", json!({"roles": []}));
    let rest: Vec<String> = lines.take(4000).collect();
    assert!(rest.len() < 4000 && !rest.contains(&"0".into()), "it was not cut off");
}

#[test]
fn a_long_poll_is_cut_when_access_ends_and_a_slow_write_still_gets_its_answer() {
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    let headers = [("authorization", &*site.issuer.bearer("ann")), ("connection", "close")];
    let [write, poll] = ["DELETE /todos/hold", "GET /todos/hold"].map(|line| proxy.open(line, &headers));
    eventually("the poll is watched", || server.find_metric("attrium_streams", &[]) == Some(1.0));
    server.put("user/ann", json!({"roles": []}));
    site.upstream.release();
    let [write, poll] = [write, poll].map(Reply::read);
    assert_eq!([write.status, poll.status], [200, 403]);
    assert!(!poll.header("x-request-id").is_empty());
}

#[test]
fn an_upload_is_cut_when_access_ends() {
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    let mut upload = proxy.open(
        "PUT /todos/1",
        &[("authorization", &site.issuer.bearer("ann")), ("content-length", "9"), ("connection", "close")],
    );
    upload.write_all(b"half").unwrap();
    eventually("it is watched", || server.find_metric("attrium_streams", &[]) == Some(1.0));
    server.put("user/ann", json!({"roles": []}));
    Reply::read(upload).expect(403, "access is denied");
}

#[test]
#[ignore = "needs grpcio"]
fn grpc_calls_pass_with_their_status_and_a_stream_is_cut() {
    let service = Server::start(Project::new().script("grpc_peer.py", &[]));
    let site = Site::bare(MEMBERS, "");
    let route = "[[routes]]\nmethod = 'POST'\npath = '/test.Echo/{call}'\naction = '{call}'";
    site.project.write(
        "attrium.toml",
        format!("[proxy]\nlisten = '127.0.0.1:0'\nupstream = '{}'\n{ISSUER}{route}", service.url),
    );
    let (server, proxy) = site.serve();
    let call = |method, user: &str| {
        let bearer = site.issuer.bearer(user);
        let words = [proxy.address(), method, &bearer["Bearer ".len()..]];
        let mut child = site
            .project
            .script("grpc_peer.py", &words[..if user.is_empty() { 2 } else { 3 }])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        std::thread::spawn(move || child.wait());
        lines
    };
    for (method, user, said) in [
        ("Who", "ann", "ann OK"),
        ("Fail", "ann", "NOT_FOUND"),
        ("Who", "bo", "PERMISSION_DENIED"),
        ("Who", "", "UNAUTHENTICATED"),
    ] {
        assert_eq!(call(method, user).collect::<Vec<_>>().join(" "), said);
    }
    let mut chat = call("Chat", "ann");
    assert!(chat.any(|line| line == "tick 5"));
    server.put("user/ann", json!({"roles": []}));
    let status = chat.take(300).find(|line| !line.starts_with("tick"));
    assert!(status.as_ref().is_some_and(|status| status != "OK"), "{status:?}");
}
