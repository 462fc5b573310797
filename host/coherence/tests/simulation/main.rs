//! The real state machines in a hostile world, on thousands of seeded histories.
//!
//! Messages are delayed, connections break at one end or both, sidecars pause, clocks drift, copies
//! and subscriptions are evicted, processes restart, the store is restored from a backup, sets
//! are regrouped, and the predictor answers at random. `oracle` checks every decision against
//! every write.
#![allow(clippy::arc_with_non_send_sync, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod oracle;
mod races;
mod sidecar;
mod world;

use std::collections::BTreeMap;

use world::{Bug, World};

const HISTORIES: u64 = 5000;

#[test]
fn no_decision_reads_a_revoked_value_or_half_a_write() {
    let mut seen = BTreeMap::<&str, u64>::new();
    for seed in 0..HISTORIES {
        for (event, count) in
            World::new(seed, None).run().unwrap_or_else(|broken| panic!("seed {seed}: {broken}"))
        {
            *seen.entry(event).or_default() += count;
        }
    }
    // A history in which nothing happens would pass too.
    for event in [
        "decision",
        "fetch",
        "local read",
        "acknowledged write",
        "write outlasting a lease",
        "push",
        "not modified",
        "restore",
        "regrouping",
    ] {
        assert!(
            seen.get(event).is_some_and(|&count| count > HISTORIES / 10),
            "too few of {event:?} in {seen:?}"
        );
    }
}

#[test]
fn the_simulation_catches_each_planted_bug() {
    for (bug, promise) in [
        (Bug::AcknowledgeAtCommit, "revoked"),
        (Bug::AcknowledgeRepeatAtOnce, "revoked"),
        (Bug::ForgetLeasesOnRestart, "revoked"),
        (Bug::DriftPastTheMargin, "revoked"),
        (Bug::SplitNotices, "half a write"),
    ] {
        let caught = (0..HISTORIES)
            .any(|seed| World::new(seed, Some(bug)).run().is_err_and(|broken| broken.contains(promise)));
        assert!(caught, "{bug:?} went unnoticed");
    }
}
