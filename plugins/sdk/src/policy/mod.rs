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

mod facts;

use serde::de::DeserializeOwned;
use serde_json::Value;

use bindings::attrium::plugin::attributes as host;
pub use bindings::{Action, Description, Effect, Entity, File, Problem, Request, Span, Verdict};
pub use facts::Facts;
pub use host::Comparison;

#[doc(hidden)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "../../wit",
        world: "policy",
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
}

/// Why a decision ended without a verdict. Pass it up with `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stop {
    /// An attribute is not here. The host fetches it and asks again, or denies if it is withheld.
    Pending,
    /// The policy cannot decide. The request is denied, and the caller sees this message.
    Error(String),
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

struct Host;

impl Attributes for Host {
    fn json(&self, entity: &Entity, name: &str) -> Result<Option<String>, Stop> {
        match host::read(entity, name) {
            host::Answer::Present(text) => Ok(Some(text)),
            host::Answer::Absent => Ok(None),
            host::Answer::Pending => Err(Stop::Pending),
        }
    }

    fn holds(
        &self,
        entity: &Entity,
        name: &str,
        is: Comparison,
        operand: &Value,
    ) -> Result<Option<bool>, Stop> {
        match host::holds(entity, name, is, &operand.to_string()) {
            host::Truth::Yes => Ok(Some(true)),
            host::Truth::No => Ok(Some(false)),
            host::Truth::Unknown => Ok(None),
            host::Truth::Pending => Err(Stop::Pending),
        }
    }
}

#[doc(hidden)]
pub fn decide_for_host(policy: Option<&impl Policy>, request: &Request) -> Result<Verdict, String> {
    policy.ok_or("the policy is not configured")?.decide(request, &Host).map_err(|stop| match stop {
        Stop::Pending => "an attribute is pending".into(),
        Stop::Error(message) => message,
    })
}

/// Makes a [`Policy`](crate::policy::Policy) the plugin that this crate exports.
#[macro_export]
macro_rules! export_policy {
    ($policy:ty) => {
        const _: () = {
            use $crate::policy::{Description, File, Policy, Problem, Request, Verdict, bindings};

            ::std::thread_local!(static POLICY: ::std::cell::OnceCell<$policy> = const { ::std::cell::OnceCell::new() });

            struct Exported;

            impl bindings::Guest for Exported {
                fn configure(files: Vec<File>) -> Result<Description, Vec<Problem>> {
                    let policy = <$policy as Policy>::configure(&files)?;
                    Ok(POLICY.with(|slot| slot.get_or_init(|| policy).describe()))
                }

                fn decide(request: Request) -> Result<Verdict, String> {
                    POLICY.with(|slot| $crate::policy::decide_for_host(slot.get(), &request))
                }
            }

            // Natively nothing is exported, and the policy would count as dead code.
            #[cfg(not(target_family = "wasm"))]
            const _: fn(Request) -> Result<Verdict, String> = <Exported as bindings::Guest>::decide;

            #[cfg(target_family = "wasm")]
            bindings::export!(Exported with_types_in bindings);
        };
    };
}
