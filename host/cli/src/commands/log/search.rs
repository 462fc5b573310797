//! `attrium log search`.

use std::io::{BufWriter, Write};

use attrium::internal::Failure;
use attrium::internal::logs::Records;
use attrium_system::text;

use super::selection::{FilterArguments, Logs, report_faults};

pub fn run(logs: Logs, filter: FilterArguments, kind: Option<String>) -> Result<(), Failure> {
    let mut records = Records::open(&logs.open()?.1, filter.with_kind(kind));
    let mut out = BufWriter::new(std::io::stdout());
    for record in &mut records {
        let members = record.line.strip_prefix('{').unwrap_or_default();
        if writeln!(out, r#"{{"log":"{}",{}"#, record.log, text::escape_controls(members)).is_err() {
            break;
        }
    }
    out.flush().ok();
    report_faults(records)
}
