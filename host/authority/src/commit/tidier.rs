//! The task that tidies the store in short turns, after long writes and as receipts expire.

use std::time::Duration;

use attrium_store::Tidying;
use attrium_system::clock;
use attrium_transport::Error;

use super::pipeline::Pipeline;
use crate::errors::store_failed;

/// How often it looks for what another replica, or an earlier process, has left.
const INTERVAL: Duration = Duration::from_secs(5);

pub async fn run(pipeline: Pipeline) {
    loop {
        // A failure has been logged, and the next look tries again.
        tidy(&pipeline).await.ok();
        tokio::time::timeout(INTERVAL, pipeline.untidy.notified()).await.ok();
    }
}

async fn tidy(pipeline: &Pipeline) -> Result<(), Error> {
    let mut tidying = Tidying::default();
    let now = clock::unix_millis();
    while pipeline.store().is_untidy(now).await.unwrap_or(false) {
        let mut commit = pipeline.begin_unlogged().await?;
        commit.transaction().tidy(&mut tidying, now).await.map_err(store_failed)?;
        commit.publish().await?;
    }
    Ok(())
}
