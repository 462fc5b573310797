//! The authority's metrics.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]

use std::sync::LazyLock;

use attrium_coherence::Strategy;
use prometheus::{
    Histogram, IntCounter, IntCounterVec, IntGauge, register_histogram, register_int_counter,
    register_int_counter_vec, register_int_gauge,
};

pub static WRITE_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    let buckets = vec![0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
    let help = "Time from a write's arrival to its acknowledgement.";
    register_histogram!("attrium_write_duration_seconds", help, buckets).expect("unique")
});

pub static SIDECARS: LazyLock<IntGauge> =
    LazyLock::new(|| register_int_gauge!("attrium_sidecars", "Sidecars that hold a lease.").expect("unique"));

pub static READY: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_authority_ready", "Whether this authority or relay can grant leases.")
        .expect("unique")
});

pub static REPLICAS: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_replicas", "Authorities that share this one's store, and itself.")
        .expect("unique")
});

pub static RELAY_ENTITIES: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_relay_entities", "Entities that this relay has a copy of.").expect("unique")
});

pub static SUBSCRIPTIONS: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_subscriptions", "Copies that the authority keeps fresh.").expect("unique")
});

pub static EXPIRED_LEASES: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!("attrium_leases_expired_total", "Sidecars that were cut off for their silence.")
        .expect("unique")
});

pub static SKIPPED_CHOICES: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Calls that a predictor was spared for being over its share of the time.";
    register_int_counter!("attrium_predictor_skipped_total", help).expect("unique")
});

static CHOICES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "What the predictor chose, at queries and at writes.";
    register_int_counter_vec!("attrium_strategy_choices_total", help, &["set", "strategy"]).expect("unique")
});

static MISFITS: LazyLock<[IntCounter; 2]> = LazyLock::new(|| {
    let help = "Writes of an entity that did not fit the schema.";
    let all = register_int_counter_vec!("attrium_schema_misfits_total", help, &["result"]).expect("unique");
    ["stored", "refused"].map(|result| all.with_label_values(&[result]))
});

pub fn count_misfit(is_refused: bool) {
    let [stored, refused] = &*MISFITS;
    let counter = if is_refused { refused } else { stored };
    counter.inc();
}

/// Makes the series that every authority and relay has, so that the first scrape finds them.
pub fn register() {
    LazyLock::force(&WRITE_SECONDS);
    LazyLock::force(&MISFITS);
    LazyLock::force(&SIDECARS);
    LazyLock::force(&SUBSCRIPTIONS);
    LazyLock::force(&EXPIRED_LEASES);
}

pub fn count_choice(set: &str, strategy: Strategy) {
    CHOICES.with_label_values(&[set, strategy.name()]).inc();
}

pub static REGROUPINGS: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!("attrium_regroupings_total", "Times that the fleet took up other sets.")
        .expect("unique")
});

static PUBLICATIONS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Sets of policies that were published at this replica, or that most sidecars could not load.";
    register_int_counter_vec!("attrium_publications_total", help, &["result"]).expect("unique")
});

/// Makes the series of publications, which a relay does not have.
pub fn register_publications() {
    for result in ["activated", "refused"] {
        PUBLICATIONS.with_label_values(&[result]);
    }
}

pub fn count_publication(result: &str) {
    PUBLICATIONS.with_label_values(&[result]).inc();
}
