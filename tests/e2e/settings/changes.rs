//! What a process says of a changed attrium.toml.

use super::{project, quick};
use crate::fleet::ann;
use crate::harness::{Server, Tls, eventually, request};

fn await_gauge(server: &Server, name: &str, value: f64) {
    eventually(&format!("{name} is {value}"), || server.find_metric(name, &[]) == Some(value));
}

#[test]
fn every_role_takes_a_new_log_level_keeps_its_settings_through_a_fault_and_names_what_needs_a_restart() {
    let project = project("logging.level = 'warn'");
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    let sidecar = project.sidecar(&relay.url);
    let archiver = Server::start(project.command(&["archiver", ".", "--listen", "127.0.0.1:0"]));
    let all = [&authority, &relay, &sidecar, &archiver];

    project.write("attrium.toml", quick("logging.level = 'info'"));
    for server in all {
        server.await_log("the changed settings are in force");
    }
    project.write("attrium.toml", quick("logging.levle = 'error'"));
    for server in all {
        server.await_log("the last good settings stay in force: ./attrium.toml:2");
        await_gauge(server, "attrium_settings_broken", 1.0);
    }
    assert!(ann(&sidecar));
    project.write("attrium.toml", quick("cache.size = '8MiB'"));
    for server in all {
        server.await_log("`cache.size`, which will take effect at the next start");
        await_gauge(server, "attrium_settings_broken", 0.0);
        await_gauge(server, "attrium_settings_restart_needed", 1.0);
    }
    eventually("the status names the setting for all three", || {
        project.run(&["status", "--authority", &authority.url]).stdout.matches("cache.size").count() == 3
    });
    project.write("attrium.toml", quick(""));
    for server in all {
        await_gauge(server, "attrium_settings_restart_needed", 0.0);
    }
}

#[test]
fn a_certificate_that_does_not_fit_its_key_leaves_the_last_good_pair() {
    let project = project(Tls::CONFIG);
    let first = Tls::install(&project);
    let server = project.serve();
    project.write("certificate.pem", Tls::expiring_in(2100).pem());
    server.await_log("the last good settings stay in force");
    assert_eq!(first.client(&server.url).metric("attrium_settings_broken", &[]), 1.0);
}

#[test]
fn no_change_opens_a_sidecar_to_anyone_by_mistake() {
    let project = project("server.api_token_file = 'api.token'").with("api.token", "token-of-the-callers");
    let server = project.serve();
    let status = |token: &str| {
        let headers = [("content-type", "application/json"), ("authorization", token)];
        server
            .send("POST", "/access/v1/evaluation", &headers, request("user/ann", "read", "doc/1").to_string())
            .status
    };
    project.write("attrium.toml", quick(""));
    server.await_log("`server.api_token_file`, which will take effect at the next start");
    server.await_log("the settings that need no restart are in force");
    assert_eq!([status(""), status("Bearer token-of-the-callers")], [401, 200]);
    project.write("attrium.toml", quick("server.api_token_file = 'misspelt'"));
    server.await_log("the last good settings stay in force: ./misspelt");
    assert_eq!([status(""), status("Bearer token-of-the-callers")], [401, 200]);

    std::fs::remove_file(project.path("api.token")).unwrap();
    eventually("the token is revoked", || status("Bearer token-of-the-callers") == 401);
    assert_eq!(status(""), 401);
}

#[test]
fn a_predictor_that_is_missing_is_a_faulty_change() {
    let project = project("");
    let server = project.serve();
    project.write("attrium.toml", quick("consistency.predictor = 'misspelt.wasm'"));
    await_gauge(&server, "attrium_settings_broken", 1.0);
    project.run(&["status", "--authority", &server.url]).expect(0, "misspelt.wasm");
    assert!(!server.log().contains("are in force"));
}
