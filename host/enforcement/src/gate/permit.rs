//! A permit, and how it is kept true while a stream is open.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use attrium_decision::Decider;
use attrium_model::Request;
use axum::http::{HeaderName, HeaderValue};
use tokio::time::{Instant, sleep_until, timeout};

use super::refusal::Refusal;
use crate::identity::issuers::{Identity, Proof};
use crate::metrics;
use crate::sign_in::sessions::SignIn;

/// The least time between two decisions on one stream.
const PACE: Duration = Duration::from_millis(10);

/// Permission to forward a request. Only the gate makes one, and nothing is forwarded without one.
pub struct Permit {
    /// The headers to add for the upstream.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub basis: Basis,
}

/// What a permit rests on, so that it can be decided again.
#[derive(Clone)]
pub struct Basis(Option<Arc<Decided>>);

struct Decided {
    asked: Asked,
    decider: Arc<Decider>,
    sign_in: Option<Arc<SignIn>>,
}

pub(super) struct Asked {
    pub identity: Arc<Identity>,
    pub request: Request,
}

/// Fails if an identity has expired, has lost its key, or has signed out.
pub(super) fn check_identity(identity: &Identity, sign_in: Option<&SignIn>) -> Result<(), Refusal> {
    match (&identity.proof, sign_in) {
        (Proof::Session(id), Some(sign_in)) if sign_in.has_ended(id) => {
            Err(Refusal::anonymous("the session is signed out"))
        }
        _ => identity.check(),
    }
}

impl Basis {
    /// The basis of a permit that no policy gave: one for a public route, or in a dry run.
    pub(super) const NONE: Self = Self(None);

    pub(super) fn decided(asked: Asked, decider: Arc<Decider>, sign_in: Option<Arc<SignIn>>) -> Self {
        Self(Some(Arc::new(Decided { asked, decider, sign_in })))
    }

    /// What the log has the request's decisions under.
    pub fn request_id(&self) -> Option<&Arc<str>> {
        self.0.as_ref()?.asked.request.id.as_ref()
    }

    /// Does `work` for as long as the request stays permitted, and drops it when it no longer is.
    ///
    /// Work that ends within `grace` is no stream, and costs nothing. After that, the work is paused from the moment
    /// that its decision may be out of date until there is a new decision.
    pub async fn during<T>(&self, grace: Duration, work: impl Future<Output = T>) -> Result<T, Refusal> {
        let Some(decided) = &self.0 else { return Ok(work.await) };
        let Decided { asked: Asked { identity, request }, decider, sign_in } = &**decided;
        let mut work = pin!(work);
        if !grace.is_zero()
            && let Ok(done) = timeout(grace, work.as_mut()).await
        {
            return Ok(done);
        }

        let _open = metrics::OpenStream::new();
        let refusal = loop {
            let next = Instant::now() + PACE;
            // The watch begins before the identity is checked, so that no sign-out falls between the two.
            let watch = decider.watch(&identity.subject, identity.expires);
            let decided = async {
                check_identity(identity, sign_in.as_deref())?;
                Refusal::check(&decider.decide_watched(request, &watch).await)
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
