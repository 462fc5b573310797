//! The OpenID AuthZEN Authorization API 1.0.

mod batch;
mod paging;
mod reply;
mod routes;
mod search;

use std::sync::Arc;

use attrium_decision::{Decider, Detail};
use attrium_model::Parts;
use attrium_model::json::Object;
use attrium_transport::Error;
use serde_json::Value;

pub use reply::Reply;
pub use routes::{Settings, routes};

/// What can be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Evaluation,
    Evaluations,
    Search(Target),
}

/// What a search looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Subject,
    Resource,
    Action,
}

impl Target {
    fn name(self) -> &'static str {
        match self {
            Self::Subject => "subject",
            Self::Resource => "resource",
            Self::Action => "action",
        }
    }
}

impl Endpoint {
    /// The search that a request asks for by what it leaves out.
    pub fn search_for(request: &Value) -> Option<Self> {
        let lacks = |pointer| request.pointer(pointer).is_none_or(Value::is_null);
        let targets = [
            ("/subject/id", Target::Subject),
            ("/resource/id", Target::Resource),
            ("/action", Target::Action),
        ];
        targets.into_iter().find(|(pointer, _)| lacks(pointer)).map(|(_, target)| Self::Search(target))
    }
}

/// Answers one request body, all of it from one set of policies.
pub async fn answer(
    decider: &Arc<Decider>,
    endpoint: Endpoint,
    body: Value,
    id: Option<Arc<str>>,
    detail: Detail,
) -> Result<Reply, Error> {
    let _place = decider.admission.enter()?;
    let (policies, mut body) = (decider.policies(), Object::new(body, "")?);
    // The rarer ones are boxed, so that a single evaluation does not carry their state.
    match endpoint {
        Endpoint::Evaluation => {
            let request = Parts::take(&mut body)?.complete(id)?;
            Ok(Reply::Decision(decider.decide(&policies, &request, detail).await))
        }
        Endpoint::Evaluations => Box::pin(batch::answer(decider, &policies, body, id, detail)).await,
        Endpoint::Search(target) => Box::pin(search::answer(decider, &policies, target, body, id)).await,
    }
}
