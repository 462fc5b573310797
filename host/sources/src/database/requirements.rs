//! Says what a database lacks for a source, each with the SQL that mends it, and warns of the traps of `remote_apply`.

use attrium_model::Problem;
use attrium_model::json::quoted;

use super::catalog::{Catalog, Enlistment, Relation};
use super::mapping::Mapping;
use super::publication;
use super::settings::{Condition, Literal, TableSettings};
use super::table::Table;
use super::values::Kind;

/// The first version whose stream carries markers.
const LEAST_VERSION: u32 = 140_000;
/// A source has a slot of its own, and another while it takes a snapshot.
const SLOTS_NEEDED: u32 = 2;
const UUID: u32 = 2950;

fn run(cause: impl std::fmt::Display, sql: impl std::fmt::Display) -> Problem {
    Problem::new(cause).help(format_args!("run: {sql};"))
}

fn run_and_restart(cause: impl std::fmt::Display, sql: impl std::fmt::Display) -> Problem {
    Problem::new(cause).help(format_args!("run: {sql}; and then restart PostgreSQL"))
}

/// What keeps a source from streaming at all. `has_store` says whether Attrium's own store is in the same cluster.
pub fn of_server(catalog: &Catalog, enlistment: Enlistment, has_store: bool) -> Vec<Problem> {
    let mut lacks = Vec::new();
    if catalog.version < LEAST_VERSION {
        lacks.push(Problem::new("this PostgreSQL is older than 14"));
    }
    if catalog.is_standby {
        lacks.push(Problem::new("this server is a standby").help("name the primary"));
    }
    if catalog.wal_level != "logical" {
        let cause = format_args!("`wal_level` is `{}`, and must be `logical`", catalog.wal_level);
        lacks.push(run_and_restart(cause, "ALTER SYSTEM SET wal_level = logical"));
    }
    if let Some(function) = &catalog.barred_marker_function {
        let role = &catalog.role;
        let cause = format_args!("the role {role} may not send markers");
        lacks.push(run(cause, format_args!("GRANT EXECUTE ON FUNCTION {function} TO {role}")));
    }
    if has_store && matches!(enlistment, Enlistment::WithOthers | Enlistment::Replaceable) {
        let cause = "Attrium's own store is in this cluster, and `synchronous_standby_names` takes in both Attrium and \
                     other standbys, so the store could not wait for those without waiting for itself";
        lacks.push(
            Problem::new(cause)
                .help("move the store to another cluster, or list only Attrium, or only the others"),
        );
    }
    lacks
}

pub fn no_replication(catalog: &Catalog) -> Problem {
    let role = &catalog.role;
    run(format_args!("the role {role} may not replicate"), format_args!("ALTER ROLE {role} REPLICATION"))
}

/// What keeps a snapshot from being taken, and from being followed on from.
pub fn of_snapshot(mapping: &Mapping, catalog: &Catalog) -> Vec<Problem> {
    let (tables, mut lacks) = Table::bind_each(mapping, catalog);
    let needed = catalog.other_slots + SLOTS_NEEDED;
    if catalog.max_slots < needed {
        let cause = format_args!("`max_replication_slots` is {}, and {needed} are needed", catalog.max_slots);
        lacks.push(run_and_restart(
            cause,
            format_args!("ALTER SYSTEM SET max_replication_slots = {}", needed + 2),
        ));
    }
    for (settings, relation) in mapping.tables.iter().zip(&catalog.tables) {
        lacks.extend(relation.iter().flat_map(|relation| rights(settings, relation, &catalog.role)));
    }
    for table in &tables {
        let Some(relation) = catalog.relation(table.place) else { continue };
        lacks.extend(misused_columns(table, relation));
        lacks.extend(misdirected_keys(table, relation, &tables, catalog));
    }
    let steps = publication::steps(&mapping.follower_name(), &tables, catalog);
    lacks.extend(steps.iter().filter(|step| !step.is_automatic).map(publication::Step::to_problem));
    // A table that is listed twice lacks the same twice.
    let mut seen = std::collections::HashSet::new();
    lacks.retain(|lack| seen.insert(lack.one_line()));
    lacks
}

fn rights(settings: &TableSettings, relation: &Relation, role: &str) -> Vec<Problem> {
    let Relation { name, schema, .. } = relation;
    let mut lacks = Vec::new();
    if !relation.may_use_schema {
        let cause = format_args!("the role {role} may not use the schema {schema}");
        lacks.push(run(cause, format_args!("GRANT USAGE ON SCHEMA {schema} TO {role}")));
    }
    let identities = relation.parts.iter().filter_map(|part| part.identity.as_ref());
    let keys = relation.primary_key.iter().chain(identities).flatten().map(String::as_str);
    let mut needed = settings.columns().into_iter().chain(keys).filter_map(|name| relation.columns.get(name));
    if needed.any(|column| !column.may_read) {
        lacks.push(run(
            format_args!("the role {role} may not read {name}"),
            format_args!("GRANT SELECT ON {name} TO {role}"),
        ));
    }
    if relation.hides_rows {
        let cause = format_args!("row-level security would hide rows of {name} from the role {role}");
        lacks.push(run(cause, format_args!("ALTER ROLE {role} BYPASSRLS")));
    }
    lacks
}

/// Finds columns whose type does not fit their use. A condition that can never hold would leave out rows in silence.
fn misused_columns(table: &Table, relation: &Relation) -> Vec<Problem> {
    let mut misuses = Vec::new();
    let settings = &table.settings;
    let of_several = settings.all_references().map(|one| &one.column.0).filter(|names| names.len() > 1);
    for name in table.id.iter().chain(of_several.flatten()) {
        if table.column(name).is_some_and(|(_, column)| column.arrays > 0) {
            misuses.push((name, "is an array, and cannot be part of an id".to_owned()));
        }
    }
    if let Some(name) = settings.grant.as_ref().and_then(|grant| grant.expires.as_ref())
        && table.column(name).is_some_and(|(_, column)| column.kind != Kind::Time || column.arrays > 0)
    {
        misuses.push((name, "must be a timestamp, to be `expires`".into()));
    }
    if let Some(name) = &settings.deleted
        && table
            .column(name)
            .is_some_and(|(_, column)| !matches!(column.kind, Kind::Boolean | Kind::Time | Kind::Date))
    {
        misuses.push((
            name,
            "must be a boolean or a time, to be `deleted`; use `where` for other columns".into(),
        ));
    }
    for (name, condition) in &settings.conditions {
        let (Condition::OneOf(literals), Some(column)) = (condition, relation.columns.get(name)) else {
            continue;
        };
        let can_hold = |literal: &&Literal| match (literal, Kind::of(column.base_oid)) {
            _ if column.arrays > 0 => false,
            (Literal::Boolean(_), Kind::Boolean) | (Literal::Integer(_), Kind::Integer | Kind::Decimal) => {
                true
            }
            (Literal::Text(text), _) if column.base_oid == UUID => {
                text.parse::<uuid::Uuid>().is_ok_and(|id| id.to_string() == *text)
            }
            (Literal::Text(text), Kind::Text | Kind::Padded) => {
                column.labels.as_ref().is_none_or(|labels| labels.values().any(|label| label == text))
            }
            _ => false,
        };
        if let Some(literal) = literals.0.iter().find(|literal| !can_hold(literal)) {
            misuses
                .push((name, format!("never equals {}, which `where` asks for", serde_json::json!(literal))));
        }
    }
    let problem = |(name, misuse): (&String, String)| {
        Problem::new(format_args!("{} of {} {misuse}", quoted(name), table.name))
    };
    misuses.into_iter().map(problem).collect()
}

/// Finds ids that are foreign keys to other columns than those of which their type's ids are made. They would match nothing.
fn misdirected_keys(table: &Table, relation: &Relation, tables: &[Table], catalog: &Catalog) -> Vec<Problem> {
    let own = table.settings.type_name().filter(|_| !table.is_main).map(|type_name| (&table.id, type_name));
    let references = table.settings.all_references().map(|one| (&one.column.0, &*one.type_name));
    let misdirected = |(columns, type_name): (&Vec<String>, &str)| {
        let main =
            tables.iter().find(|other| other.is_main && other.settings.type_name() == Some(type_name))?;
        let main_oid = catalog.relation(main.place)?.oid;
        let keys = relation.foreign_keys.iter().filter(|key| key.table == main_oid);
        let targets = keys.filter_map(|key| {
            columns.iter().map(|name| key.columns.get(name).cloned()).collect::<Option<Vec<_>>>()
        });
        let targets = Vec::from_iter(targets);
        let wrong = targets.first().filter(|_| !targets.contains(&main.id))?;
        let cause = format_args!(
            "({}) of {} refers to ({}) of {}, but the ids of the type {} are made of ({})",
            columns.join(", "),
            table.name,
            wrong.join(", "),
            main.name,
            quoted(type_name),
            main.id.join(", ")
        );
        Some(Problem::new(cause).help("make the two agree, in the same order"))
    };
    own.into_iter().chain(references).filter_map(misdirected).collect()
}

/// Finds columns that name another row's entity, and that the database lets spell it differently.
fn inexact_ids(table: &Table, catalog: &Catalog) -> Vec<Problem> {
    let own = table.id.iter().filter(|_| !table.is_main && table.settings.grant.is_none());
    let names = own.chain(table.settings.all_references().flat_map(|one| &one.column.0));
    let column = |name: &String| catalog.relation(table.place)?.columns.get(name);
    let problem = |name: &String| {
        let cause = format_args!(
            "{} of {} ignores letter case or accents, and ids do not, so a row that spells one differently names another entity",
            quoted(name),
            table.name
        );
        Problem::new(cause).help("keep each id in one spelling, as by a CHECK constraint")
    };
    names.filter(|name| column(name).is_some_and(|column| column.is_inexact)).map(problem).collect()
}

/// `has_slot` says whether the source has made its slot yet.
pub fn warnings(
    mapping: &Mapping,
    catalog: &Catalog,
    enlistment: Enlistment,
    has_slot: bool,
) -> Vec<Problem> {
    let name = &mapping.follower_name();
    let mut found = Vec::from_iter(
        Table::bind_each(mapping, catalog).0.iter().flat_map(|table| inexact_ids(table, catalog)),
    );
    if let Some(others) =
        catalog.publication.as_ref().map(|found| found.other_tables.join(", ")).filter(|all| !all.is_empty())
    {
        let cause = format_args!("the publication sends {others}, which the source does not follow");
        found.push(run(cause, format_args!("ALTER PUBLICATION {name} DROP TABLE {others}")));
    }
    if enlistment == Enlistment::Replaceable {
        let cause = format_args!(
            "under `synchronous_standby_names = '{}'`, a commit can return without {name}, or without any real standby",
            catalog.standby_names
        );
        found.push(
            Problem::new(cause)
                .help(format_args!("wait for all that are listed, as in 'FIRST 2 ({name}, other)'")),
        );
    }
    if enlistment != Enlistment::Absent && !matches!(&*catalog.usual_commit, "local" | "off") {
        let cause = format_args!(
            "with `synchronous_commit = {}`, every commit in the cluster waits for {name}, and blocks while no authority runs",
            catalog.usual_commit
        );
        let help = "to wait only where a transaction sets `remote_apply`, and for no standby otherwise, run: \
                    ALTER SYSTEM SET synchronous_commit = local; SELECT pg_reload_conf();";
        found.push(Problem::new(cause).help(help));
    }
    if enlistment != Enlistment::Absent && !has_slot {
        found.push(deadlock(name));
    }
    found.into_iter().map(Problem::warning).collect()
}

/// The problem of a source that commits wait for before it can stream.
pub fn deadlock(name: &str) -> Problem {
    let cause = format_args!(
        "{name} is in `synchronous_standby_names` and has no slot; making one waits for open transactions, and those \
         that wait for {name} then deadlock with it"
    );
    Problem::new(cause)
        .help("take it off the list until the snapshot is whole, and run: SELECT pg_reload_conf();")
}
