//! The latest few decisions, for the console.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use attrium_model::Request;
use attrium_system::clock;
use attrium_system::clock::Moment;
use attrium_system::sync::lock;
use serde::Serialize;

use crate::decision::Decision;

const KEPT: usize = 50;
/// Decisions are kept for this long after someone has looked.
const WATCHED_SECONDS: u64 = 10;

#[derive(Default)]
pub struct Recent {
    watched_until: AtomicU64,
    seen: Mutex<VecDeque<RecentDecision>>,
}

#[derive(Clone, Serialize)]
pub struct RecentDecision {
    time: i64,
    subject: String,
    action: String,
    resource: String,
    permit: bool,
    fault: Option<&'static str>,
    micros: u64,
    reasons: Vec<String>,
}

impl Recent {
    /// The latest decisions, newest first.
    pub fn look(&self) -> VecDeque<RecentDecision> {
        self.watched_until.store(clock::now().as_secs() + WATCHED_SECONDS, Ordering::Relaxed);
        lock(&self.seen).clone()
    }

    pub(crate) fn is_watched(&self, now: Moment) -> bool {
        now.as_secs() < self.watched_until.load(Ordering::Relaxed)
    }

    pub(crate) fn add(&self, request: &Request, decision: &Decision, took: Duration, reasons: Vec<String>) {
        let one = RecentDecision {
            time: clock::unix_millis(),
            subject: request.subject.key.to_string(),
            action: request.action.name.clone(),
            resource: request.resource.key.to_string(),
            permit: decision.permit,
            fault: decision.fault.as_ref().map(|fault| fault.cause.name()),
            micros: took.as_micros() as u64,
            reasons,
        };
        let mut seen = lock(&self.seen);
        seen.truncate(KEPT - 1);
        seen.push_front(one);
    }
}
