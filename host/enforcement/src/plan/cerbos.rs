//! Writes a filter on columns in the form of Cerbos's PlanResources, which its adapters turn into queries.

use attrium_model::filter::{Constant, Filter, Kind};
use serde_json::{Value, json};

use super::columns::ID;

pub fn filter(filter: &Filter) -> Value {
    // This form has no test of a value's kind, so a value is taken to be of the kind that its rule expects.
    let mut without_kinds = |test| match test {
        Filter::Is { kind: Kind::Fraction, .. } => false.into(),
        Filter::Is { path, .. } => Filter::Has { path },
        other => other,
    };
    let filter = filter.clone().map_tests(&mut without_kinds).simplified();
    match filter.constant() {
        Some(true) => json!({"kind": "KIND_ALWAYS_ALLOWED"}),
        Some(false) => json!({"kind": "KIND_ALWAYS_DENIED"}),
        None => json!({"kind": "KIND_CONDITIONAL", "condition": operand(&filter, &[])}),
    }
}

fn expression(operator: &str, operands: impl IntoIterator<Item = Value>) -> Value {
    let expression =
        Value::from_iter([("operator", operator.into()), ("operands", Value::from_iter(operands))]);
    Value::from_iter([("expression", expression)])
}

fn literal(value: impl Into<Value>) -> Value {
    Value::from_iter([("value", value.into())])
}

/// `beside` are the other parts of the `All` that the filter is in.
fn operand(filter: &Filter, beside: &[Filter]) -> Value {
    let key = |test: &Filter| test.path().map(|path| path.join(".")).unwrap_or_default();
    let variable = |test: &Filter| match key(test) {
        key if key == ID => json!({"variable": "request.resource.id"}),
        key => json!({"variable": format!("request.resource.attr.{key}")}),
    };
    let is_null = |test: &Filter| expression("eq", [variable(test), literal(Value::Null)]);
    let list = |values: &[Constant]| literal(json!(values));
    match filter {
        Filter::All(parts) => expression("and", parts.iter().map(|part| operand(part, parts))),
        Filter::Any(parts) => expression("or", parts.iter().map(|part| operand(part, &[]))),
        Filter::Not(test) if matches!(**test, Filter::Has { .. }) => is_null(test),
        Filter::Not(test) => {
            let negation = expression("not", [operand(test, &[])]);
            // A database finds the negation of a test of NULL unknown, where it is true.
            let is_list = matches!(**test, Filter::Contains { .. } | Filter::ContainsOnly { .. });
            if is_list || key(test) == ID || is_present(test, beside) {
                negation
            } else {
                expression("or", [is_null(test), negation])
            }
        }
        Filter::Has { .. } => expression("ne", [variable(filter), literal(Value::Null)]),
        Filter::Equals { values, .. } => match &values[..] {
            [only] => expression("eq", [variable(filter), constant(only)]),
            _ => expression("in", [variable(filter), list(values)]),
        },
        Filter::Contains { values, .. } => expression("hasIntersection", [variable(filter), list(values)]),
        Filter::ContainsOnly { values, .. } if values.is_empty() => {
            expression("eq", [expression("size", [variable(filter)]), literal(0)])
        }
        Filter::ContainsOnly { values, .. } => {
            let item = json!({"variable": "item"});
            let test = expression("lambda", [expression("in", [item.clone(), list(values)]), item]);
            expression("all", [variable(filter), test])
        }
        Filter::Less { value, .. } | Filter::AtLeast { value, .. } => {
            let operator = if matches!(filter, Filter::Less { .. }) { "lt" } else { "ge" };
            let is_time = value.kind() == Kind::Time;
            let column = if is_time { expression("timestamp", [variable(filter)]) } else { variable(filter) };
            expression(operator, [column, constant(value)])
        }
        Filter::Like { parts, .. } => {
            let (operator, text) = match Vec::from_iter(parts.iter().map(String::as_str))[..] {
                [start, ""] => ("startsWith", start.into()),
                ["", end] => ("endsWith", end.into()),
                ["", middle, ""] => ("contains", middle.into()),
                _ => ("matches", regular_expression(parts)),
            };
            expression(operator, [variable(filter), literal(text)])
        }
        // Binding leaves no other tests.
        _ => literal(false),
    }
}

/// Whether the parts beside a test say that its column is not NULL.
pub fn is_present(test: &Filter, beside: &[Filter]) -> bool {
    beside
        .iter()
        .any(|other| matches!(other, Filter::Has { .. } | Filter::Is { .. }) && other.path() == test.path())
}

fn constant(value: &Constant) -> Value {
    match value {
        Constant::Time { time } => expression("timestamp", [literal(clamped(*time).to_string())]),
        other => literal(json!(other)),
    }
}

/// A time within the years 1 to 9999, which every database can hold.
pub fn clamped(millis: i64) -> jiff::Timestamp {
    const YEAR_ONE: i64 = -62_135_596_800_000;
    jiff::Timestamp::from_millisecond(millis.max(YEAR_ONE)).unwrap_or(jiff::Timestamp::MAX)
}

fn regular_expression(parts: &[String]) -> String {
    let escaped = |part: &String| {
        let is_special = |character: &char| r"\.+*?()|[]{}^$".contains(*character);
        String::from_iter(
            part.chars()
                .flat_map(|character| [Some('\\').filter(|_| is_special(&character)), Some(character)])
                .flatten(),
        )
    };
    format!("(?s)^{}$", Vec::from_iter(parts.iter().map(escaped)).join(".*"))
}
