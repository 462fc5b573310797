//! Decides with the set that the authority has published, and with no other.
//!
//! Each round reads the live slot through its own view, like any attribute. So the set is under the lease, and is of
//! the same moment as all else that the round reads. Which sets have been loaded affects only whether it can decide.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_model::Moment;
use attrium_model::publication::{Slot, short};
use attrium_model::reserved::POLICY_SLOTS;
use attrium_system::clock;
use serde::Deserialize;
use tokio::sync::Notify;

use crate::fault::{Cause, Fault};
use crate::policies::Policies;
use crate::read::reader::Reader;

/// How often a decision that waits for a set reads the slot again, in case that has moved on.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
pub const NOTHING_PUBLISHED: &str = "no policies have been published at the authority";

/// Each set that has been tried, or why it cannot be loaded, by the SHA-256 of its bundle.
pub type LoadedSets = HashMap<String, Result<Arc<Policies>, String>>;

#[derive(Default)]
pub struct PublishedSets {
    loaded: ArcSwap<LoadedSets>,
    changed: Notify,
}

/// The part of the live slot that a decision needs.
#[derive(Deserialize)]
struct LiveSlot<'a> {
    digest: &'a str,
    bundle: &'a str,
}

pub enum Found {
    Set(Arc<Policies>),
    /// The slot must be fetched first.
    Pending,
    /// The slot names the set with this digest, which has yet to be loaded.
    Loading(String),
}

fn unavailable(cause: impl std::fmt::Display) -> Fault {
    Fault::new(Cause::Unavailable, cause)
}

impl PublishedSets {
    pub fn replace(&self, sets: LoadedSets) {
        self.loaded.store(sets.into());
        self.changed.notify_waiters();
    }

    /// The set that is live at the moment of the reader's round.
    pub fn find(&self, reader: &mut Reader) -> Result<Found, Fault> {
        let Some(json) = reader.read_record(Slot::Live.key(), POLICY_SLOTS.attribute) else {
            return reader.lookup_mut().take_withheld().map_or(Ok(Found::Pending), Err);
        };
        let json = json.ok_or_else(|| unavailable(NOTHING_PUBLISHED))?;
        let LiveSlot { digest, bundle } = serde_json::from_str(&json)
            .map_err(|_| unavailable("the name of the published set cannot be read"))?;
        match self.loaded.load().get(bundle) {
            Some(Ok(policies)) => Ok(Found::Set(policies.clone())),
            Some(Err(cause)) => Err(unavailable(format_args!(
                "this sidecar cannot load the published set {}: {cause}",
                short(digest)
            ))),
            None => Ok(Found::Loading(digest.into())),
        }
    }

    /// Waits a moment for a set that is loading, or fails at the `deadline`.
    pub async fn await_set(&self, digest: &str, deadline: Moment) -> Result<(), Fault> {
        if clock::now() >= deadline {
            return Err(unavailable(format_args!(
                "this sidecar has yet to load the published set {}",
                short(digest)
            )));
        }
        tokio::time::timeout(LOOK_INTERVAL, self.changed.notified()).await.ok();
        Ok(())
    }
}
