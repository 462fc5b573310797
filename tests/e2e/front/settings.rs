//! Mistakes in the settings of the proxy, its routes and its issuers.

use super::{ISSUER, ROUTES};
use crate::harness::{Issuer, Project};

#[test]
fn each_mistake_is_named_with_its_line() {
    let project = Project::new().with("keys.json", Issuer::new("", "first").jwks());
    let second = ISSUER.replace("login", "partner");
    let site = "[sign_in]\nurl = 'https://todo.example'\n";
    for (settings, said) in [
        (
            "[proxy]\nupstream = '127.0.0.1:3000'".into(),
            "attrium.toml:2:12: expected an http:// or https:// URL",
        ),
        (
            "[proxy]\nupstream = 'http://todo:port'".into(),
            "attrium.toml:2:12: expected an http:// or https:// URL",
        ),
        ("[proxy]\nupstream = 'http://todo/api'".into(), "attrium.toml:2:12: expected a URL with no path"),
        ("[enforcement]\npolicy_headers = ['Cookie']".into(), "policies are shown no credentials"),
        ("[enforcement]\ntrusted_proxies = ['nginx']".into(), "expected an IP address or a range"),
        ("[enforcement]\nupstream_attributes = ['a_b', 'A-B']".into(), "no header of its own"),
        ("[routes]".into(), "as in [[routes]]"),
        (ROUTES.into(), "attrium.toml:4:1: no one could use this route"),
        (
            format!("{ISSUER}{ROUTES}{ROUTES}"),
            "attrium.toml:10:1: the earlier route `/open/{*rest}` takes the same requests",
        ),
        (format!("{ISSUER}[[routes]]\npath = '/todos/:id'"), "attrium.toml:6:8: write `{name}`"),
        (format!("{ISSUER}[[routes]]\npath = '/a'\npubic = true"), "did you mean `public`?"),
        (format!("{ISSUER}{second}"), "attrium.toml:5:1: this issuer could name an earlier one's subjects"),
        (format!("{ISSUER}{ISSUER}subject_type = 'robot'"), "listed twice"),
        (ISSUER.replace("audience = 'todo'\n", ""), "needs `audience`"),
        (ISSUER.replace("'todo'", "''"), "none that is empty"),
        ("[[issuers]]\nissuer = 'robots'\naudience = 'todo'".into(), "keys come from a file in `jwks`"),
        (ISSUER.replace("keys.json", "missing.json"), "missing.json"),
        (format!("{ISSUER}algorithms = ['none']"), "there is no choice `none`"),
        (format!("{ISSUER}client_id = 'todo'"), "leave out `jwks`"),
        (format!("{ISSUER}client_id = 'todo'").replace("jwks", "#"), "set `url` under [sign_in]"),
        (format!("{site}{ISSUER}"), "sign-in needs an issuer with `client_id` or `saml`"),
        (
            format!("{site}{ISSUER}client_id = 'a'\n{second}client_id = 'b'\nsubject_type = 'guest'")
                .replace("jwks", "#"),
            "its own `name`",
        ),
        (
            format!("{site}[[issuers]]\nissuer = 'a'\nsaml = {{ metadata = 'a.xml', binding = 'artifact' }}"),
            "needs `certificate` and `key`",
        ),
    ] {
        project.write("attrium.toml", settings);
        project.run(&["check", "."]).expect(1, said);
    }
}

#[test]
fn a_routes_misspelt_action_is_warned_of() {
    let project = Project::example("proxy");
    project.write(
        "attrium.toml",
        std::fs::read_to_string(project.path("attrium.toml")).unwrap().replace("can_create", "can_craete"),
    );
    project.run(&["check", "."]).expect(0, "did you mean `can_create_todo`?");
}

#[test]
fn what_weakens_protection_is_warned_of_and_a_secret_is_never_shown() {
    let issuer = "[[issuers]]\nissuer = 'http://login.invalid'\nclient_id = 'todo'\n";
    let project = Project::new()
        .with_config(&format!("[sign_in]\nurl = 'https://todo.example'\n{issuer}client_secret = 'hunter2'"));
    let refused = project.run(&["check", "."]);
    assert!(!refused.expect(1, "did you mean `client_secret_file`?").stderr.contains("hunter2"));

    project.write(
        "attrium.toml",
        format!("[sign_in]\nurl = 'https://todo.example'\n{issuer}client_secret_variable = 'hunter2'"),
    );
    project.run(&["check", "."]).expect(0, "http://login.invalid has no TLS");
    let serve = ["serve", ".", "--listen", "127.0.0.1:0"];
    assert!(!project.run(&serve).expect(1, "`client_secret_variable` is not set").stderr.contains("hunter2"));
    project
        .with_variable("ATTRIUM_COOKIE_SECRET", Some("short"))
        .run(&serve)
        .expect(1, "shorter than 32 characters");
}
