//! Tells sidecars of what has been committed, and says when a write may be acknowledged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::{Attributes, Entity, EntityKey, clock};
use attrium_transport::Error;
use axum::http::StatusCode;
use tokio::sync::oneshot;

use crate::holdings::Holdings;
use crate::hub::{Hub, State};
use crate::origins::Origin;
use crate::writer::stopping;

#[derive(Clone)]
pub struct Herald {
    pub hub: Arc<Hub>,
    pub holdings: Arc<Holdings>,
    /// Held from the start of a transaction until the sidecars have been told of it.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

/// A wait for this process's sidecars, and for those of the other replicas.
pub struct Cover {
    own: oneshot::Receiver<()>,
    peers: Option<(oneshot::Receiver<()>, Duration)>,
}

impl Cover {
    pub async fn wait(self) -> Result<(), Error> {
        if let Some((peers, patience)) = self.peers {
            let cause = "the write is stored, but this replica lost the store before it knew that all sidecars had it; send it again";
            let covered = tokio::time::timeout(patience, peers).await.ok().and_then(Result::ok);
            covered.ok_or_else(|| Error::new(StatusCode::SERVICE_UNAVAILABLE, cause))?;
        }
        self.own.await.map_err(|_| stopping())
    }
}

impl Herald {
    /// Tells of one write, even one that was refused or changed nothing.
    pub fn publish(&self, before: &Attributes, after: &Entity) -> Cover {
        if self.holdings.resting_on(&after.key).next().is_some() {
            self.tell(Some(before), after);
            return self.settle();
        }
        self.cover(|state, write| {
            note(state, before, after);
            state.below().handle_write(write, before, after, clock::now());
        })
    }

    /// Tells of one change among many. The predictor is spared our own records.
    pub fn tell(&self, before: Option<&Attributes>, after: &Entity) {
        let before = before.filter(|_| !after.key.type_name().starts_with("__"));
        self.hub.with(|state| {
            before.inspect(|before| note(state, before, after));
            state.below().handle_change(before, after);
            for origin in self.holdings.resting_on(&after.key) {
                state.below().handle_change(None, &origin.blank(after.key.id()));
            }
        });
    }

    /// Its version is taken under the hub's lock, so that no answer with a later one gets in first.
    pub fn forget(&self, origin: &Origin, id: &str) {
        self.hub.with(|state| state.below().handle_change(None, &origin.forget(id)));
    }

    pub fn own(&self, type_name: &str, names: BTreeSet<String>) {
        self.hub.with(|state| state.below().handle_names(type_name, names.iter().map(String::as_str)));
    }

    /// Whether a change to the entity means anything to a sidecar.
    pub fn tracks(&self, key: &EntityKey) -> bool {
        let mut answers = self.holdings.resting_on(key).map(|origin| origin.key(key.id()));
        self.hub.with(|state| state.below().tracks(key) || answers.any(|key| state.below().tracks(&key)))
    }

    /// Ends when every sidecar has heard all that was committed and told so far, or has lost its lease.
    pub fn settle(&self) -> Cover {
        self.cover(|state, write| state.below().handle_barrier(write, clock::now()))
    }

    fn cover(&self, hold: impl FnOnce(&mut State, u64)) -> Cover {
        let own = self.hub.with(|state| {
            let (write, done) = state.expect();
            hold(state, write);
            done
        });
        Cover { own, peers: self.holdings.peers.as_ref().map(|peers| peers.cover()) }
    }
}

fn note(state: &mut State, before: &Attributes, after: &Entity) {
    if state.below().catalog().observes {
        state.usage.write(after.key.type_name(), before, &after.attributes);
    }
}
