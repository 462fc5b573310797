//! `attrium test`.

use attrium::internal::offline::{self, CaseResult};
use attrium::internal::{Failure, Project};

use crate::arguments::Folder;
use crate::report::{exit_by, say, show_all};

pub async fn run(project: &Project) -> Result<(), Failure> {
    let mut warnings = Vec::new();
    let results = offline::run_tests(project, None, &mut warnings).await;
    show_all(&warnings);
    let (passed, failed): (Vec<_>, Vec<_>) = results?.into_iter().partition(|result| result.passed);
    for CaseResult { case, answer, .. } in &failed {
        say(format_args!(
            "FAILED {}\n  request:  {}\n  expected: {}",
            case.name, case.request, case.expected
        ));
        match answer {
            Ok(answer) => say(format_args!("  answer:   {answer}\n")),
            Err(refusal) => say(format_args!("  answer:   refused: {refusal}\n")),
        }
    }
    say(format_args!("{} passed, {} failed", passed.len(), failed.len()));
    exit_by(failed.is_empty())
}

/// Tests the policies that a sidecar has loaded, and prints the summary for it to read.
pub async fn run_for_sidecar(folder: Folder, digest: &str) -> Result<(), Failure> {
    say(serde_json::json!(offline::summarize_tests(folder.open(), digest).await));
    Ok(())
}
