//! Negotiation between providers.

use std::time::Duration;

use serde_json::{Value, json};

use super::{World, claims, is_proven, leaves, now, post};
use crate::harness::Server;

pub const HOME: &str = "share = ['over_25']
    conditions = {over_25 = 'age > 25', student = 'student == true'}
    services.use.needs = ['over_25', 'student']
    providers.shop = {url = '<shop>', attributes = ['age', 'student']}";
pub const SHOP: &str = "conditions = {adult = 'age > 18', learner = 'student == true'}
    services.use.needs = ['adult', 'learner']
    providers.home = {url = '<home>', attributes = ['age', 'student']}";

/// Ann has both credentials, and lets the first be federated.
pub fn world(shop: &str) -> (World, Server, Server) {
    let world = World::new(&["home", "shop", "rogue"]);
    world.give("ann", "id", json!({"age": 4171}), &["--federate"]);
    world.give("ann", "campus", json!({"student": true}), &[]);
    let home = world.start("home", HOME);
    let shop = world.start("shop", shop);
    (world, home, shop)
}

#[test]
fn what_was_federated_is_reused_by_subsumption_and_the_rest_is_asked_of_the_user() {
    let (world, _home, shop) = world(SHOP);
    let first = world.negotiate("ann", "home");
    let second = world.negotiate("ann", "shop");
    assert_eq!(
        json!([second["disclosed"], second["provider_rounds"], second["subject"]]),
        json!([["campus"], 1, first["subject"]])
    );
    assert!(
        is_proven(&shop, &second, "adult") && first["subject"]["id"].as_str().unwrap().ends_with("@home")
    );
}

#[test]
fn no_value_passes_between_providers_and_names_are_translated() {
    let translated = SHOP
        .replace("'age > 18'", "'years > 18'")
        .replace("['age', 'student']", "['years', 'student'], names.years = 'age'");
    let (world, home, _shop) = world(&translated);
    world.negotiate("ann", "home");
    world.enrol(&home, "nora@home", json!({"age": 5283, "student": true}));
    world.give("nora@home", "campus", json!({"student": true}), &[]);
    world.wire("home").heard();
    assert_eq!(
        ["ann", "nora@home"].map(|wallet| world.gist(wallet, "shop")),
        [(); 2].map(|()| json!([true, ["campus"], 1]))
    );

    let heard = world.wire("home").heard();
    let mut found = Vec::new();
    for token in heard.split('"').filter(|word| word.starts_with("eyJ")) {
        leaves(&token.into(), &mut found);
    }
    assert_eq!(found.iter().filter(|leaf| **leaf == "age > 18").count(), 2, "{found:?}");
    let is_time = |leaf: &Value| leaf.as_i64().is_some_and(|time| time > now() - 600);
    let tells = |leaf: &&Value| {
        leaf.is_boolean()
            || (leaf.is_number() && !is_time(leaf))
            || leaf.as_str().is_some_and(|text| text.split(' ').any(|word| ["4171", "5283"].contains(&word)))
    };
    assert_eq!(found.iter().find(tells), None);
}

/// A query of the shop's about Nora, with some of its claims or her request's changed.
fn query(
    world: &World,
    tests: &[String],
    signers: [&str; 2],
    change: impl Fn(&mut Value, &mut Value),
) -> Value {
    let mut asking = world.asking("shop", &json!("nora@home"));
    let mut query = json!({"iss": "shop", "aud": world.wire("home").url, "exp": now() + 60, "tests": tests});
    change(&mut query, &mut asking);
    query["request"] = world.signed_request(signers[1], &asking).into();
    json!({"jwt": world.key_of(signers[0]).sign("attrium-query+jwt", &query).unwrap()})
}

#[test]
fn no_series_of_questions_narrows_a_value_past_what_is_shared() {
    let (world, home, _shop) = world(SHOP);
    let tests: Vec<String> = (0..60)
        .flat_map(|age| [">", "<", "==", "!="].map(|sign| format!("age {sign} {age}")))
        .chain(["student == true".into(), "age".into()])
        .collect();
    let answers = [26, 59].map(|age| {
        world.enrol(&home, "nora@home", json!({"age": age, "student": true}));
        let answer = claims(
            post(&home, "query", &query(&world, &tests, ["shop", "nora@home"], |_, _| ())).json()["jwt"]
                .as_str()
                .unwrap(),
        );
        Vec::from_iter(
            tests
                .iter()
                .zip(answer["holds"].as_array().unwrap())
                .filter(|(_, until)| !until.is_null())
                .map(|(test, _)| test.clone()),
        )
    });
    assert_eq!(answers[0], answers[1]);
    assert_eq!(
        answers[0],
        Vec::from_iter((0..=25).flat_map(|age| [format!("age > {age}"), format!("age != {age}")]))
    );
}

#[test]
fn a_query_or_a_request_that_is_forged_expired_replayed_misdirected_or_stolen_is_refused() {
    let (world, home, shop) = world(SHOP);
    let _rogue = world.start("rogue", "");
    world.enrol(&home, "nora@home", json!({"age": 30}));
    let tests = ["age > 18".to_owned()];
    let rogue = &world.wire("rogue").url;
    let ask = |signers, change: &dyn Fn(&mut Value, &mut Value)| {
        post(&home, "query", &query(&world, &tests, signers, change))
    };
    let honest = ["shop", "nora@home"];
    ask(["rogue", "nora@home"], &|_, _| ()).expect(403, "the query is refused: its signature is wrong");
    ask(["rogue", "nora@home"], &|query, _| query["iss"] = "rogue".into())
        .expect(403, "its provider is not trusted");
    ask(honest, &|query, _| query["aud"] = json!(rogue)).expect(403, "it is for another provider");
    ask(honest, &|query, _| query["exp"] = 1.into()).expect(403, "the query is refused: it has expired");
    ask(honest, &|_, asking| asking["aud"] = json!(rogue)).expect(403, "it was made to another provider");
    ask(honest, &|_, asking| asking["iat"] = (now() - 600).into())
        .expect(403, "the user's request is refused: it has expired");
    let stolen = claims(ask(["shop", "ann"], &|_, _| ()).json()["jwt"].as_str().unwrap());
    assert_eq!(json!([stolen["known"], stolen["holds"]]), json!([null, [null]]));
    let once = query(&world, &tests, honest, |_, _| ());
    assert!(claims(post(&home, "query", &once).json()["jwt"].as_str().unwrap())["holds"][0].is_number());
    post(&home, "query", &once).expect(403, "it has been used before");

    let open = |request: &str| post(&shop, "open", &json!({"request": request}));
    let signed = |change: &dyn Fn(&mut Value)| {
        let mut asking = world.asking("shop", &Value::Null);
        change(&mut asking);
        world.signed_request("ann", &asking)
    };
    let good = signed(&|_| ());
    let other = signed(&|_| ());
    open(&format!("{}{}", &good[..good.rfind('.').unwrap()], &other[other.rfind('.').unwrap()..]))
        .expect(403, "its signature is wrong");
    open(&signed(&|asking| asking["exp"] = 1.into())).expect(403, "it has expired");
    open(&signed(&|asking| asking["aud"] = json!(rogue))).expect(403, "it is for another provider");
    open(&good).expect(200, "needs");
    open(&good).expect(403, "it has been used before");
}

#[test]
fn with_a_provider_down_untrusted_or_out_of_its_field_the_user_is_asked() {
    let (world, mut home, shop) = world(SHOP);
    world.enrol(&home, "nora@home", json!({"age": 30}));
    world.give("nora@home", "both", json!({"age": 30, "student": true}), &[]);
    world.negotiate("ann", "home");
    let fresh = |wallet, provider| {
        std::fs::copy(world.project.path(wallet), world.project.path("copy")).unwrap();
        world.negotiate("copy", provider)
    };
    let _rogue = world.start("rogue", &SHOP.replace("providers.home", "#"));
    assert_eq!(
        fresh("ann", "rogue")["refused"],
        json!(["the trust ticket: its provider is not trusted", "the id: its provider is not trusted"])
    );
    drop(shop);
    let _shop = world.start("shop", &SHOP.replace("['age', 'student']", "['student']"));
    assert_eq!(fresh("ann", "shop")["disclosed"], json!(["campus", "id"]));

    world.wire("home").stall(true);
    let outcome = fresh("nora@home", "shop");
    assert!(outcome["granted"] == true && outcome["subject"]["id"].as_str().unwrap().ends_with("@shop"));
    home.kill();
    world.wire("home").stall(false);
    assert_eq!(fresh("ann", "shop")["disclosed"], json!(["campus", "id"]));
}

#[test]
fn keys_rotate_with_no_restart_and_a_retired_one_takes_its_tickets_with_it() {
    let (world, _home, _shop) = world(SHOP);
    world.negotiate("ann", "home");
    let renewed = |flag| {
        world.say(&["key", "home/.attrium/federation-key.json", flag]);
        std::thread::sleep(Duration::from_millis(1100));
        std::fs::copy(world.project.path("ann"), world.project.path("copy")).unwrap();
        world.negotiate("copy", "shop")["refused"].take()
    };
    assert_eq!(renewed("--rotate"), json!([]));
    assert_eq!(renewed("--retire"), json!(["the trust ticket: its signature is wrong"]));
}

#[test]
fn only_the_condition_that_the_user_agreed_to_is_kept_for_others() {
    let world = World::new(&["home"]);
    world.give("ann", "id", json!({"age": 70}), &["--federate"]);
    let home = world.start(
        "home",
        "conditions = {adult = 'age > 18', senior = 'age > 65'}\nservices.use.needs = [['adult', 'senior']]",
    );
    let outcome = world.negotiate("ann", "home");
    assert!(is_proven(&home, &outcome, "adult") && !is_proven(&home, &outcome, "senior"));
}

#[test]
fn a_visit_to_a_stranger_leaves_the_trust_ticket_as_it_was() {
    let (world, _home, _shop) = world(SHOP);
    let _rogue = world.start("rogue", &SHOP.replace("providers.home", "#"));
    let [first, _, third] = ["home", "rogue", "shop"].map(|provider| world.negotiate("ann", provider));
    assert_eq!([&third["subject"], &third["disclosed"]], [&first["subject"], &json!(["campus"])]);
}
