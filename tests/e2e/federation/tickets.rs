//! Session tickets and trust tickets.

use serde_json::{Value, json};

use super::peers::{SHOP, world};
use super::{claims, is_proven, now, post, revoke};

fn knowing() -> String {
    SHOP.replace("['age', 'student']}", "['age', 'student'], services.use = ['age > 25', 'student == true']}")
}

#[test]
fn a_known_policy_makes_the_trust_ticket_enough_but_only_for_what_was_federated() {
    let (world, _home, _shop) = world(&knowing());
    world.give("bo", "both", json!({"age": 30, "student": true}), &["--federate"]);
    for wallet in ["ann", "bo"] {
        world.negotiate(wallet, "home");
    }
    assert_eq!(
        [world.gist("bo", "shop"), world.gist("ann", "shop")],
        [json!([true, [], 0]), json!([true, ["campus"], 1])]
    );
    let ticket = claims(world.file("bo")["trust_ticket"].as_str().unwrap());
    let visits: Value = ticket["visits"]
        .as_array()
        .unwrap()
        .iter()
        .map(|visit| claims(visit.as_str().unwrap())["iss"].take())
        .collect();
    assert_eq!(json!([ticket["iss"], visits]), json!(["shop", ["shop", "home"]]));
}

#[test]
fn a_session_lasts_as_long_as_the_least_stable_or_the_most_sensitive_proof_behind_it() {
    for (learner, seconds) in
        [("lasts = '3d'", 2 * 86_400), ("lasts = '2h'", 7200), ("lasts = '3d', sensitive = true", 300)]
    {
        let conditions = format!(
            "conditions = {{adult = {{test = 'age > 18', lasts = '2d'}}, learner = {{test = 'student == true', {learner}}}}}"
        );
        let (world, _home, _shop) =
            world(&format!("{conditions}\nservices.use.needs = ['adult', 'learner']"));
        let before = now();
        world.negotiate("ann", "shop");
        let end = || {
            claims(world.file("ann")["session_tickets"][&world.wire("shop").url]["use"].as_str().unwrap())["exp"].as_i64().unwrap()
        };
        let first = end();
        assert!((before..=now()).contains(&(first - seconds)));
        assert_eq!((world.gist("ann", "shop"), end()), (json!([true, [], 0]), first));
    }
}

#[test]
fn a_ticket_that_is_forged_expired_stolen_misused_or_revoked_counts_for_nothing() {
    let (world, home, shop) = world(&knowing());
    world.give("bo", "both", json!({"age": 30, "student": true}), &["--federate"]);
    let outcome = world.negotiate("bo", "home");
    let id = &outcome["subject"]["id"];
    let wallet = world.file("bo");
    let session = wallet["session_tickets"][&world.wire("home").url]["use"].as_str().unwrap();
    let trust = wallet["trust_ticket"].as_str().unwrap();
    let altered = |ticket: &str, signer, kind: &str, change: Value| {
        let mut ticket = claims(ticket);
        for (name, value) in change.as_object().unwrap() {
            ticket[name] = value.clone();
        }
        world.key_of(signer).sign(&format!("attrium-{kind}+jwt"), &ticket).unwrap()
    };
    let show = |kind: &str, ticket: &str, holder| {
        let (provider, name, sub) =
            if kind == "session" { (&home, "home", &Value::Null) } else { (&shop, "shop", id) };
        // Only the ticket is to count, so the request is too old for the home provider to answer.
        let mut asking = world.asking(name, sub);
        asking["iat"] = 0.into();
        let reply = post(
            provider,
            "open",
            &json!({"request": world.signed_request(holder, &asking), format!("{kind}_ticket"): ticket}),
        )
        .json();
        if reply["granted"].is_object() {
            "granted".into()
        } else {
            reply["refused"][0].as_str().unwrap().split(": ").nth(1).unwrap().to_owned()
        }
    };
    for (kind, ticket, other) in [("session", session, trust), ("trust", trust, session)] {
        assert_eq!(show(kind, &altered(ticket, "shop", kind, json!({})), "bo"), "its signature is wrong");
        assert_eq!(show(kind, &altered(ticket, "home", kind, json!({"exp": 1})), "bo"), "it has expired");
        assert_eq!(show(kind, ticket, "ann"), "it is another holder's");
        assert_eq!(show(kind, other, "bo"), format!("its `typ` is not attrium-{kind}+jwt"));
    }
    assert_eq!(
        show("session", &altered(session, "home", "session", json!({"service": "other"})), "bo"),
        "it is for another service"
    );
    let forged = altered(claims(trust)["visits"][0].as_str().unwrap(), "shop", "visit", json!({}));
    assert_eq!(
        show("trust", &altered(trust, "home", "trust", json!({"visits": [forged]})), "bo"),
        "its signature is wrong"
    );

    assert_eq!([show("session", session, "bo"), show("trust", trust, "bo")], ["granted"; 2]);
    revoke(&home, id);
    assert_eq!([show("session", session, "bo"), show("trust", trust, "bo")], ["it is revoked"; 2]);
    assert!(!is_proven(&home, &outcome, "over_25"));
}

#[test]
fn the_latest_provider_prunes_visits_that_have_expired() {
    let (world, _home, _shop) = world(SHOP);
    world.negotiate("ann", "home");
    let mut wallet = world.file("ann");
    let mut ticket = claims(wallet["trust_ticket"].as_str().unwrap());
    let mut old = claims(ticket["visits"][0].as_str().unwrap());
    old["exp"] = (now() - 1).into();
    old["service"] = "earlier".into();
    ticket["visits"]
        .as_array_mut()
        .unwrap()
        .push(world.key_of("home").sign("attrium-visit+jwt", &old).unwrap().into());
    wallet["trust_ticket"] = world.key_of("home").sign("attrium-trust+jwt", &ticket).unwrap().into();
    world.project.write("ann", wallet.to_string());
    world.negotiate("ann", "shop");
    let visits = claims(world.file("ann")["trust_ticket"].as_str().unwrap())["visits"].take();
    assert_eq!(
        Value::from_iter(
            visits.as_array().unwrap().iter().map(|visit| claims(visit.as_str().unwrap())["service"].take())
        ),
        json!(["use", "use"])
    );
}

#[test]
fn a_member_whose_key_is_removed_is_no_longer_vouched_for_at_home_or_elsewhere() {
    let (world, home, _shop) = world(SHOP);
    world.enrol(&home, "nora@home", json!({"age": 30, "student": true}));
    assert_eq!(world.negotiate("nora@home", "home")["subject"], json!({"type": "user", "id": "nora"}));
    home.put("user/nora", json!({"age": 30, "student": true}));
    for provider in ["home", "shop"] {
        let outcome = world.negotiate("nora@home", provider);
        assert!(
            outcome["granted"] == false && outcome["refused"].to_string().contains("does not vouch for it"),
            "{outcome}"
        );
    }
}
