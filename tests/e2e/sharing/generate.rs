//! Generated rules, grants and data. Each action has rules of its own, so that one project holds many cases.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::listed;
use crate::harness::{Client, Project, entity, grant_of, request, within};

/// Ids and texts that a database could take for each other, or for SQL.
const TEXTS: [&str; 9] = ["ann", "Ann", "ann ", "17", "017", "é", "e", "o'n\"; --", "a%_*[!"];
const GROUPS: usize = 4;
const FOLDERS: usize = 8;
const DOCUMENTS: usize = 70;
const TIMES: [&str; 3] = ["2020-01-01T00:00:00Z", "2020-01-01T00:00:00.001Z", "2999-06-01T12:00:00Z"];

pub struct World {
    pub project: Project,
    pub actions: Vec<String>,
    /// By action, its rules.
    pub rules: Vec<String>,
    /// By id, the attributes of each folder and each document.
    pub folders: Map<String, Value>,
    pub documents: Map<String, Value>,
}

pub fn users() -> Vec<String> {
    let mut users = Vec::from(TEXTS.map(String::from));
    users.sort();
    users
}

fn document_id(at: usize) -> String {
    TEXTS.get(at).map_or_else(|| format!("d{at}"), |text| text.to_string())
}

struct Generator(Rng);

impl Generator {
    fn pick<'a>(&mut self, from: &[&'a str]) -> &'a str {
        from[self.0.usize(..from.len())]
    }

    fn user(&mut self) -> String {
        format!("user/{}", self.pick(&TEXTS))
    }

    fn group(&mut self) -> String {
        format!("group/g{}", self.0.usize(..GROUPS))
    }

    fn folder(&mut self) -> String {
        format!("folder/f{}", self.0.usize(..FOLDERS))
    }

    /// Some attributes, each of which is absent now and then.
    fn mostly<const N: usize>(&mut self, attributes: [(&str, Value); N]) -> Value {
        attributes.into_iter().filter(|_| self.0.u8(..6) > 0).collect()
    }

    fn list(&mut self, item: fn(&mut Self) -> Value) -> Value {
        (0..self.0.u8(..3)).map(|_| item(self)).collect()
    }

    fn document(&mut self) -> Value {
        let attributes = [
            ("owner", entity(&self.user())),
            ("level", self.0.i64(-1..4).into()),
            ("state", self.pick(&TEXTS).into()),
            ("archived", self.0.bool().into()),
            ("created", self.pick(&TIMES).into()),
            ("home", entity(&self.folder())),
            ("parents", json!([entity(&self.folder())])),
        ];
        let mut document = self.mostly(attributes);
        document["tags"] = self.list(|own| own.pick(&TEXTS).into());
        document["editors"] = self.list(|own| entity(&own.user()));
        document["teams"] = self.list(|own| entity(&own.group()));
        document
    }

    fn test(&mut self) -> String {
        let form = self.pick(&[
            "resource.owner == principal",
            "principal in resource.owner",
            "resource.owner in GROUP",
            "resource.owner.id == TEXT",
            "resource.id == principal.id",
            "resource.level <= principal.level",
            "resource.level > NUMBER",
            "resource.level != NUMBER",
            "[0, 2].contains(resource.level)",
            "resource.state == principal.state",
            "resource.state != TEXT",
            "[TEXT, TEXT].contains(resource.state)",
            r#"resource.state like "a*""#,
            r#"resource.state like "*%_\**""#,
            "resource.archived",
            "resource.archived == false",
            "resource has archived",
            "resource has state",
            "resource has home.level",
            "resource.home.level == NUMBER",
            "resource.home in FOLDER",
            "resource in FOLDER",
            "resource in [FOLDER, doc::TEXT]",
            "resource.tags.contains(TEXT)",
            "resource.tags.containsAny(principal.tags)",
            "resource.tags.containsAll(principal.tags)",
            "principal.tags.containsAll(resource.tags)",
            "resource.tags.isEmpty()",
            "resource.editors.contains(principal)",
            "principal in resource.teams",
            "datetime(resource.created) <= datetime(TIME)",
            "datetime(resource.created) == datetime(TIME)",
            "datetime(resource.created) < context.__now",
            "principal in GROUP",
            "principal.level > NUMBER",
        ]);
        let mut pieces = form.split("TEXT");
        let mut test = pieces.next().unwrap().to_owned();
        for piece in pieces {
            test += &format!("{:?}{piece}", self.pick(&TEXTS));
        }
        test.replace("NUMBER", &self.0.i64(0..3).to_string())
            .replace("TIME", &format!("{:?}", self.pick(&TIMES)))
            .replace("GROUP", &format!("group::\"g{}\"", self.0.usize(..GROUPS)))
            .replace("FOLDER", &format!("folder::\"f{}\"", self.0.usize(..FOLDERS)))
    }

    fn condition(&mut self, depth: u8) -> String {
        match if depth == 0 { 0 } else { self.0.u8(..8) } {
            0..=2 => format!("({})", self.test()),
            3 | 4 => format!("({} && {})", self.condition(depth - 1), self.condition(depth - 1)),
            5 => format!("({} || {})", self.condition(depth - 1), self.condition(depth - 1)),
            6 => format!("!{}", self.condition(depth - 1)),
            _ => format!(
                "(if {} then {} else {})",
                self.condition(0),
                self.condition(depth - 1),
                self.condition(depth - 1)
            ),
        }
    }

    /// A rule, or a template whose grants are added to `grants`.
    fn rule(&mut self, action: &str, number: usize, grants: &mut Vec<Value>) -> String {
        let name = format!("{action}-{number}");
        let effect = if number < 2 { "permit" } else { "forbid" };
        let mut slots = [""; 2];
        if self.0.bool() {
            slots = [["in", "in"], ["==", "in"], ["in", "=="], ["in", ""], ["", "in"]][self.0.usize(..5)];
        }
        let is_template = slots != ["", ""];
        for _ in 0..if is_template { 3 + 9 * usize::from(!slots.contains(&"")) } else { 0 } {
            let principal = if self.0.u8(..3) == 0 { self.group() } else { self.user() };
            let resource = if self.0.bool() {
                self.folder()
            } else {
                format!("doc/{}", document_id(self.0.usize(..20)))
            };
            let parties = [(slots[0], &principal), (slots[1], &resource)];
            let [principal, resource] = parties.map(|(slot, party)| if slot.is_empty() { "" } else { party });
            let mut grant = grant_of(&name, principal, resource);
            if self.0.u8(..4) == 0 {
                grant["expires"] = self.pick(&TIMES).into();
            }
            grants.push(listed(&format!("__grant/{}", grants.len()), grant));
        }
        let scope = |variable: &str, slot: &str| {
            if slot.is_empty() { variable.into() } else { format!("{variable} {slot} ?{variable}") }
        };
        let clause = self.pick(&["when", "when", "unless"]);
        let condition = if is_template && self.0.bool() {
            String::new()
        } else {
            format!("{clause} {{ {} }}", self.condition(2))
        };
        let [principal, resource] = [scope("principal", slots[0]), scope("resource", slots[1])];
        format!(
            "@id({name:?}) {effect} ({principal}, action == Action::{action:?}, {resource}) {condition};\n"
        )
    }
}

impl World {
    pub fn generate(seed: u64, actions: usize) -> Self {
        let mut generate = Generator(Rng::with_seed(seed));
        let mut data = Vec::new();
        for user in users() {
            let attributes = [
                ("level", generate.0.i64(0..4).into()),
                ("state", generate.pick(&TEXTS).into()),
                ("tags", generate.list(|own| own.pick(&TEXTS).into())),
                ("parents", generate.list(|own| entity(&own.group()))),
            ];
            data.push(listed(&format!("user/{user}"), generate.mostly(attributes)));
        }
        for at in 1..GROUPS {
            data.push(listed(
                &format!("group/g{at}"),
                within(&[&format!("group/g{}", generate.0.usize(..at))]),
            ));
        }
        let mut folders = Map::new();
        for at in 0..FOLDERS {
            let parent = entity(&format!("folder/f{}", generate.0.usize(..=at)));
            let attributes = [("level", generate.0.i64(0..3).into()), ("parents", json!([parent]))];
            folders.insert(format!("f{at}"), generate.mostly(attributes));
        }
        let documents = Map::from_iter((0..DOCUMENTS).map(|at| (document_id(at), generate.document())));
        for (kind, all) in [("folder", &folders), ("doc", &documents)] {
            data.extend(
                all.iter().map(|(id, attributes)| listed(&format!("{kind}/{id}"), attributes.clone())),
            );
        }

        let actions = Vec::from_iter((0..actions).map(|at| format!("a{at}")));
        let mut grants = vec![listed("__grant/misfit", grant_of("gone", "user/e", "folder/f5"))];
        let mut rules = Vec::new();
        for action in &actions {
            let count = generate.0.usize(1..4);
            rules
                .push(String::from_iter((0..count).map(|number| generate.rule(action, number, &mut grants))));
        }
        let project = Project::cedar(&rules.concat())
            .with_config("consistency = { lease = '5s', timeout = '30s' }\npolicies.time_limit = '10s'")
            .with_data(data.into_iter().chain(grants).collect());
        Self { project, actions, rules, folders, documents }
    }

    /// The documents on which a user is permitted an action, found by deciding each.
    pub fn permitted(&self, server: &Client, user: &str, action: &str) -> Vec<String> {
        let mut batch = request(&format!("user/{user}"), action, "doc/unused");
        batch["evaluations"] =
            self.documents.keys().map(|id| json!({"resource": {"type": "doc", "id": id}})).collect();
        let answers = server.ask("evaluations", batch).json()["evaluations"].take();
        let decided = self.documents.keys().zip(answers.as_array().unwrap());
        decided.filter(|(_, answer)| answer["decision"] == true).map(|(id, _)| id.clone()).collect()
    }
}
