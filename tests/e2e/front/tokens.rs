//! Bearer tokens: their checks, their keys, and what their claims may say.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::{ISSUER, MEMBERS, ROUTES, Site};
use crate::harness::{Client, Issuer, Reply, Upstream, assert_contains, eventually, now};

fn get(proxy: &Client, bearer: &str) -> Reply {
    proxy.send("GET", "/todos", &[("authorization", bearer)], "")
}

fn with_secret(claims: &Value, secret: &[u8]) -> String {
    format!(
        "Bearer {}",
        jsonwebtoken::encode(
            &Header::new(Algorithm::HS256),
            claims,
            &EncodingKey::from_secret(secret).unwrap()
        )
        .unwrap()
    )
}

#[test]
fn each_fault_of_a_token_is_a_401_that_names_it() {
    let site = Site::new(MEMBERS, "[logging]\nlevel = 'debug'");
    let (server, proxy) = site.serve();
    let issuer = &site.issuer;
    let with = |changes| issuer.bearer_with("ann", changes);
    let claims = issuer.claims("ann", json!({}));
    let good = issuer.bearer("ann");
    let bo = issuer.bearer("bo");
    let (signed, _) = good.rsplit_once('.').unwrap();
    for (bearer, cause) in [
        (with(json!({"exp": now() - 1.0})), "has expired"),
        (with(json!({"exp": null})), "has no expiry"),
        (with(json!({"exp": "never"})), "has no expiry"),
        (with(json!({"nbf": now() + 600.0})), "not valid yet"),
        (with(json!({"nbf": "now"})), "not valid yet"),
        (with(json!({"iat": now() + 600.0})), "not valid yet"),
        (with(json!({"aud": "other"})), "not for this audience"),
        (with(json!({"aud": []})), "not for this audience"),
        (with(json!({"aud": null})), "not for this audience"),
        (with(json!({"iss": "https://login.example.com/"})), "issuer is not trusted"),
        (with(json!({"iss": [issuer.name]})), "issuer is not trusted"),
        (with(json!({"iss": null})), "issuer is not trusted"),
        (with(json!({"cnf": {"jkt": "a"}})), "bound to a key"),
        (with(json!({"sub": null})), "names no subject"),
        (with(json!({"sub": ""})), "names no subject"),
        (with(json!({"padding": "x".repeat(30_000)})), "over the limit of 32 KiB"),
        (Issuer::new(&issuer.name, "first").bearer("ann"), "signature is wrong"),
        (Issuer::new(&issuer.name, "other").bearer("ann"), "no key with the token's id"),
        (format!("{signed}.{}", bo.rsplit('.').next().unwrap()), "signature is wrong"),
        (format!("{signed}."), "signature is wrong"),
        (
            format!("Bearer {}.{}.", BASE64.encode(r#"{"alg":"none"}"#), BASE64.encode(claims.to_string())),
            "algorithm",
        ),
        (with_secret(&claims, issuer.jwks().as_bytes()), "algorithm"),
        ("Bearer opaque".into(), "no signed JSON Web Token"),
    ] {
        let reply = get(&proxy, &bearer);
        assert_eq!(
            reply.expect(401, cause).header("www-authenticate"),
            r#"Bearer realm="attrium", error="invalid_token""#
        );
    }
    proxy
        .raw("GET /todos", &[("authorization", &good), ("authorization", &bo)])
        .expect(401, "more than once");
    assert!(site.upstream.seen().is_empty());
    for bearer in
        [with(json!({"aud": ["other", "todo"], "nbf": now() + 20.0})), good.replace("Bearer", "bearer ")]
    {
        assert_eq!(get(&proxy, &bearer).status, 200);
    }
    assert!(server.log().contains("refused: the token has expired") && !server.log().contains("eyJ"));
}

#[test]
fn no_memory_of_a_token_skips_a_check() {
    let policy = r#"permit (principal, action, resource) when { action == Action::"GET" || context.token.scope == "write" };"#;
    let site = Site::new(policy, "");
    let (_server, proxy) = site.serve();
    let reader = site.issuer.bearer_with("ann", json!({"scope": "read"}));
    assert_eq!(
        ["GET", "PUT", "GET"]
            .map(|method| proxy.send(method, "/todos", &[("authorization", &reader)], "").status),
        [200, 403, 200]
    );

    let expires = now() + 2.0;
    let brief = site.issuer.bearer_with("ann", json!({"exp": expires}));
    eventually("the token is refused", || {
        let asked = now();
        let status = get(&proxy, &brief).status;
        assert!(status == 401 || asked < expires);
        status == 401
    });
    site.project.write("keys.json", Issuer::new(&site.issuer.name, "first").jwks());
    eventually("the key is withdrawn", || get(&proxy, &reader).status == 401);
}

#[test]
fn a_new_key_works_after_one_fetch_and_unknown_ones_cause_few() {
    let mut provider = Upstream::start();
    let [old, new] = ["old", "new"].map(|id| Issuer::new(&provider.url, id));
    let discovery = |name: &str| json!({"issuer": name, "jwks_uri": format!("{}/keys", provider.url)});
    provider.publish("/.well-known/openid-configuration", discovery("https://other.example"));
    provider.publish("/keys", old.jwks());
    let site = Site::bare(
        MEMBERS,
        &format!("[[issuers]]\nissuer = '{}'\naudience = 'todo'\n{ROUTES}", provider.url),
    );
    let (server, proxy) = site.serve();
    get(&proxy, &old.bearer("ann")).expect(503, "the issuer's keys cannot be had");
    server.get("/readyz").expect(503, r#"calls itself "https://other.example""#);
    server.stop();

    provider.publish("/.well-known/openid-configuration", discovery(&provider.url));
    let (server, proxy) = site.serve();
    server.await_readiness(200);
    let fetches = || provider.seen().iter().filter(|seen| seen["target"] == "/keys").count();
    assert_eq!((get(&proxy, &old.bearer("ann")).status, fetches()), (200, 1));
    provider.publish("/keys", json!({"keys": [{"kty": "future"}, new.jwk(), old.jwk()]}));
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(get(&proxy, &new.bearer("ann")).status, 200));
        }
    });
    assert_eq!(fetches(), 1);

    let mut unknown = Issuer::new(&provider.url, "");
    let began = now();
    for number in 0..1000 {
        unknown.key_id = number.to_string();
        assert_eq!(get(&proxy, &unknown.bearer("ann")).status, 401);
    }
    assert!(fetches() as f64 <= 1.0 + (now() - began) / 5.0);
    provider.stop();
    assert_eq!(get(&proxy, &new.bearer("ann")).status, 200);
}

#[test]
fn a_shared_secret_counts_only_from_a_file_and_algorithms_can_be_narrowed() {
    let secret = [7; 32];
    let provider = Upstream::start();
    let keys = json!({"keys": [{"kty": "oct", "k": BASE64.encode(secret)}]});
    provider.publish("/keys", &keys);
    for (jwks, status) in [
        ("'keys.json'".into(), 200),
        ("'keys.json'\nalgorithms = ['RS256']".into(), 401),
        (format!("'{}/keys'", provider.url), 503),
    ] {
        let site = Site::bare(MEMBERS, &format!("{}{ROUTES}", ISSUER.replace("'keys.json'", &jwks)));
        site.project.write("keys.json", keys.to_string());
        let (_server, proxy) = site.serve();
        assert_eq!(
            get(&proxy, &with_secret(&site.issuer.claims("ann", json!({})), &secret)).status,
            status,
            "{jwks}"
        );
    }
}

#[test]
fn no_issuer_can_name_anothers_subject() {
    let [partner, robots] = ["https://partner.example", "robots"].map(|name| Issuer::new(name, "first"));
    let others = "[[issuers]]\nissuer = 'https://partner.example'\naudience = 'todo'\njwks = 'partner.json'\n\
        subject_prefix = 'partner:'\nsubject_claim = 'email'\n\
        [[issuers]]\nissuer = 'robots'\naudience = ['ci', 'todo']\njwks = 'robots.json'\nsubject_type = 'robot'";
    let site = Site::new("permit (principal, action, resource);", others);
    site.project.write("partner.json", partner.jwks());
    site.project.write("robots.json", robots.jwk().to_string());
    let (_server, proxy) = site.serve();
    for (bearer, subject) in [
        (site.issuer.bearer("ann"), "ann"),
        (site.issuer.bearer_with("", json!({"sub": 42})), "42"),
        (partner.bearer_with("1", json!({"email": "ann"})), "partner:ann"),
        (robots.bearer("ann"), r#"robot::"ann""#),
        (site.issuer.bearer(r#"robot::"ann""#), "robot::%22ann%22"),
    ] {
        assert_eq!(get(&proxy, &bearer).json()["headers"]["x-attrium-subject"], subject);
    }
    get(&proxy, &site.issuer.bearer("partner:ann")).expect(401, "another issuer's prefix");
    get(&proxy, &robots.bearer_with("ann", json!({"iss": site.issuer.name})))
        .expect(401, "signature is wrong");
    get(&proxy, &partner.bearer_with("1", json!({"email": "ann", "email_verified": false})))
        .expect(401, "not verified");
}

#[test]
fn a_claim_is_an_attribute_only_if_listed_and_never_for_an_owned_name() {
    let listed = "attributes = { team = 'org.team', roles = 'roles', level = 'level' }\n";
    let told = "[enforcement]\nupstream_attributes = ['team', 'roles', 'level', 'unlisted']\n[attributes.user.level]\nauthoritative = true\n";
    let policy = r#"permit (principal, action, resource) when { context.token.unlisted == 1 };
        forbid (principal, action, resource) when { user::"bo" has team };"#;
    let site = Site::bare(policy, &format!("{told}{ISSUER}{listed}{ROUTES}"));
    let (server, proxy) = site.serve();
    let claims = json!({"org": {"team": "sales"}, "roles": ["admin"], "level": 9, "unlisted": 1});
    let attributes = |user| {
        let headers = get(&proxy, &site.issuer.bearer_with(user, claims.clone())).json()["headers"].take();
        ["team", "roles", "level", "unlisted"]
            .map(|name| headers[format!("x-attrium-attribute-{name}")].as_str().unwrap_or("-").to_owned())
            .join(" ")
    };
    assert_eq!([attributes("ann"), attributes("stranger")], [r#"sales ["member"] - -"#, "sales - - -"]);
    // A name stays owned when its last value is gone, and a first write takes one over at once.
    ["user/ann", "user/bo"]
        .iter()
        .for_each(|user| assert_eq!(server.entity("DELETE", user, "").status / 100, 2));
    assert_eq!(attributes("ann"), "sales - - -");
    server.put("user/cy", json!({"team": "support"}));
    assert_eq!(attributes("ann"), "- - - -");
}

#[test]
fn a_key_file_reads_however_it_was_saved_or_names_its_fault() {
    let site = Site::new(MEMBERS, "");
    let pretty = format!("\u{feff}{:#}", json!({"keys": [site.issuer.jwk()]})).replace('\n', "\r\n");
    for saved in [pretty.clone().into_bytes(), pretty.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        site.project.write("keys.json", saved);
        let (_server, proxy) = site.serve();
        assert_eq!(site.call(&proxy, "ann", "GET /todos").status, 200);
    }
    for (saved, cause) in [
        ("-----BEGIN PUBLIC KEY-----", "expected a JSON Web Key Set"),
        ("[]", "expected a JSON Web Key Set"),
        (r#"{"kty": "oct", "k": "c2hvcnQ"}"#, "a secret of 32 bytes or more"),
    ] {
        site.project.write("keys.json", saved);
        for command in [&["check", "."][..], &["serve", ".", "--listen", "127.0.0.1:0"]] {
            assert_contains(&site.project.run(command).expect(1, cause).stderr, "keys.json");
        }
    }
}
