//! The rules of examples/documents over 100,000 documents, in Cedar and in OPA.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::decisions::{Target, assert_agree, authzen, print_comparison};
use crate::harness::{Project, entity, repository, request};
use crate::rego;

const TENANTS: usize = 100;
/// Of each kind, entity number `n` is of tenant `n % TENANTS`.
const DOCUMENTS: usize = 100_000;
const FOLDERS: usize = 10_000;
const USERS: usize = 5000;
const TEAMS: usize = 1000;
const CASES: usize = 10_000;
const ACTIONS: [&str; 3] = ["view", "edit", "share"];
const LEVELS: [&str; 3] = ["viewer", "editor", "manager"];

/// A share is looked up by its resource and then by its principal, so OPA goes through no list of them either.
const REGO: &str = r#"
package authz

default allow := false

user := data.user[input.subject.id]

doc := data.doc[input.resource.id]

allow if {
	user.tenant == doc.tenant
	permitted
}

permitted if doc.owner == input.subject.id

permitted if input.action.name in data.role[user.role].permissions

permitted if {
	some place in places
	shares := data.shares[place]
	some party in array.concat([input.subject.id], user.teams)
	some level in shares[party]
	input.action.name in actions[level]
}

places := graph.reachable(data.folder_parents, doc.folders) | {input.resource.id}

actions := {"viewer": {"view"}, "editor": {"view", "edit"}, "manager": {"view", "edit", "share"}}
"#;

/// The same facts in the two forms.
#[derive(Default)]
struct Data {
    entities: Vec<Value>,
    links: Vec<Value>,
    for_opa: BTreeMap<&'static str, Value>,
}

/// A number below `count` that is of the same tenant as `other`.
fn beside(other: usize, count: usize, random: &mut Rng) -> usize {
    random.usize(..count / TENANTS) * TENANTS + other % TENANTS
}

impl Data {
    fn new(random: &mut Rng) -> Self {
        let mut data = Self::default();
        for (role, permissions) in [("member", json!([])), ("auditor", json!(["view"]))] {
            data.add("role", role, json!({"permissions": permissions}), json!({"permissions": permissions}));
        }
        let tenant = |n: usize| entity(&format!("tenant/t{}", n % TENANTS));
        for n in 0..USERS {
            let teams = [(); 2].map(|()| format!("g{}", beside(n, TEAMS, random)));
            let role = if random.u8(..10) == 0 { "auditor" } else { "member" };
            let parents = teams.each_ref().map(|team| entity(&format!("team/{team}")));
            let own =
                json!({"tenant": tenant(n), "role": entity(&format!("role/{role}")), "parents": parents});
            data.add(
                "user",
                &format!("u{n}"),
                own,
                json!({"tenant": n % TENANTS, "role": role, "teams": teams}),
            );
        }
        // Each tenant's folders form a tree, in which a folder has three below it.
        for n in 0..FOLDERS {
            let above =
                (n / TENANTS).checked_sub(1).map(|place| format!("f{}", place / 3 * TENANTS + n % TENANTS));
            let parents = Vec::from_iter(above.iter().map(|folder| entity(&format!("folder/{folder}"))));
            let id = format!("f{n}");
            data.entities.push(
                json!({"type": "folder", "id": id, "properties": {"tenant": tenant(n), "parents": parents}}),
            );
            data.for_opa.entry("folder_parents").or_default()[&id] = Value::from_iter(above);
            if random.bool() {
                data.share(("team", format!("g{}", beside(n, TEAMS, random))), ("folder", id), random);
            }
        }
        for n in 0..DOCUMENTS {
            let owner = format!("u{}", beside(n, USERS, random));
            let folder = format!("f{}", beside(n, FOLDERS, random));
            let parents = [entity(&format!("folder/{folder}"))];
            let own =
                json!({"tenant": tenant(n), "owner": entity(&format!("user/{owner}")), "parents": parents});
            data.add(
                "doc",
                &format!("d{n}"),
                own,
                json!({"tenant": n % TENANTS, "owner": owner, "folders": [folder]}),
            );
            if random.u8(..5) == 0 {
                data.share(
                    ("user", format!("u{}", beside(n, USERS, random))),
                    ("doc", format!("d{n}")),
                    random,
                );
            }
        }
        data
    }

    fn add(&mut self, type_name: &'static str, id: &str, properties: Value, for_opa: Value) {
        self.entities.push(json!({"type": type_name, "id": id, "properties": properties}));
        self.for_opa.entry(type_name).or_default()[id] = for_opa;
    }

    fn share(&mut self, principal: (&str, String), resource: (&str, String), random: &mut Rng) {
        let level = LEVELS[random.usize(..LEVELS.len())];
        let [for_principal, for_resource] =
            [&principal, &resource].map(|(type_name, id)| format!("{type_name}::{id:?}"));
        let slots = json!({"?principal": for_principal, "?resource": for_resource});
        self.links
            .push(json!({"template_id": level, "link_id": self.links.len().to_string(), "args": slots}));
        self.for_opa.entry("shares").or_default()[&resource.1][&principal.1] = json!([level]);
    }
}

pub fn run() {
    let mut random = Rng::with_seed(1);
    let data = Data::new(&mut random);
    let case = |_| {
        let document = random.usize(..DOCUMENTS);
        let user =
            if random.u8(..10) == 0 { random.usize(..USERS) } else { beside(document, USERS, &mut random) };
        let action = ACTIONS[random.usize(..ACTIONS.len())];
        let mut asked = request(&format!("user/u{user}"), action, &format!("doc/d{document}"));
        asked["context"] = json!({"request": "%s"});
        asked.to_string()
    };
    let bodies = Vec::from_iter((0..CASES).map(case));

    let for_opa = Project::rego(REGO).with("data/data.json", json!(data.for_opa).to_string());
    let opa = rego::opa_on_one_core(&for_opa);
    let project = Project::new()
        .with_folder("policies", &repository("examples/documents/policies"))
        .with("data/links.json", json!(data.links).to_string())
        .with_data(data.entities.into());
    // The store is seeded first, so that the figures are those of a server that decides.
    project.run(&["seed", "."]).expect(0, "Wrote");
    drop(project.serve());
    let server = crate::serve_on_one_core(&project);
    let own = |name| Target { bodies: bodies.clone(), ..authzen(name, &server) };
    let targets = [rego::at_opa(&opa, own("")), own("Attrium, Cedar")];
    assert_agree(&targets.each_ref().map(Target::answers));
    print_comparison(&targets);
    assert_eq!(server.metric("attrium_decision_faults_total", &[]), 0.0);
}
