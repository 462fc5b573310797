//! How a sidecar in the simulation finds the published set that a round decides with.

use std::collections::VecDeque;

use attrium_coherence::View;
use attrium_coherence::sidecar::{Local, Read, Unbounded};
use attrium_model::reserved::POLICY_SLOTS;
use fastrand::Rng;

use crate::oracle::{SLOT, key};
use crate::world::Bug;

/// How many sets a sidecar keeps loaded.
const KEPT: usize = 3;

pub struct PublishedSets {
    /// The latest is last.
    loaded: VecDeque<Box<str>>,
    bug: Option<Bug>,
}

pub enum Found {
    /// `None` if nothing has been published.
    Set(Option<Box<str>>),
    Pending,
    NotLoaded,
}

impl PublishedSets {
    pub fn new(bug: Option<Bug>) -> Self {
        Self { loaded: VecDeque::new(), bug }
    }

    /// Reads the slot through the round's view. `earlier` is the set of the decision's previous round.
    pub fn find(
        &mut self,
        view: &mut View,
        local: &Local<Unbounded>,
        earlier: Option<Box<str>>,
        random: &mut Rng,
    ) -> Found {
        if self.bug == Some(Bug::ReadSlotOnce) && earlier.is_some() {
            return Found::Set(earlier);
        }
        let Read::Found(found) = view.read(local, &key(SLOT), POLICY_SLOTS.attribute) else {
            return Found::Pending;
        };
        let Some(live) = found.attribute.map(|attribute| attribute.json.clone()) else {
            return Found::Set(None);
        };
        // Loading takes time, so a sidecar often has a set only after that has been activated.
        if !self.loaded.contains(&live) && random.bool() {
            self.loaded.push_back(live.clone());
            self.loaded.drain(..self.loaded.len().saturating_sub(KEPT));
        }
        match self.loaded.back() {
            _ if self.loaded.contains(&live) => Found::Set(Some(live)),
            Some(latest) if self.bug == Some(Bug::DecideWhileLoading) => Found::Set(Some(latest.clone())),
            _ => Found::NotLoaded,
        }
    }
}
