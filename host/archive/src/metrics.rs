//! The metrics of the log and of the archiver.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]

use std::sync::LazyLock;

use axum::http::StatusCode;
use prometheus::{
    IntCounter, IntCounterVec, IntGauge, register_int_counter, register_int_counter_vec, register_int_gauge,
};

pub static RECORDS: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!("attrium_log_records_total", "Records written and signed.").expect("unique")
});

pub static BYTES: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_log_bytes", "What the log's segments take.").expect("unique")
});

pub static BLOCKED: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_log_blocked", "1 while the log cannot be written.").expect("unique")
});

pub static UNSHIPPED: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_log_unshipped_records", "Records that the archiver has yet to take.")
        .expect("unique")
});

/// The counts of dropped records and of denied actions, in that order.
static LOST: LazyLock<[IntCounter; 2]> = LazyLock::new(|| {
    let all = register_int_counter_vec!(
        "attrium_log_lost_total",
        "Records that the log could not take.",
        &["outcome"]
    )
    .expect("unique");
    ["dropped", "denied"].map(|outcome| all.with_label_values(&[outcome]))
});

static SHIPMENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!("attrium_archive_shipments_total", "Shipments that senders made.", &["result"])
        .expect("unique")
});

pub fn register() {
    LazyLock::force(&RECORDS);
    LazyLock::force(&BLOCKED);
    LazyLock::force(&LOST);
}

pub fn count_lost(is_denied: bool) {
    let [dropped, denied] = &*LOST;
    let counter = if is_denied { denied } else { dropped };
    counter.inc();
}

/// Creates the archiver's series, since Prometheus sees no rise in a first sample.
pub fn expect_shipments() {
    for result in ["ok", "refused", "failed"] {
        SHIPMENTS.with_label_values(&[result]);
    }
}

pub fn count_shipment(status: StatusCode) {
    let result = match status {
        StatusCode::OK | StatusCode::CONFLICT => "ok",
        _ if status.is_server_error() => "failed",
        _ => "refused",
    };
    SHIPMENTS.with_label_values(&[result]).inc();
}
