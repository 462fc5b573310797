//! The gate that is in force. Each request keeps to one gate, and changed settings make another.

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::extract::FromRef;

use super::checks::Gate;

/// Clones share the gate.
#[derive(Clone)]
pub struct LiveGate(Arc<ArcSwap<Gate>>);

impl LiveGate {
    pub fn new(gate: Arc<Gate>) -> Self {
        gate.take_over();
        Self(ArcSwap::new(gate).into())
    }

    pub fn current(&self) -> Arc<Gate> {
        self.0.load_full()
    }

    /// Puts another gate in force, and has that check every open stream again.
    pub fn replace(&self, gate: Arc<Gate>) {
        gate.take_over();
        self.0.swap(gate).retire();
    }
}

impl FromRef<LiveGate> for Arc<Gate> {
    fn from_ref(live: &LiveGate) -> Self {
        live.current()
    }
}
