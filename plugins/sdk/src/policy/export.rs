//! Joins a [`Policy`] to the host: the imports that it reads through, and the exports that call it.

use serde_json::Value;

use super::bindings::attrium::plugin::{attributes as host, groups as host_groups, lists, requests};
use super::bindings::exports::attrium::plugin::filters;
use super::{
    Attributes, Comparison, Entity, Finding, Grants, GroupSummary, JsonOrList, Policy, Request, Rule, Side,
    Stop, Verdict, bindings, groups,
};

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

    fn json_or_list(&self, entity: &Entity, name: &str) -> Result<Option<JsonOrList>, Stop> {
        match lists::read(entity, name) {
            lists::Answer::Present(text) => Ok(Some(JsonOrList::Json(text))),
            lists::Answer::Long(list) => Ok(Some(JsonOrList::List(list))),
            lists::Answer::Absent => Ok(None),
            lists::Answer::Pending => Err(Stop::Pending),
        }
    }

    fn group_summary(&self, member: &Entity) -> Result<Option<GroupSummary>, Stop> {
        match host_groups::outline(member) {
            host_groups::Answer::Known(summary) => Ok(Some(summary)),
            host_groups::Answer::Pending => Err(Stop::Pending),
            host_groups::Answer::Unknown => Ok(None),
        }
    }

    fn is_in(&self, member: &Entity, group: &Entity) -> Result<bool, Stop> {
        if member == group {
            return Ok(true);
        }
        match host_groups::has(member, group) {
            host::Truth::Yes => Ok(true),
            host::Truth::No => Ok(false),
            host::Truth::Pending => Err(Stop::Pending),
            host::Truth::Unknown => groups::is_in(self, member, group),
        }
    }

    fn groups(&self, member: &Entity) -> Result<Vec<Entity>, Stop> {
        host_groups::all(member).map_or_else(|| groups::walk(self, member, None), Ok)
    }

    fn grants(&self, _: &Request) -> Grants {
        bindings::attrium::plugin::grants::matching()
    }

    fn set_outputs(&self, outputs: &Value) {
        bindings::attrium::plugin::outputs::set(&outputs.to_string());
    }
}

const UNCONFIGURED: &str = "the policy is not configured";

fn message(stop: Stop) -> String {
    match stop {
        Stop::Pending => "an attribute is pending".into(),
        Stop::Error(message) => message,
    }
}

fn same(request: requests::Request) -> Request {
    let requests::Request { subject, action, action_properties, resource, context, time } = request;
    Request { subject, action, action_properties, resource, context, time }
}

pub fn decide(policy: Option<&impl Policy>, request: &Request) -> Result<Verdict, String> {
    policy.ok_or(UNCONFIGURED)?.decide(request, &Host).map_err(message)
}

pub fn residual(
    policy: Option<&impl Policy>,
    request: requests::Request,
    open: Side,
) -> Result<Vec<filters::Rule>, String> {
    let rules = policy.ok_or(UNCONFIGURED)?.residual(&same(request), open, &Host).map_err(message)?;
    let for_host = |Rule { name, denies, filter }| {
        Ok(filters::Rule {
            name,
            denies,
            filter: serde_json::to_string(&filter).map_err(|error| error.to_string())?,
        })
    };
    rules.into_iter().map(for_host).collect()
}

pub fn explain(policy: Option<&impl Policy>, request: requests::Request) -> Vec<Finding> {
    policy.map(|policy| policy.explain(&same(request), &Host)).unwrap_or_default()
}

/// Makes a [`Policy`](crate::policy::Policy) the plugin that this crate exports.
#[macro_export]
macro_rules! export_policy {
    ($policy:ty) => {
        const _: () = {
            // A name that is imported here would hide the same name in `$policy`.
            use $crate::policy::bindings::exports::attrium::plugin as __exports;
            use $crate::policy::{Description, File, Policy, Problem, Request, Verdict, bindings, export as __export};

            ::std::thread_local!(static POLICY: ::std::cell::OnceCell<$policy> = const { ::std::cell::OnceCell::new() });

            struct Exported;

            impl bindings::Guest for Exported {
                fn configure(files: Vec<File>) -> Result<Description, Vec<Problem>> {
                    $crate::logging::log_panics();
                    let policy = <$policy as Policy>::configure(&files)?;
                    Ok(POLICY.with(|slot| slot.get_or_init(|| policy).describe()))
                }

                fn decide(request: Request) -> Result<Verdict, String> {
                    POLICY.with(|slot| __export::decide(slot.get(), &request))
                }
            }

            impl __exports::templates::Guest for Exported {
                fn declare() -> Vec<__exports::templates::Template> {
                    POLICY.with(|slot| slot.get().map(<$policy as Policy>::templates).unwrap_or_default())
                }
            }

            impl __exports::filters::Guest for Exported {
                fn residual(
                    request: __exports::filters::Request,
                    open: __exports::filters::Side,
                ) -> Result<Vec<__exports::filters::Rule>, String> {
                    POLICY.with(|slot| __export::residual(slot.get(), request, open))
                }
            }

            impl __exports::explanations::Guest for Exported {
                fn explain(request: __exports::explanations::Request) -> Vec<__exports::explanations::Finding> {
                    POLICY.with(|slot| __export::explain(slot.get(), request))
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
