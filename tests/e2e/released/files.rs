//! Released logs, signed plugins, keys and wallets are still read.

use std::fs;

use serde_json::json;

use super::{fixture, fixture_bytes, fixture_text, project};
use crate::harness::{Project, Server, Upstream, assert_contains, free_port};

fn project_with_log() -> Project {
    project()
        .with_folder(".attrium/log", &fixture("log"))
        .with(".attrium/log-key", fixture_bytes("log-key"))
        .with(".attrium/log-secret", fixture_bytes("log-secret"))
}

#[test]
fn a_released_log_is_verified_searched_and_replayed() {
    let project = project_with_log();
    let key = fixture("log/key.pub");
    project.run(&["log", "verify", ".", "--key", key.to_str().unwrap()]).expect(0, "");
    let denials = project.run(&["log", "search", ".", "--subject", "user/ann", "--decision", "deny"]);
    assert_eq!(denials.expect(0, r#""reasons":["locked"]"#).stdout.lines().count(), 1);

    project.run(&["log", "replay", "."]).expect(0, "");
    project.write("policies/more.cedar", r#"forbid (principal, action == Action::"read", resource);"#);
    project.run(&["log", "replay", "."]).expect(1, "open");
}

#[test]
fn a_released_log_is_continued_and_shows_an_edit() {
    let project = project_with_log();
    let server = project.serve();
    assert!(!server.permits("user/eve", "read", "doc/locked"));
    server.stop();
    let checkpoint = fixture("log/checkpoint");
    let verify = ["log", "verify", ".", "--checkpoint", checkpoint.to_str().unwrap()];
    project.run(&verify).expect(0, "");
    let decisions = project.run(&["log", "search", ".", "--kind", "decision"]);
    assert_eq!(decisions.expect(0, "eve").stdout.lines().count(), 4);

    let segments = fs::read_dir(project.path(".attrium/log")).unwrap().map(|entry| entry.unwrap().path());
    let first = segments.filter(|path| path.extension().is_some_and(|end| end == "jsonl")).min().unwrap();
    project.write(&first, fs::read_to_string(&first).unwrap().replace("Oslo", "Rome"));
    project.run(&verify).expect(1, ".jsonl");
}

#[test]
fn a_released_signature_is_accepted_under_its_author_s_key_alone() {
    let check_with = |jwks: &str| {
        let source = Upstream::start();
        source.publish_bytes("/signed.wasm", fixture_bytes("signed.wasm"));
        let settings =
            format!("plugins.'policies/a.wasm' = {{from = '{}/signed.wasm', jwks = 'keys'}}", source.url);
        Project::new().with_config(&settings).with("keys", fixture_bytes(jwks)).run(&["check", "."])
    };
    check_with("author.jwks").expect(0, "1 policy file");
    check_with("project/dmv.jwks").expect(1, "none of the trusted keys");
}

#[test]
fn released_key_files_give_the_same_public_keys() {
    for (private, public) in [("author.key", "author.jwks"), ("dmv.key", "project/dmv.jwks")] {
        let project = Project::new().with("key", fixture_bytes(private));
        assert_eq!(project.run(&["key", "key"]).expect(0, "").stdout, fixture_text(public));
    }
}

#[test]
fn a_released_wallet_proves_a_condition_with_its_credential() {
    let address = format!("127.0.0.1:{}", free_port());
    let project = project()
        .with_config(&fixture_text("project/attrium.toml").replace("127.0.0.1:8191", &address))
        .with("wallet.json", fixture_bytes("wallet.json"));
    let server = Server::start(project.command(&["serve", ".", "--listen", &address]));
    let thumbprint = project.run(&["key", "wallet.json", "--thumbprint"]).stdout;
    assert_contains(&fixture_text("export-sqlite.jsonl"), thumbprint.trim());
    server.put("user/nora", json!({"holder_key": thumbprint.trim()}));
    assert!(!server.permits("user/nora", "read", "doc/open"));

    let service = format!("{}/federation/v1/services/borrow", server.url);
    project.run(&["negotiate", &service, "--wallet", "wallet.json", "--yes"]).expect(0, "");
    assert!(server.permits("user/nora", "borrow", "doc/open"));
}
