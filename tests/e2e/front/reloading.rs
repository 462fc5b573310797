//! Routes, upstreams and issuers that change in a running proxy.

use super::streams::Socket;
use super::{ISSUER, MEMBERS, ROUTES, Site};
use crate::harness::{Issuer, Server, Upstream, eventually, under_load};

const QUICK: &str = "[policies]\npoll = '10ms'\n";
const PUBLIC_TODOS: &str = "[[routes]]\npath = '/todos/{*rest}'\npublic = true\n";

impl Site {
    /// Replaces the settings, and waits until a server has taken them.
    #[track_caller]
    fn reconfigure(&self, server: &Server, settings: &str) {
        let taken = || server.log().matches("the changed settings are in force").count();
        let before = taken();
        self.configure(&format!("{QUICK}{settings}"));
        eventually("the settings are taken", || taken() > before);
    }
}

#[test]
fn a_route_and_its_upstream_are_changed_under_load_with_no_failed_request() {
    let policy = format!(r#"{MEMBERS} forbid (principal, action == Action::"purge", resource);"#);
    let site = Site::new(&policy, QUICK);
    let other = Upstream::start();
    let (server, proxy) = site.serve();
    let bearer = site.issuer.bearer("ann");
    let ask = || {
        assert_eq!(proxy.send("GET", "/todos/1", &[("authorization", &bearer)], "").status, 200);
        assert_eq!(proxy.raw("GET /open/1", &[]).status, 200);
    };
    under_load(ask, |await_requests| {
        for round in 0..5 {
            let special = "[[routes]]\npath = '/todos/special'\naction = 'purge'";
            let moved = format!("{ROUTES}upstream = '{}'\n{special}\n", other.url);
            site.reconfigure(&server, &format!("{ISSUER}{moved}# {round}"));
            assert_eq!(site.call(&proxy, "ann", "GET /todos/special").status, 403);
            site.call(&proxy, "ann", "GET /todos/moved");
            assert!(other.seen().iter().any(|seen| seen["target"] == "/todos/moved"));
            await_requests();

            site.reconfigure(&server, &format!("{ISSUER}{ROUTES}# {round}"));
            assert_eq!(site.call(&proxy, "ann", "GET /todos/special").status, 200);
            assert!(site.upstream.seen().iter().any(|seen| seen["target"] == "/todos/special"));
            await_requests();
        }
    });
}

#[test]
fn at_a_fleet_s_sidecar_a_removed_public_route_is_shut_and_so_is_its_open_stream() {
    let site = Site::bare(MEMBERS, &format!("{QUICK}{ISSUER}{PUBLIC_TODOS}"));
    let authority = site.project.authority();
    let sidecar = site.project.sidecar(&authority.url);
    let proxy = sidecar.proxy();
    let mut anonymous = Socket::open(&proxy, ("x-note", "no token"));
    site.reconfigure(&sidecar, &format!("{ISSUER}{PUBLIC_TODOS}[[routes]]\npath = '/more'"));
    assert!(anonymous.echoes());

    site.reconfigure(&sidecar, &format!("{ISSUER}{ROUTES}"));
    assert_eq!(proxy.raw("GET /todos/1", &[]).status, 401);
    assert!(!anonymous.echoes());
}

#[test]
fn an_open_stream_is_decided_again_by_its_new_route_and_its_new_issuers() {
    let policy = format!(r#"{MEMBERS} forbid (principal, action == Action::"purge", resource);"#);
    let site = Site::new(&policy, QUICK);
    let (server, proxy) = site.serve();
    let other_issuer = ISSUER.replace("login.example.com", "other.example.com");
    for (closing, reason) in [
        (format!("{ISSUER}{ROUTES}action = 'purge'"), "denied"),
        (format!("{ISSUER}[[routes]]\npath = '/elsewhere'"), "no_route"),
        (format!("{other_issuer}{ROUTES}"), ""),
    ] {
        site.reconfigure(&server, &format!("{ISSUER}{ROUTES}action = 'watch'"));
        let mut socket = Socket::open(&proxy, ("authorization", &site.issuer.bearer("ann")));
        site.reconfigure(&server, &format!("{ISSUER}{ROUTES}action = 'listen'"));
        assert!(socket.echoes());
        site.reconfigure(&server, &closing);
        assert!(!socket.echoes(), "{closing}");
        assert!(server.metric("attrium_streams_closed_total", &[reason]) >= 1.0);
    }
}

#[test]
fn a_new_issuer_is_trusted_and_a_removed_one_is_not_though_its_token_was_seen() {
    let site = Site::new(MEMBERS, QUICK);
    let (server, proxy) = site.serve();
    let next = Issuer::new("https://next.example.com", "next");
    let tokens = [site.issuer.bearer("ann"), next.bearer("ann")];
    let statuses =
        || tokens.each_ref().map(|token| proxy.raw("GET /todos/1", &[("authorization", token)]).status);
    assert_eq!(statuses(), [200, 401]);

    // Its keys are missing at first, so the change waits for them.
    let settings = ISSUER.replace("login.", "next.").replace("keys.json", "next.json");
    site.configure(&format!("{QUICK}{settings}{ROUTES}"));
    server.await_log("the last good settings stay in force");
    server.await_log("next.json");
    assert_eq!(statuses(), [200, 401]);
    site.project.write("next.json", next.jwks());
    eventually("the issuers have changed places", || statuses() == [401, 200]);
}

#[test]
fn a_faulty_route_leaves_the_last_good_ones_and_says_why() {
    let site = Site::new(MEMBERS, QUICK);
    let (server, proxy) = site.serve();
    site.configure(&format!("{QUICK}{ISSUER}{PUBLIC_TODOS}{PUBLIC_TODOS}"));
    server.await_log("takes the same requests");
    assert_eq!(proxy.raw("GET /todos/1", &[]).status, 401);
    assert_eq!(["ann", "bo"].map(|user| site.call(&proxy, user, "GET /todos/1").status), [200, 403]);
}

#[test]
fn a_stream_is_cut_off_if_it_falls_to_the_route_of_another_upstream_and_not_if_its_own_moves() {
    let [first, second] = [(); 2].map(|()| Upstream::start());
    let everything = "[[routes]]\npath = '/{*rest}'\npublic = true\n";
    let leading_to =
        |upstream: &Upstream| format!("{ISSUER}{everything}{ROUTES}upstream = '{}'", upstream.url);
    let site = Site::bare(MEMBERS, &format!("{QUICK}{}", leading_to(&first)));
    let (server, proxy) = site.serve();
    let mut socket = Socket::open(&proxy, ("authorization", &site.issuer.bearer("ann")));
    site.reconfigure(&server, &leading_to(&second));
    assert!(socket.echoes());
    site.reconfigure(&server, &format!("{ISSUER}{everything}"));
    assert!(!socket.echoes());
}

#[test]
fn the_last_good_settings_do_not_bring_back_a_public_route_that_was_removed() {
    let keeping = format!("{QUICK}[server]\nkeep_last_good = true\n{ISSUER}");
    let site = Site::bare(MEMBERS, &format!("{keeping}{PUBLIC_TODOS}"));
    let (server, _) = site.serve();
    site.configure(&format!("{keeping}{ROUTES}[cache]\nsize = '8MiB'"));
    server.await_log("the settings that need no restart are in force");
    server.stop();
    site.configure("[faulty");
    let (_server, proxy) = site.serve();
    assert_eq!(proxy.raw("GET /todos/1", &[]).status, 401);
    assert_eq!(site.call(&proxy, "ann", "GET /todos/1").status, 200);
}

#[test]
fn the_decision_log_says_when_a_reload_began_a_dry_run() {
    let logging = "[log]\nenabled = true\n";
    let site = Site::new(MEMBERS, &format!("{QUICK}{logging}"));
    let (server, proxy) = site.serve();
    site.reconfigure(&server, &format!("{logging}[enforcement]\ndry_run = true\n{ISSUER}{ROUTES}"));
    assert_eq!(site.call(&proxy, "bo", "GET /todos/1").status, 200);
    server.stop();
    site.project.run(&["log", "search", ".", "--kind", "settings"]).expect(0, r#""dry_run":true"#);
}
