//! `POST /v1/plan`: the rules as a filter for a caller's own database.
//!
//! The decider gives a filter on attributes. `bind` makes that one on the `columns` that the caller has described, and
//! `cerbos` and `sql` write it out. Whatever cannot be written exactly is refused, so a plan is never wider than the rules.

mod bind;
mod cerbos;
mod columns;
mod dialect;
mod sql;

use attrium_decision::{Decider, Policies};
use attrium_model::Request;
use attrium_model::json::Object;
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Value, json};

use self::columns::Columns;
use self::sql::SqlOptions;

/// `request` has a resource with no meaningful id, and `body` is the rest of what was sent.
pub async fn plan(
    decider: &Decider,
    policies: &Policies,
    request: &Request,
    mut body: Object<'_>,
) -> Result<Value, Error> {
    if request.resource.properties.as_ref().is_some_and(|properties| !properties.is_empty()) {
        return Err(body
            .invalid("resource.properties", "has no place in a plan, whose rows give the attributes")
            .into());
    }
    let type_name = request.resource.key.type_name();
    let (columns, sql) = match (body.map("sql")?, body.map("references")?) {
        (Some(_), Some(_)) => {
            return Err(body.invalid("references", "goes without `sql`, whose columns have types").into());
        }
        (Some(sql), None) => {
            let (options, columns) = SqlOptions::parse(sql)?;
            (Columns::parse(type_name, columns, options.dialect)?, Some(options))
        }
        (None, references) => (Columns::of_references(type_name, references.unwrap_or_default())?, None),
    };

    let filter = decider.plan(policies, request, &columns.references()).await?;
    let bound = bind::bind(filter, &columns);
    let inexpressible = |cause: &str| {
        Error::new(StatusCode::UNPROCESSABLE_ENTITY, format_args!("no plan can be made: {cause}"))
    };
    if let Some(cause) = bound.first_unknown() {
        return Err(inexpressible(cause));
    }
    let mut answer = vec![("filter", cerbos::filter(&bound))];
    if let Some(options) = sql {
        let (condition, parameters) =
            options.write(&bound, &columns).map_err(|cause| inexpressible(&cause.0))?;
        answer.push(("sql", json!({"where": condition, "parameters": parameters})));
    }
    Ok(Value::from_iter(answer))
}
