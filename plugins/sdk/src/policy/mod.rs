//! Policies: plugins that decide requests.
//!
//! ```
//! use attrium_sdk::json;
//! use attrium_sdk::policy::*;
//!
//! struct AdminsOnly;
//!
//! impl Policy for AdminsOnly {
//!     fn configure(_: &[File]) -> Result<Self, Vec<Problem>> {
//!         Ok(Self)
//!     }
//!
//!     fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
//!         let admin = attributes.get(&request.subject, "admin")?.unwrap_or(false);
//!         Ok(if admin { Verdict::permit("is an admin") } else { Verdict::abstain() })
//!     }
//! }
//!
//! attrium_sdk::export_policy!(AdminsOnly);
//!
//! # fn main() {
//! let ann = Entity::new("user", "ann");
//! let facts = Facts::default().with(&ann, json!({"admin": true}));
//! let request = Request::new(ann, "read", Entity::new("doc", "1"));
//! assert_eq!(AdminsOnly.decide(&request, &facts).unwrap().effect, Effect::Permit);
//! # }
//! ```

#[doc(hidden)]
pub mod export;
mod facts;
mod filter;
mod groups;

use serde::de::DeserializeOwned;
use serde_json::Value;

pub use bindings::attrium::plugin::attributes::Comparison;
pub use bindings::attrium::plugin::grants::{Found as Grants, Grant};
pub use bindings::attrium::plugin::groups::{Link, Summary as GroupSummary};
pub use bindings::attrium::plugin::lists::{Items, LongList};
pub use bindings::exports::attrium::plugin::explanations::Finding;
pub use bindings::exports::attrium::plugin::filters::Side;
pub use bindings::exports::attrium::plugin::templates::Template;
pub use bindings::{Action, Description, Effect, Entity, File, Problem, Request, Span, Verdict};
pub use facts::Facts;
pub use filter::{AllowedParents, Constant, Filter, Kind, Path, Reach, Rule};

#[doc(hidden)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "../../wit",
        world: "extended-policy",
        pub_export_macro: true,
        additional_derives: [PartialEq, Eq, Hash],
    });
}

/// A policy. Export it with [`export_policy!`](crate::export_policy).
pub trait Policy: Sized + 'static {
    /// Builds the policy from its files: for `policies/NAME.wasm`, that is `NAME.json` if it exists.
    fn configure(files: &[File]) -> Result<Self, Vec<Problem>>;

    /// Names the actions that an action search should try, and what each of them reads.
    fn describe(&self) -> Description {
        Description { actions: Vec::new(), warnings: Vec::new() }
    }

    /// Decides one request. It may be called more than once for it, so it should only compute.
    fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop>;

    /// The templates that grants can link. `decide` finds their grants with [`Attributes::grants`].
    fn templates(&self) -> Vec<Template> {
        Vec::new()
    }

    /// For which entities on the `open` side `decide` permits the request, and for which it denies it or fails.
    /// Without this, a search decides every entity of the type, and a plan is refused.
    fn residual(
        &self,
        request: &Request,
        open: Side,
        attributes: &impl Attributes,
    ) -> Result<Vec<Rule>, Stop> {
        let _ = (request, open, attributes);
        let unknown = || Filter::Unknown("the plugin gives no condition".into());
        Ok(vec![Rule::permit("", unknown()), Rule::deny("", unknown())])
    }

    /// The rules that decided a request, or else those that came closest to permitting it.
    fn explain(&self, request: &Request, attributes: &impl Attributes) -> Vec<Finding> {
        let _ = (request, attributes);
        Vec::new()
    }
}

/// Why a decision ended without a verdict. Pass it up with `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stop {
    /// An attribute is not here. The host fetches it and asks again, or denies if it is withheld.
    Pending,
    /// The policy cannot decide. The request is denied, and the caller sees this message.
    Error(String),
}

/// An attribute's value, from [`Attributes::json_or_list`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JsonOrList {
    Json(String),
    /// A list that [`Attributes::holds`] can search with [`Comparison::Contains`], at a cost that hardly grows with it.
    List(LongList),
}

/// Where a policy reads attributes: the host, or [`Facts`] in a test.
pub trait Attributes {
    /// An attribute as JSON text, or `None` if it is absent.
    fn json(&self, entity: &Entity, name: &str) -> Result<Option<String>, Stop>;

    /// Whether a condition holds, or `None` if the attribute is absent or cannot be compared.
    fn holds(
        &self,
        entity: &Entity,
        name: &str,
        is: Comparison,
        operand: &Value,
    ) -> Result<Option<bool>, Stop>;

    /// As [`Self::json`], but a long list may be described, and not handed over.
    fn json_or_list(&self, entity: &Entity, name: &str) -> Result<Option<JsonOrList>, Stop> {
        Ok(self.json(entity, name)?.map(JsonOrList::Json))
    }

    /// What the groups of `member` are like, if [`Self::is_in`] and [`Self::groups`] know them all already.
    fn group_summary(&self, member: &Entity) -> Result<Option<GroupSummary>, Stop> {
        let _ = member;
        Ok(None)
    }

    /// The grants that link the subject of the request that is being decided, or a group that it is in, with its
    /// resource or a group that that is in. A type that does not implement this gives them as unknown.
    fn grants(&self, request: &Request) -> Grants {
        let _ = request;
        Grants { grants: Vec::new(), complete: false }
    }

    /// Gives this call's verdict a JSON object of up to 64 KiB, in place of any that was set before. A caller of the
    /// AuthZEN API finds it in `context.outputs`. Any other value fails the decision.
    ///
    /// A type that does not implement this drops the outputs, so one that wraps another must pass them on.
    fn set_outputs(&self, outputs: &Value) {
        let _ = outputs;
    }

    /// Whether `member` is `group`, or is in it through `parents` at any depth. It is never false while a group's
    /// parents are pending.
    fn is_in(&self, member: &Entity, group: &Entity) -> Result<bool, Stop> {
        groups::is_in(self, member, group)
    }

    /// Every other entity that `member` is in through `parents`, nearest first.
    fn groups(&self, member: &Entity) -> Result<Vec<Entity>, Stop> {
        groups::walk(self, member, None)
    }

    /// An attribute as a `T`, or `None` if it is absent. A value of another type is an error.
    fn get<T: DeserializeOwned>(&self, entity: &Entity, name: &str) -> Result<Option<T>, Stop> {
        // The message is our own, since serde's would quote the value.
        let mistyped =
            |_| Stop::Error(format!("`{name}` of {entity} is not of the type that the policy reads"));
        self.json(entity, name)?.map(|text| serde_json::from_str(&text).map_err(mistyped)).transpose()
    }
}

impl Entity {
    pub fn new(type_: impl Into<String>, id: impl Into<String>) -> Self {
        Self { type_: type_.into(), id: id.into() }
    }
}

impl std::fmt::Display for Entity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}::{:?}", self.type_, self.id)
    }
}

impl Request {
    /// A request with no context, at time zero, for tests.
    pub fn new(subject: Entity, action: impl Into<String>, resource: Entity) -> Self {
        Self { subject, action: action.into(), action_properties: None, resource, context: None, time: 0 }
    }
}

impl Verdict {
    pub fn permit(reason: impl Into<String>) -> Self {
        Self { effect: Effect::Permit, reasons: vec![reason.into()], conclusive: false }
    }

    /// Denies the request, whatever other policies say.
    pub fn deny(reason: impl Into<String>) -> Self {
        Self { effect: Effect::Deny, reasons: vec![reason.into()], conclusive: false }
    }

    /// Leaves the request to other policies. If none permits it, it is denied.
    pub fn abstain() -> Self {
        Self { effect: Effect::Abstain, reasons: Vec::new(), conclusive: false }
    }

    /// Marks the verdict as one that no value of a pending attribute could change. If a value that the policy
    /// read is withheld, only such a verdict counts.
    #[must_use]
    pub fn conclusive(self) -> Self {
        Self { conclusive: true, ..self }
    }
}

impl Action {
    /// An action, with the attributes of the subject and of the resource that deciding it may read.
    pub fn new(name: &str, subject: &[&str], resource: &[&str]) -> Self {
        let owned = |names: &[&str]| names.iter().map(|&name| name.into()).collect();
        Self { name: name.into(), subject_attributes: owned(subject), resource_attributes: owned(resource) }
    }
}

impl Problem {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None, span: None }
    }
}
