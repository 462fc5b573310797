//! The metrics of one source.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]

use std::sync::LazyLock;

use prometheus::{Gauge, GaugeVec, IntCounter, IntCounterVec, register_gauge_vec, register_int_counter_vec};

static GAUGES: LazyLock<[GaugeVec; 7]> = LazyLock::new(|| {
    [
        ("attrium_source_fresh", "Whether decisions may use the source."),
        ("attrium_source_lag_seconds", "Time since the latest marker that is in force was sent."),
        ("attrium_source_max_lag_seconds", "The lag past which decisions that need the source are denied."),
        ("attrium_source_retained_wal_bytes", "Log that the source's slot keeps its database from removing."),
        ("attrium_source_unmapped_rows", "Rows that cannot be mapped. Those of one entity count as one."),
        ("attrium_source_following", "Whether this authority is the one that follows the source."),
        ("attrium_source_snapshot_rows", "Rows that this authority's latest snapshot has read so far."),
    ]
    .map(|(name, help)| register_gauge_vec!(name, help, &["source"]).expect("unique"))
});

static COUNTERS: LazyLock<[IntCounterVec; 2]> = LazyLock::new(|| {
    [
        ("attrium_source_changes_total", "Changes to rows that this authority has stored."),
        ("attrium_source_snapshots_total", "Snapshots that this authority has made whole."),
    ]
    .map(|(name, help)| register_int_counter_vec!(name, help, &["source"]).expect("unique"))
});

pub struct Metrics {
    pub fresh: Gauge,
    pub lag: Gauge,
    pub max_lag: Gauge,
    pub retained_wal: Gauge,
    pub unmapped_rows: Gauge,
    pub following: Gauge,
    pub snapshot_rows: Gauge,
    pub changes: IntCounter,
    pub snapshots: IntCounter,
}

impl Metrics {
    pub fn new(source: &str) -> Self {
        let [fresh, lag, max_lag, retained_wal, unmapped_rows, following, snapshot_rows] =
            GAUGES.each_ref().map(|all| all.with_label_values(&[source]));
        let [changes, snapshots] = COUNTERS.each_ref().map(|all| all.with_label_values(&[source]));
        Self {
            fresh,
            lag,
            max_lag,
            retained_wal,
            unmapped_rows,
            following,
            snapshot_rows,
            changes,
            snapshots,
        }
    }
}
