//! `attrium init`.

use std::path::Path;

use attrium::internal::words::shell_word;
use attrium::internal::{Failure, scaffold};

use crate::report::say;

pub fn run(folder: &Path) -> Result<(), Failure> {
    scaffold::project(folder)?;
    let folder = shell_word(folder.display());
    say(format_args!(
        "Made {folder}, with a policy, its tests and their data. Next:\n\n  attrium test {folder}\n  attrium serve {folder} --test-data"
    ));
    Ok(())
}
