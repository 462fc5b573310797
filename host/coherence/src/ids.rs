//! The handles by which a driver and a state machine refer to the same thing.

use std::fmt;

/// One connection of one sidecar. A sidecar that reconnects gets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub u64);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A write, or any other wait for sidecars. The driver chooses it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriteId(pub u64);

impl WriteId {
    /// Steps this counter forward, and returns the new id.
    pub fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}
