//! Logs the changes that a long write had staged, once it is committed.

use std::sync::Arc;

use attrium_authority::errors::stopping;
use attrium_authority::{Changed, LongWrite, Provenance};
use attrium_model::{Attributes, Invalid};
use attrium_store::{Effect, Scratch, ScratchRow, Stored};
use attrium_transport::Error;

use crate::pages::Pages;

/// `changes` has a row for each changed entity, and `version` is the one that they took.
pub async fn log_staged(
    long_write: LongWrite,
    provenance: Provenance,
    changes: &mut Scratch,
    version: u64,
) -> Result<(), Error> {
    let shared = Arc::new((long_write, provenance));
    let mut pages = Pages::of(changes);
    while let Some(page) = pages.next().await? {
        let shared = shared.clone();
        let log = move || {
            let (long_write, provenance) = &*shared;
            page.iter().try_for_each(|row| changed(row, version).map(|one| long_write.log(provenance, &one)))
        };
        tokio::task::spawn_blocking(log).await.map_err(|_| stopping())??;
    }
    Ok(())
}

fn changed(row: &ScratchRow, version: u64) -> Result<Changed, Invalid> {
    let attributes = Some(Attributes::from_json(&row.properties)?);
    let (before, after) = if row.effect == Effect::Removed { (attributes, None) } else { (None, attributes) };
    Ok(Changed { before, after: Stored::of(row.key.clone(), version, after) })
}
