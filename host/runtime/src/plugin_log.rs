//! Passes on what plugins have logged: to a command that captures it for their author, or else to the debug log.

use std::cell::RefCell;
use std::collections::VecDeque;

use attrium_system::text::escape_controls;
use tracing::Level;

use crate::guest_log::LEFT_OUT;

/// How many lines one capture keeps. A search or a simulation makes any number of calls.
const MAX_CAPTURED_LINES: usize = 1000;

tokio::task_local! {
    static CAPTURED: RefCell<Captured>;
}

#[derive(Default)]
struct Captured {
    lines: VecDeque<String>,
    has_dropped: bool,
}

impl Captured {
    fn add(&mut self, line: String) {
        if self.lines.len() == MAX_CAPTURED_LINES {
            self.lines.pop_front();
            self.has_dropped = true;
        }
        self.lines.push_back(line);
    }
}

/// What a plugin logged or printed during one call.
pub struct PluginLog {
    pub plugin: String,
    /// As the plugin wrote it, so it may have masked values and control characters.
    pub text: String,
}

impl PluginLog {
    /// Whether a report from this task would reach anyone.
    pub fn is_wanted() -> bool {
        CAPTURED.try_with(|_| ()).is_ok() || tracing::enabled!(Level::DEBUG)
    }

    /// Its lines, with control characters escaped.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.text.lines().map(|line| escape_controls(&line.replace('\t', "    ")))
    }

    /// Passes its lines on. The caller must have taken masked values out of the text.
    pub fn report(&self) {
        if !Self::is_wanted() {
            return;
        }
        for line in self.lines() {
            let line = format!("{}: {line}", escape_controls(&self.plugin));
            if CAPTURED.try_with(|captured| captured.borrow_mut().add(line.clone())).is_err() {
                tracing::debug!("{line}");
            }
        }
    }
}

/// Runs `work`, and returns with its result the lines that were reported on its task, each after its plugin's name.
pub async fn capture_plugin_logs<T>(work: impl Future<Output = T>) -> (T, Vec<String>) {
    let work = Box::pin(work);
    let capturing = async {
        let result = work.await;
        let Captured { mut lines, has_dropped } = CAPTURED.with(RefCell::take);
        if has_dropped {
            lines.push_front(LEFT_OUT.into());
        }
        (result, lines.into())
    };
    CAPTURED.scope(RefCell::default(), capturing).await
}
