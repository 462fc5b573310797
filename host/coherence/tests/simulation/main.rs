//! The real state machines in a hostile world, on thousands of seeded histories.
//!
//! Messages are delayed, connections break at one end or both, processes pause and restart, clocks
//! drift, copies and subscriptions are evicted, the store is restarted or restored from a backup, sets
//! are regrouped, some connections speak the first protocol, and the predictor answers at random. `oracle`
//! checks every decision, stream and search result against every transaction, and against every
//! activation of a set of policies.
#![allow(clippy::arc_with_non_send_sync, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod oracle;
mod published;
mod races;
mod server;
mod sidecar;
mod world;

use std::collections::BTreeMap;

use oracle::SLOT;
use server::Role;
use world::{Bug, World};

const SOLE: &[Role] = &[Role::Sole];
const TIERS: &[Role] = &[Role::Replica, Role::Replica, Role::Relay, Role::Relay];

/// Runs many histories. One in which nothing happens would pass too, so each of `events` must happen often.
fn play(world: impl Fn(u64) -> World, histories: u64, events: &[&str]) {
    let mut seen = BTreeMap::<&str, u64>::new();
    for seed in 0..histories {
        for (event, count) in world(seed).run().unwrap_or_else(|broken| panic!("seed {seed}: {broken}")) {
            *seen.entry(event).or_default() += count;
        }
    }
    let usual = [
        "decision",
        "fetch",
        "local read",
        "acknowledged write",
        "write outlasting a lease",
        "push",
        "not modified",
        "restore",
        "regrouping",
        "candidate",
        "stream",
        "rerun",
        "confirmation",
        "unit",
        "wait for room",
    ];
    for event in usual.iter().chain(events) {
        assert!(
            seen.get(event).is_some_and(|&count| count > histories / 10),
            "too few of {event:?} in {seen:?}"
        );
    }
}

#[test]
fn no_decision_reads_a_revoked_value_or_a_mixture_of_states() {
    play(|seed| World::new(SOLE, seed, None), 5000, &[]);
}

#[test]
fn no_decision_behind_replicas_and_relays_reads_a_revoked_value_or_a_mixture_of_states() {
    play(
        |seed| World::new(TIERS, seed, None),
        2000,
        &[
            "decision behind a relay",
            "decision behind two relays",
            "eviction of a replica",
            "restart of the database",
        ],
    );
}

#[test]
fn the_simulation_catches_each_planted_bug() {
    for (roles, bug, promise) in [
        (SOLE, Bug::AcknowledgeAtCommit, "revoked"),
        (SOLE, Bug::AcknowledgeRepeatAtOnce, "revoked"),
        (SOLE, Bug::ForgetLeasesOnRestart, "revoked"),
        (SOLE, Bug::DriftPastTheMargin, "revoked"),
        (SOLE, Bug::SplitNotices, "half a write"),
        (SOLE, Bug::ApplyInParts, "no one state"),
        (SOLE, Bug::AnnounceInParts, "no one state"),
        (SOLE, Bug::AnswerAhead, "no one state"),
        (SOLE, Bug::ConfirmApart, "keeps fetching"),
        (TIERS, Bug::RelayInParts, "no one state"),
        (TIERS, Bug::LoadOutsideTheSnapshot, "no one state"),
        (TIERS, Bug::AcknowledgeWithoutPeers, "revoked"),
        (TIERS, Bug::GrantForEver, "revoked"),
        (TIERS, Bug::TrustLostReports, "revoked"),
        (TIERS, Bug::AdmitAtOnce, "an older value"),
        (TIERS, Bug::RelayAcknowledgesAtOnce, "revoked"),
    ] {
        let caught = (0..5000).position(|seed| {
            World::new(roles, seed, Some(bug)).run().is_err_and(|broken| broken.contains(promise))
        });
        assert!(caught.is_some(), "{bug:?} went unnoticed");
    }
}

#[test]
fn no_decision_is_made_with_a_replaced_set_of_policies() {
    let events = ["activation", "denial for want of a set"];
    play(|seed| World::new(SOLE, seed, None).publishing(), 1500, &events);
    play(|seed| World::new(TIERS, seed, None).publishing(), 600, &events);
}

#[test]
fn the_simulation_catches_each_planted_bug_of_activation() {
    for (roles, bug, promise) in [
        (SOLE, Bug::DecideWhileLoading, "a revoked value"),
        (SOLE, Bug::SlotUnderBlanket, "a revoked value"),
        (SOLE, Bug::ReadSlotOnce, "no one state"),
        (SOLE, Bug::AcknowledgeAtCommit, "a revoked value"),
        (TIERS, Bug::AcknowledgeWithoutPeers, "a revoked value"),
        (TIERS, Bug::RelayAcknowledgesAtOnce, "a revoked value"),
    ] {
        let of_the_slot = format!("{promise}: [({SLOT}, ");
        let caught = (0..5000).position(|seed| {
            World::new(roles, seed, Some(bug))
                .publishing()
                .run()
                .is_err_and(|broken| broken.contains(&of_the_slot))
        });
        assert!(caught.is_some(), "{bug:?} went unnoticed");
    }
}
