//! The ways in for attributes, and their grouping into sets.

mod files;
mod origins;
mod scim;
mod scim_clients;
mod sets;
mod transfer;

use serde_json::Value;

use crate::harness::{Client, Project};

/// An entity's properties, or null.
#[track_caller]
fn stored(authority: &Client, path: &str) -> Value {
    let reply = authority.entity("GET", path, "");
    if reply.status == 404 { Value::Null } else { reply.json() }
}

/// A project with a short lease, so that its first write does not wait long.
fn project(policy: &str, settings: &str) -> Project {
    Project::cedar(policy).with_config(&format!("[consistency]\nlease = '1s'\n{settings}"))
}
