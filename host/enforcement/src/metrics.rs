//! The metrics of the proxy, the gateways and sign-in.
#![expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]

use std::sync::LazyLock;

use prometheus::{IntCounter, IntCounterVec, IntGauge, register_int_counter_vec, register_int_gauge};

use crate::gate::refusal::Outcome;
use crate::gate::request::Ingress;

fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    register_int_counter_vec!(name, help, labels).expect("unique")
}

/// The counters by ingress, and then by outcome.
static REQUESTS: LazyLock<[[IntCounter; 8]; 3]> = LazyLock::new(|| {
    let all = counters(
        "attrium_requests_total",
        "Requests that the proxy or a gateway brought.",
        &["way", "outcome"],
    );
    Ingress::NAMES.map(|ingress| Outcome::NAMES.map(|outcome| all.with_label_values(&[ingress, outcome])))
});

static DRY_RUN: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_dry_run", "1 while refusals are only reported.").expect("unique")
});

static STREAMS: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("attrium_streams", "Open streams that are watched.").expect("unique")
});

static CLOSED: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("attrium_streams_closed_total", "Streams that were no longer permitted.", &["outcome"])
});

static UPSTREAM: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("attrium_upstream_failures_total", "Requests that the upstream did not answer.", &["cause"])
});

static FETCHES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("attrium_issuer_fetches_total", "Fetches of issuers' keys and metadata.", &["result"])
});

static SIGN_INS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("attrium_sign_ins_total", "Browsers that came back from an issuer.", &["result"])
});

/// Makes the series exist from the start, so that a rate over their first event is not missed.
pub fn register(dry_run: bool) {
    LazyLock::force(&REQUESTS);
    LazyLock::force(&STREAMS);
    DRY_RUN.set(dry_run.into());
    for (counters, labels) in [
        (&CLOSED, &["denied", "no_route", "unauthenticated", "undecided"][..]),
        (&UPSTREAM, &["error", "timeout"]),
        (&FETCHES, &["ok", "failed"]),
        (&SIGN_INS, &["ok", "failed"]),
    ] {
        for label in labels {
            counters.with_label_values(&[label]);
        }
    }
}

pub fn count_request(ingress: Ingress, outcome: Outcome) {
    if let Some(counter) = REQUESTS.get(ingress.place()).and_then(|outcomes| outcomes.get(outcome as usize)) {
        counter.inc();
    }
}

pub fn count_closed(outcome: Outcome) {
    CLOSED.with_label_values(&[outcome.name()]).inc();
}

pub fn count_upstream_failure(cause: &str) {
    UPSTREAM.with_label_values(&[cause]).inc();
}

pub fn count_fetch(ok: bool) {
    FETCHES.with_label_values(&[if ok { "ok" } else { "failed" }]).inc();
}

pub fn count_sign_in(ok: bool) {
    SIGN_INS.with_label_values(&[if ok { "ok" } else { "failed" }]).inc();
}

/// Counts a stream for as long as it lives.
pub struct OpenStream(());

impl OpenStream {
    pub fn new() -> Self {
        STREAMS.inc();
        Self(())
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        STREAMS.dec();
    }
}
