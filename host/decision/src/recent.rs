//! The latest few decisions, for the console.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use attrium_model::Request;
use attrium_model::clock::{self, Moment};
use serde::Serialize;

use crate::Decision;

const KEPT: usize = 50;
/// How long after a look it counts as watched.
const WATCHED_SECONDS: u64 = 10;

#[derive(Default)]
pub struct Recent {
    watched_until: AtomicU64,
    seen: Mutex<VecDeque<Seen>>,
}

#[derive(Clone, Serialize)]
pub struct Seen {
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
    /// Newest first.
    pub fn look(&self) -> VecDeque<Seen> {
        self.watched_until.store(clock::now().as_secs() + WATCHED_SECONDS, Ordering::Relaxed);
        self.seen.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn is_watched(&self, now: Moment) -> bool {
        now.as_secs() < self.watched_until.load(Ordering::Relaxed)
    }

    pub(crate) fn add(&self, request: &Request, decision: &Decision, took: Duration, reasons: Vec<String>) {
        let one = Seen {
            time: clock::unix_millis(),
            subject: request.subject.key.to_string(),
            action: request.action.name.clone(),
            resource: request.resource.key.to_string(),
            permit: decision.permit,
            fault: decision.fault.as_ref().map(|fault| fault.cause),
            micros: took.as_micros() as u64,
            reasons,
        };
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        seen.truncate(KEPT - 1);
        seen.push_front(one);
    }
}
