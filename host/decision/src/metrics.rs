//! The sidecar's metrics.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]

use std::sync::LazyLock;
use std::time::Duration;

use attrium_coherence::Strategy;
use attrium_coherence::sidecar::Outcome;
use attrium_system::clock::Pace;
use dashmap::DashMap;
use prometheus::{
    Gauge, Histogram, IntCounter, IntCounterVec, IntGauge, register_gauge, register_histogram,
    register_int_counter, register_int_counter_vec, register_int_gauge,
};

use crate::decision::Decision;
use crate::fault::{Cause, Fault};

/// Denials, then permits.
static DECISIONS: LazyLock<[IntCounter; 2]> = LazyLock::new(|| {
    let all = register_int_counter_vec!("attrium_decisions_total", "Requests decided.", &["decision"])
        .expect("unique");
    ["deny", "permit"].map(|decision| all.with_label_values(&[decision]))
});

static DURATION: LazyLock<Histogram> = LazyLock::new(|| {
    let buckets =
        vec![1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5];
    register_histogram!("attrium_decision_duration_seconds", "Time to decide, fetches included.", buckets)
        .expect("unique")
});

static FAULTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!("attrium_decision_faults_total", "Denials that no rule chose.", &["cause"])
        .expect("unique")
});

static STALE: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!("attrium_stale_decisions_total", "Decisions that used max_stale.").expect("unique")
});

static READS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Attribute sets that decisions read.";
    register_int_counter_vec!("attrium_cache_reads_total", help, &["set", "result"]).expect("unique")
});

/// The counters of each set, in the order of [`Outcome`]. Callers cannot add to it: it has only sets that are stored.
static READS_BY_SET: LazyLock<DashMap<String, [IntCounter; 3]>> = LazyLock::new(DashMap::new);

static SWITCHES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Times that a copy's strategy changed.";
    register_int_counter_vec!("attrium_strategy_switches_total", help, &["from", "to"]).expect("unique")
});

pub static CACHE_BYTES: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_cache_bytes", "Memory that the cached attributes take.").expect("unique")
});

pub static LEASE_SECONDS: LazyLock<Gauge> = LazyLock::new(|| {
    register_gauge!("attrium_lease_remaining_seconds", "What is left of this sidecar's lease.")
        .expect("unique")
});

pub static SESSIONS: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!(
        "attrium_sync_connections_total",
        "Times that this sidecar connected to its authority."
    )
    .expect("unique")
});

/// Makes the series that alerts watch, since Prometheus sees no rise in a first sample.
pub fn register() {
    LazyLock::force(&DECISIONS);
    LazyLock::force(&DURATION);
    LazyLock::force(&STALE);
    for cause in Cause::ALL {
        FAULTS.with_label_values(&[cause.name()]);
    }
}

pub fn count_decision(decision: &Decision, took: Duration) {
    let [denials, permits] = &*DECISIONS;
    let counter = if decision.permit { permits } else { denials };
    counter.inc();
    DURATION.observe(took.as_secs_f64());
    if decision.stale {
        STALE.inc();
    }
    if let Some(Fault { cause, message, .. }) = &decision.fault {
        let cause = cause.name();
        FAULTS.with_label_values(&[cause]).inc();
        static LOG: Pace = Pace::new();
        if LOG.is_due() {
            tracing::warn!(cause, "denied on a fault: {}", message.replace(char::is_control, " "));
        }
    }
}

pub fn count_read(set: &str, outcome: Outcome) {
    let counters = READS_BY_SET.get(set).unwrap_or_else(|| {
        let make = || ["hit", "validated", "miss"].map(|result| READS.with_label_values(&[set, result]));
        READS_BY_SET.entry(set.into()).or_insert_with(make).downgrade()
    });
    if let Some(counter) = counters.get(outcome as usize) {
        counter.inc();
    }
}

pub fn count_switch(from: Strategy, to: Strategy) {
    SWITCHES.with_label_values(&[from.name(), to.name()]).inc();
}

/// What the shadow policies made of a live decision.
#[derive(Clone, Copy)]
pub enum Compared {
    Agreed,
    WouldPermit,
    WouldDeny,
    Skipped,
}

pub fn count_shadow(compared: Compared) {
    static ALL: LazyLock<[IntCounter; 4]> = LazyLock::new(|| {
        let all = register_int_counter_vec!(
            "attrium_shadow_decisions_total",
            "What the shadow policies made of live decisions.",
            &["result"]
        )
        .expect("unique");
        ["agreed", "would_permit", "would_deny", "skipped"].map(|result| all.with_label_values(&[result]))
    });
    if let Some(counter) = ALL.get(compared as usize) {
        counter.inc();
    }
}
