//! What the tasks of one running source share.

use std::sync::Mutex;

use attrium_authority::Authority;
use attrium_system::sync::lock;
use tokio::sync::Notify;

use super::error::SourceError;
use super::markers::{Marker, Markers};
use super::metrics::Metrics;
use super::progress::Progress;
use super::upstream::Database;

pub struct Source {
    pub database: Database,
    pub authority: Authority,
    pub markers: Markers,
    pub metrics: Metrics,
    /// Wakes those who wait for this process to store a marker.
    pub stored_marker: Notify,
    /// Why this authority cannot go on, if it cannot.
    trouble: Mutex<Option<String>>,
}

impl Source {
    pub fn new(database: Database, authority: Authority) -> Self {
        let metrics = Metrics::new(database.name());
        metrics.max_lag.set(database.mapping.max_lag.as_secs_f64());
        let markers = Markers::new(database.mapping.follower_name());
        Self {
            database,
            authority,
            markers,
            metrics,
            stored_marker: Notify::new(),
            trouble: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        self.database.name()
    }

    pub async fn progress(&self) -> Result<Progress, SourceError> {
        Progress::read(self.authority.store(), self.name()).await?.ok_or(SourceError::OtherSettings)
    }

    pub async fn send_marker(&self) -> Result<Marker, SourceError> {
        self.markers.send(&self.database.control).await
    }

    pub fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }

    /// Logs a trouble, unless it is the one that was logged last.
    pub fn report_trouble(&self, trouble: impl ToString) {
        let trouble = trouble.to_string();
        if lock(&self.trouble).replace(trouble.clone()).as_ref() != Some(&trouble) {
            tracing::warn!(source = self.name(), "{trouble}");
        }
    }

    pub fn clear_trouble(&self) {
        lock(&self.trouble).take();
    }
}
