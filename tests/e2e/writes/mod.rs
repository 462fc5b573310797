//! The write side as an application uses it. These tests run on PostgreSQL too.

pub mod imports;
mod long_scim;
mod schema;
mod transactions;
mod writers;

use crate::harness::Project;

/// Anyone may read a document, unless they are among its `blocked`, or are suspended.
const POLICY: &str = r#"
    permit (principal, action, resource);
    forbid (principal, action, resource) when { resource has blocked && resource.blocked.contains(principal) };
    forbid (principal, action, resource) when { principal has suspended && principal.suspended };
"#;

/// A project with a short lease, so that its first write does not wait long.
fn project(settings: &str) -> Project {
    Project::cedar(POLICY).with_config(&config(settings))
}

fn config(settings: &str) -> String {
    format!("consistency.lease = '1s'\npolicies.poll = '10ms'\n{settings}")
}
