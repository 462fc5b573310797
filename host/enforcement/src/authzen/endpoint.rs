//! The kinds of question that a sidecar answers: those of AuthZEN, and plans.

use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Evaluation,
    Evaluations,
    Search(SearchTarget),
    Plan,
}

/// What a search looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SearchTarget {
    Subject,
    Resource,
    Action,
}

impl SearchTarget {
    pub(super) fn name(self) -> &'static str {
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
            ("/subject/id", SearchTarget::Subject),
            ("/resource/id", SearchTarget::Resource),
            ("/action", SearchTarget::Action),
        ];
        targets.into_iter().find(|(pointer, _)| lacks(pointer)).map(|(_, target)| Self::Search(target))
    }
}
