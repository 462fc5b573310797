//! Holds this build to what released builds stored, spoke and offered. See tests/fixtures/5cb51a4.

mod files;
mod stores;
mod surface;
mod sync;

use std::fs;
use std::path::PathBuf;

use crate::harness::{Project, repository};

const CONSUMER_TOKEN: &str = "token-of-the-consumer-maps";

fn fixture(path: &str) -> PathBuf {
    repository("tests/fixtures/5cb51a4").join(path)
}

fn fixture_bytes(path: &str) -> Vec<u8> {
    fs::read(fixture(path)).unwrap()
}

fn fixture_text(path: &str) -> String {
    let text = fs::read_to_string(fixture(path)).unwrap();
    assert!(!text.is_empty(), "{path} is empty");
    text
}

/// A copy of the project that the fixtures were made with, and no state.
fn project() -> Project {
    let mut project = Project::new().with_folder("", &fixture("project"));
    project.store = None;
    project.with_variable("ATTRIUM_SIDECAR_TOKEN", Some(CONSUMER_TOKEN))
}
