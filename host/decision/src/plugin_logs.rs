//! Passes on what the policies logged in their last round, without the masked values that they read.

use attrium_runtime::PluginLog;

use crate::audit::masking::MaskedTexts;
use crate::read::reader::Reader;

pub fn take(reader: &mut Reader) -> Vec<PluginLog> {
    let mut logs = reader.take_logs();
    let masked = MaskedTexts::of(reader.trail().reads());
    for log in &mut logs {
        log.text = masked.remove_from(log.text.as_str().into()).into_owned();
    }
    logs
}

pub fn report(reader: &mut Reader) {
    if reader.has_logs() && PluginLog::is_wanted() {
        for log in take(reader) {
            log.report();
        }
    }
}
