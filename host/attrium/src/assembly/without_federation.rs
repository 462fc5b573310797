//! Stands in for `federation` in a build without that feature, whose settings refuse `[federation]`.

use std::sync::Arc;

use attrium_authority::Authority;
use attrium_coherence::Layout;
use attrium_model::Problem;
use attrium_model::terms::Terms;
use attrium_transport::Token;
use axum::Router;

use crate::project::Project;

pub fn check(_: &Project, _: &Layout) -> Result<(), Problem> {
    Ok(())
}

pub fn terms(_: &Project) -> Option<Arc<Terms>> {
    None
}

pub fn routes(_: &Project, _: &Authority, _: Token) -> Result<Router, Problem> {
    Ok(Router::new())
}
