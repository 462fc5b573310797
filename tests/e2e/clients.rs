//! The Python and TypeScript clients. Each is built as a package, installed, and tested against the binary.

use crate::harness::{Project, repository};

/// Runs a client's own tests, which must pass, and returns what they printed.
fn run_tests(client: &str) -> String {
    let project = Project::new().with_variable("ATTRIUM", Some(env!("CARGO_BIN_EXE_attrium")));
    let script = repository("clients/run-tests");
    let output = project.outside(script.to_str().unwrap(), &[client]).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{said}");
    said
}

/// The number that follows `prefix` at the start of a line.
fn count_after(prefix: &str, said: &str) -> u32 {
    let rest = said.lines().find_map(|line| line.strip_prefix(prefix)).expect(said);
    rest.split(' ').next().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs PostgreSQL and Python"]
fn the_python_wheel_passes_its_tests() {
    let said = run_tests("python");
    assert!(count_after("Ran ", &said) >= 35, "some tests were not found:\n{said}");
}

#[test]
#[ignore = "needs PostgreSQL, Python and Node"]
fn the_npm_package_passes_its_tests() {
    let said = run_tests("typescript");
    assert!(count_after("# pass ", &said) >= 27, "some tests were not found:\n{said}");
}
