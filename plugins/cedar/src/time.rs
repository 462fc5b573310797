//! Gives rules the decision's time, and lets `datetime` take any time of RFC 3339.

use attrium_cedar_source::NamedPolicy;
use cedar_policy_core::ast::{Expr, ExprKind, ExtensionFunction, Literal, PartialValue, Value, ValueKind};
use cedar_policy_core::evaluator::EvaluationError;
use cedar_policy_core::extensions::Extensions;
use cedar_policy_core::validator::ValidatorSchema;
use cedar_policy_core::validator::types::Type;
use chrono::{DateTime, FixedOffset, Timelike};
use serde_json::{Value as Json, json};

/// The member of the context that holds the decision's time. What a caller sends under this name is replaced.
pub const NOW: &str = "__now";

/// Whether any rule reads [`NOW`], or the schema declares it.
pub fn is_used(policies: &[NamedPolicy], schema: Option<&ValidatorSchema>) -> bool {
    let reads = |expr: &Expr| match expr.expr_kind() {
        ExprKind::GetAttr { attr, .. } | ExprKind::HasAttr { attr, .. } => attr == NOW,
        ExprKind::ExtHasAttr { attrs, .. } => attrs.first() == NOW,
        _ => false,
    };
    let conditions = policies.iter().filter_map(|named| named.policy.non_scope_constraints());
    let mut contexts =
        schema.into_iter().flat_map(ValidatorSchema::action_ids).filter_map(|action| action.context_type());
    conditions.flat_map(Expr::subexpressions).any(reads)
        || contexts
            .any(|context| matches!(context, Type::Record { attrs, .. } if attrs.get_attr(NOW).is_some()))
}

/// A time in milliseconds since 1970, as a context has it.
pub fn to_json(millis: i64) -> Json {
    let time = DateTime::from_timestamp_millis(millis).map(|time| in_cedar_s_spelling(time.fixed_offset()));
    json!({"__extn": {"fn": "datetime", "arg": time}})
}

/// The milliseconds since 1970 of a value that is a `datetime`.
pub fn millis_of(value: &Value) -> Option<i64> {
    let call = |name: &str, arguments: &[Value]| match Extensions::all_available()
        .func(&name.parse().ok()?)
        .ok()?
        .call(arguments)
        .ok()?
    {
        PartialValue::Value(value) => Some(value),
        PartialValue::Residual(_) => None,
    };
    let ValueKind::ExtensionValue(_) = value.value_kind() else { return None };
    let since = call("durationSince", &[value.clone(), call("datetime", &["1970-01-01".into()])?])?;
    match call("toMilliseconds", &[since])?.value_kind() {
        ValueKind::Lit(Literal::Long(millis)) => Some(*millis),
        _ => None,
    }
}

/// Calls an extension function. If it is `datetime` and refuses its argument, it is asked again in Cedar's spelling.
pub fn call(function: &ExtensionFunction, arguments: &[Value]) -> Result<PartialValue, Box<EvaluationError>> {
    let refusal = match function.call(arguments) {
        Ok(value) => return Ok(value),
        Err(refusal) => refusal,
    };
    match arguments {
        [Value { value: ValueKind::Lit(Literal::String(text)), .. }]
            if function.name().basename_as_ref().as_ref() == "datetime" =>
        {
            let time = DateTime::parse_from_rfc3339(text).map_err(|_| refusal)?;
            Ok(function.call(&[in_cedar_s_spelling(time).into()])?)
        }
        _ => Err(refusal.into()),
    }
}

/// Cedar takes no colon in the offset, and exactly three decimals.
fn in_cedar_s_spelling(time: DateTime<FixedOffset>) -> String {
    // A leap second has more than 999 milliseconds, and counts as the last of its minute.
    let millis = time.timestamp_subsec_millis().min(999);
    let clock = format!("{:02}:{:02}:{:02}.{millis:03}", time.hour(), time.minute(), time.second());
    let offset = time.offset().to_string().replace(':', "");
    format!("{}T{clock}{offset}", time.date_naive())
}
