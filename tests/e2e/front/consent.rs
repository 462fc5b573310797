//! The consent page, and attributes that roam at sign-in.

use serde_json::json;

use super::browser::Chromium;
use super::oidc::sign_in;
use super::{ROUTES, Site};
use crate::harness::{Project, Server, assert_contains, eventually, free_port};

const AT_HOME: &str = r#"permit (principal, action, resource); forbid (principal, action, resource) when { principal has at && principal.at != "home" };"#;

/// Settings for sign-in at `url`, and their issuer.
fn provider(project: &Project, url: &str) -> (String, Server) {
    let provider = Server::start(project.script(
        "oidc_provider.cjs",
        &[&free_port().to_string(), &format!("{url}/_attrium/callback"), "unused"],
    ));
    (
        format!("[sign_in]\nurl = '{url}'\n[[issuers]]\nissuer = '{}'\nclient_id = 'public'\n", provider.url),
        provider,
    )
}

#[test]
#[ignore = "needs Chromium and oidc-provider"]
fn a_user_follows_the_denial_to_the_page_and_gives_and_withdraws_consent() {
    let port = free_port();
    let owner = Project::new().with("maps", "maps").with("shop", "shop");
    let page = format!("http://id.test:{port}/_attrium/consent");
    let (settings, _provider) = provider(&owner, &format!("http://id.test:{port}"));
    let consumers = "consumers.maps = {token_file = 'maps', region = 'eu'}\nconsumers.shop = {token_file = 'shop', types = ['doc']}";
    owner.write("attrium.toml", format!("attributes.user = {{at.consent = 'consumer', '<b>pulse'.consent = 'region'}}\n{consumers}\n{settings}"));
    let authority =
        Server::start(owner.command(&["authority", ".", "--listen", &format!("127.0.0.1:{port}")]));
    authority.put("user/ann", json!({"at": "home", "<b>pulse": 60}));
    let mut site = Site::new(AT_HOME, "");
    site.project = site.project.with_variable("ATTRIUM_SIDECAR_TOKEN", Some("maps"));
    let sidecar = site.project.sidecar(&authority.url);
    let call = || site.call(&sidecar.proxy(), "ann", "GET /todos");
    call().expect(403, &format!("which you can give at {page}"));
    assert_eq!(
        sidecar.ask("evaluation", crate::harness::request("user/ann", "read", "doc/1")).json()["context"]["error"]
            ["consent_url"],
        page
    );

    let browser = Chromium::start(&owner);
    browser.open(&page);
    sign_in(&browser, "ann");
    let text = browser.sees("Who may see your data");
    for part in ["maps", "region eu", "<b>pulse"] {
        assert_contains(&text, part);
    }
    assert!(!text.contains("shop"));
    browser.click("[name=give][value=at]");
    browser.sees("Withdraw");
    call().expect(200, "");

    // A page of another origin on the same site gets the cookie sent, and still cannot act with it.
    browser.open(&site.upstream.url.replace("127.0.0.1", "id.test"));
    let form = format!(
        "<form method=post action={page}><input name=recipient value=region:eu><button name=give>go</button></form>"
    );
    browser.evaluate(&format!("document.body.innerHTML = '{form}'"));
    browser.click("form button");
    browser.sees("only this page may");
    assert_eq!(authority.entity("GET", "user/ann", "").json()["__consent"], json!({"at": ["consumer:maps"]}));

    browser.open(&page);
    browser.click("[name=withdraw][value=at]");
    eventually("the page is back", || {
        browser.evaluate("document.querySelectorAll('[name=give]').length") == 2
    });
    call().expect(403, "consent");
    assert_eq!(
        authority.send("POST", "/_attrium/consent", &[], "recipient=consumer:maps&give=at").status,
        303
    );
    call().expect(403, "consent");
}

#[test]
#[ignore = "needs Chromium and oidc-provider"]
fn signing_in_brings_a_users_attributes_to_the_relay_ahead_of_any_decision() {
    let port = free_port();
    let site = Site::bare(AT_HOME, "");
    let url = format!("http://todo.test:{port}");
    let (settings, _provider) = provider(&site.project, &url);
    site.configure(&format!("listen = '127.0.0.1:{port}'\n{settings}{ROUTES}"));
    let authority = site.project.authority();
    let relay = site.project.relay(&authority.url);
    let sidecar = site.project.sidecar(&relay.url);
    let browser = Chromium::start(&site.project);
    browser.open(&format!("{url}/_attrium/sign-in?return=/open/page"));
    sign_in(&browser, "ann");
    eventually("Ann has roamed", || relay.find_metric("attrium_relay_entities", &[]) == Some(1.0));
    assert_eq!(sidecar.metric("attrium_decisions_total", &[]), 0.0);
}
