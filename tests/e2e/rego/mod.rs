//! Rules in Rego, OPA's data API, and how both compare with OPA itself.

mod against_opa;
mod data_api;
mod entities;
mod loading;
mod records;
mod test_rules;

use serde_json::{Value, json};

use crate::harness::{Client, Project};

/// Members may do anything, unless they are blocked.
const MEMBERS: &str = r#"package authz

default allow := false

user := data.user[input.subject.id]

allow if {
	"member" in user.roles
	not blocked
}

blocked if user.blocked
"#;

/// A project in which Ann is a member, Bo is a blocked one, and Cy is none.
fn with_users(policy: &str) -> Project {
    Project::rego(policy).with_data(json!([
        {"type": "user", "id": "ann", "properties": {"roles": ["member"], "phone": "555-0101"}},
        {"type": "user", "id": "bo", "properties": {"roles": ["member"], "blocked": true}},
        {"type": "user", "id": "cy", "properties": {"roles": []}},
    ]))
}

fn input_of(user: &str) -> Value {
    json!({"subject": {"type": "user", "id": user}})
}

/// Whether Ann, Bo and Cy may read a document.
#[track_caller]
fn readers(sidecar: &Client) -> [bool; 3] {
    ["user/ann", "user/bo", "user/cy"].map(|user| sidecar.permits(user, "read", "doc/1"))
}
