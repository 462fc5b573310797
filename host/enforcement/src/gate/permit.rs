//! Leave to pass, and how it is kept true while a stream is open.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::Request;
use axum::http::{HeaderName, HeaderValue};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Gate, Refusal};
use crate::identity::Identity;
use crate::metrics;

/// The least time between two decisions on one stream.
const PACE: Duration = Duration::from_millis(10);

/// Only the gate makes one, and nothing is forwarded without one.
pub struct Permit {
    /// What to tell the upstream.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub basis: Basis,
}

/// What a permit rests on. That of a public route, or of a dry run, rests on nothing.
#[derive(Clone)]
pub struct Basis(pub(super) Option<(Arc<Gate>, Arc<Asked>)>);

pub(super) struct Asked {
    pub identity: Arc<Identity>,
    pub request: Request,
}

impl Basis {
    /// Does `work` for as long as the request stays permitted, or else drops it.
    ///
    /// Work that ends within `grace` is no stream, and costs nothing. After that, it stands still
    /// from the moment that its decision may be out of date until there is a new one.
    pub async fn during<T>(&self, grace: Duration, work: impl Future<Output = T>) -> Result<T, Refusal> {
        let Some((gate, asked)) = &self.0 else { return Ok(work.await) };
        let (Asked { identity, request }, mut work) = (&**asked, pin!(work));
        if !grace.is_zero()
            && let Ok(done) = timeout(grace, work.as_mut()).await
        {
            return Ok(done);
        }

        let _open = metrics::OpenStream::new();
        let refusal = loop {
            let next = Instant::now() + PACE;
            // Watched before the identity is checked, so that no sign-out falls between the two.
            let watch = gate.decider.watch(&identity.subject, identity.expires);
            let decided = async {
                gate.still_knows(identity)?;
                Refusal::of(&gate.decider.decide_watched(request, &watch).await)
            };
            if let Err(refusal) = Box::pin(decided).await {
                break refusal;
            }
            if let Some(done) = watch.during(work.as_mut()).await {
                return Ok(done);
            }
            sleep_until(next).await;
        };
        metrics::count_closed(refusal.outcome);
        tracing::info!(subject = %identity.subject, resource = %request.resource.key, "closed a stream: {}", refusal.message);
        Err(refusal)
    }
}
