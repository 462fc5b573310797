//! Makes a filter on attributes into one on columns. In the result each path is one column's key, and each entity is
//! the id that its column holds. A test that the column's description settles is replaced by its outcome.

use attrium_model::PARENTS;
use attrium_model::filter::{Constant, Filter, Kind, Reference};
use attrium_model::json::quoted;

use super::columns::{Column, ColumnKind, Columns, ID};

pub fn bind(filter: Filter, columns: &Columns) -> Filter {
    filter.map_tests(&mut |test| bind_test(test, columns)).simplified()
}

fn bind_test(test: Filter, columns: &Columns) -> Filter {
    let Some(path) = test.path() else { return test };
    let attribute = path.join(".");
    // A reference's `id` is in the reference's own column, and the row's is in the column of the row itself.
    let owner = if attribute == ID { Some(ID) } else { attribute.strip_suffix(".id") };
    let ids = owner.filter(|owner| *owner == ID || columns.of_attribute(&attribute).is_none());
    let ids = ids.and_then(|owner| columns.of_attribute(owner)).filter(|all| all.iter().all(is_reference));
    if let Some(all) = ids {
        return Filter::Any(all.iter().map(|column| on_id(&test, column)).collect());
    }
    let Some(all) = columns.of_attribute(if path.is_empty() { ID } else { &attribute }) else {
        if columns.is_for_sql {
            return Filter::Unknown(format!(
                "the rules read {}, which `sql.columns` lacks",
                quoted(&attribute)
            ));
        }
        return undescribed(test, attribute);
    };
    let each = all.iter().map(|column| match &column.list {
        None if attribute != PARENTS => on_value(&test, column),
        _ => on_list(&test, column),
    });
    if matches!(test, Filter::ContainsOnly { .. }) {
        Filter::All(each.collect())
    } else {
        Filter::Any(each.collect())
    }
}

fn is_reference(column: &Column) -> bool {
    column.entity_type.is_some() && column.list.is_none()
}

fn has(column: &Column) -> Filter {
    if column.key == ID { true.into() } else { Filter::Has { path: vec![column.key.clone()] } }
}

fn needs(column: &Column, what: &str, advice: &str) -> Filter {
    Filter::Unknown(format!("a rule uses {} as {what}; {advice}", quoted(&column.key)))
}

fn needs_type(column: &Column) -> Filter {
    needs(column, "an entity", "give its column a `type`")
}

/// Makes a test of those of some values that a column can hold, as it holds them.
fn with_values(
    column: &Column,
    values: &[Constant],
    test: impl Fn(Vec<String>, Vec<Constant>) -> Filter,
) -> Filter {
    let held = |value: &Constant| match (value, &column.entity_type, column.kind) {
        (Constant::Entity(entity), Some(own), _) if entity.r#type == *own => column.value_of_id(&entity.id),
        (_, Some(_), _) => None,
        (Constant::Text(text), None, Some(ColumnKind::Uuid)) => column.value_of_id(text),
        (_, None, kind) => kind.is_none_or(|kind| kind.as_kind() == value.kind()).then(|| value.clone()),
    };
    let has_entities = values.iter().any(|value| value.kind() == Kind::Entity);
    if column.entity_type.is_none() && has_entities {
        return needs_type(column);
    }
    if column.kind == Some(ColumnKind::Time) && values.iter().any(|value| value.kind() == Kind::Text) {
        return needs(column, "a text", "compare it as a `datetime`, or give its column the kind `text`");
    }
    test(vec![column.key.clone()], values.iter().filter_map(held).collect())
}

fn on_value(test: &Filter, column: &Column) -> Filter {
    let path = vec![column.key.clone()];
    let own =
        if column.entity_type.is_some() { Some(Kind::Entity) } else { column.kind.map(ColumnKind::as_kind) };
    let can_be = |kind| own.is_none_or(|own| own == kind);
    match test {
        Filter::Has { .. } => has(column),
        Filter::Equals { values, .. } => {
            with_values(column, values, |path, values| Filter::Equals { path, values })
        }
        Filter::Is { kind: Kind::Entity, .. } | Filter::OfType { .. } if column.entity_type.is_none() => {
            needs_type(column)
        }
        Filter::OfType { r#type, .. } if column.entity_type.as_ref() == Some(r#type) => has(column),
        Filter::Is { kind: Kind::List | Kind::Entities, .. }
        | Filter::Contains { .. }
        | Filter::ContainsOnly { .. }
            if own.is_none() =>
        {
            needs(column, "a list", "name the `table` and `key` of its items")
        }
        Filter::Is { kind: Kind::Time, .. }
        | Filter::Less { value: Constant::Time { .. }, .. }
        | Filter::AtLeast { value: Constant::Time { .. }, .. }
            if own == Some(Kind::Text) =>
        {
            needs(column, "a time", "give its column the kind `time`")
        }
        Filter::Is { kind: Kind::Object, .. } if can_be(Kind::Entity) => has(column),
        Filter::Is { kind, .. } if own == Some(*kind) => has(column),
        Filter::Is { kind, .. } if own.is_none() => Filter::Is { path, kind: *kind },
        Filter::Less { value, .. } if can_be(value.kind()) => Filter::Less { path, value: value.clone() },
        Filter::AtLeast { value, .. } if can_be(value.kind()) => {
            Filter::AtLeast { path, value: value.clone() }
        }
        Filter::Like { parts, .. } if can_be(Kind::Text) => Filter::Like { path, parts: parts.clone() },
        _ => false.into(),
    }
}

/// A list is a table of items, or for `parents` a column with at most one.
fn on_list(test: &Filter, column: &Column) -> Filter {
    let is_table = column.list.is_some();
    match test {
        Filter::Is { kind: Kind::Entities, .. } if column.entity_type.is_none() => needs_type(column),
        Filter::Has { .. } | Filter::Is { kind: Kind::List | Kind::Entities, .. } => {
            if is_table {
                true.into()
            } else {
                has(column)
            }
        }
        Filter::Contains { values, .. } => with_values(column, values, |path, values| {
            if is_table { Filter::Contains { path, values } } else { Filter::Equals { path, values } }
        }),
        Filter::ContainsOnly { values, .. } => with_values(column, values, |path, values| {
            if is_table {
                Filter::ContainsOnly { path, values }
            } else {
                Filter::Any(vec![!has(column), Filter::Equals { path, values }])
            }
        }),
        Filter::ContainsMisfit { path, allowed } => {
            let Some(type_name) = &column.entity_type else { return needs_type(column) };
            let Some(ids) = allowed.ids(type_name) else { return false.into() };
            let entity =
                |id: &String| Constant::Entity(Reference { r#type: type_name.clone(), id: id.clone() });
            let values = ids.iter().map(entity).collect();
            !on_list(&Filter::ContainsOnly { path: path.clone(), values }, column)
        }
        _ => false.into(),
    }
}

/// A test of an entity's id, which rules take as a text.
fn on_id(test: &Filter, column: &Column) -> Filter {
    let path = vec![column.key.clone()];
    let id = |value: &Constant| if let Constant::Text(id) = value { column.value_of_id(id) } else { None };
    match test {
        Filter::Has { .. } | Filter::Is { kind: Kind::Text, .. } => has(column),
        Filter::Is { kind: Kind::Fraction, .. } => false.into(),
        Filter::Equals { values, .. } if values.iter().all(|value| value.kind() == Kind::Text) => {
            Filter::Equals { path, values: values.iter().filter_map(id).collect() }
        }
        Filter::Like { parts, .. } => Filter::Like { path, parts: parts.clone() },
        _ => needs(column, "something else than an id", "an id is a text"),
    }
}

/// A test of an attribute that the caller has said nothing of. Its value is taken to be as the rule expects.
fn undescribed(mut test: Filter, attribute: String) -> Filter {
    match &mut test {
        Filter::OfType { r#type, .. } => {
            return Filter::Equals {
                path: vec![attribute + ".type"],
                values: vec![Constant::Text(r#type.clone())],
            };
        }
        Filter::Has { path }
        | Filter::Is { path, .. }
        | Filter::Equals { path, .. }
        | Filter::Contains { path, .. }
        | Filter::ContainsOnly { path, .. }
        | Filter::Less { path, .. }
        | Filter::AtLeast { path, .. }
        | Filter::Like { path, .. } => *path = vec![attribute],
        _ => {}
    }
    test
}
