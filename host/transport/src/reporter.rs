//! What this process says of itself to the authority or relay above it.

use attrium_coherence::Up;
use attrium_model::fleet::Report;
use tokio::sync::watch;

/// Clones share the report.
#[derive(Clone, Default)]
pub struct Reporter(watch::Sender<Report>);

impl Reporter {
    pub fn get(&self) -> Report {
        self.0.borrow().clone()
    }

    /// Changes the report. It is sent again only if it then differs.
    pub fn update(&self, change: impl FnOnce(&mut Report)) {
        self.0.send_if_modified(|report| {
            let before = report.clone();
            change(report);
            *report != before
        });
    }

    /// The messages for a new connection: the report as it is, and then each change.
    pub fn messages(&self) -> ReportMessages {
        let mut changes = self.0.subscribe();
        changes.mark_changed();
        ReportMessages(changes)
    }
}

pub struct ReportMessages(watch::Receiver<Report>);

impl ReportMessages {
    /// Waits for the next message. Dropping the wait loses none.
    pub async fn next(&mut self) -> Up {
        if self.0.changed().await.is_err() {
            return std::future::pending().await;
        }
        Up::Report { json: serde_json::json!(*self.0.borrow_and_update()).to_string() }
    }
}
