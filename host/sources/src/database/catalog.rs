//! What a database says of itself and of a source's tables.

use std::collections::BTreeMap;

use postgres_protocol::escape::escape_literal;
use serde::{Deserialize, Serialize};

use super::control::Control;
use super::error::SourceError;
use super::mapping::Mapping;

/// PostgreSQL 15 can publish whole schemas.
const SCHEMA_LISTINGS: &str = "
    UNION ALL
    SELECT jsonb_build_object('oid', listed.oid::bigint)
    FROM pg_publication_namespace AS listed JOIN publication ON pnpubid = publication.oid
    WHERE pnnspid IN (SELECT relnamespace FROM pg_class AS above WHERE above.oid = ANY (path))";

/// All names of tables, schemas and roles in it are quoted for SQL.
#[derive(Deserialize)]
pub struct Catalog {
    /// The microsecond at which the server started.
    pub server: i64,
    pub version: u32,
    pub database: u32,
    pub is_standby: bool,
    pub wal_level: String,
    pub standby_names: String,
    /// The `synchronous_commit` of a session that sets none.
    pub usual_commit: String,
    pub max_slots: u32,
    pub other_slots: u32,
    /// Whether the database holds an Attrium's store.
    pub has_store: bool,
    pub role: String,
    /// The function that sends markers, if the role may not run it.
    pub barred_marker_function: Option<String>,
    /// Whether the role may make publications.
    pub may_create: bool,
    pub publication: Option<Publication>,
    /// One for each of the source's tables, or `None` where there is none of that name.
    pub tables: Vec<Option<Relation>>,
}

#[derive(Deserialize)]
pub struct Publication {
    pub oid: u32,
    /// The transaction that last altered it.
    pub version: String,
    pub is_owned: bool,
    pub has_all_changes: bool,
    pub is_via_root: bool,
    /// The tables that it names, and that the source does not follow.
    pub other_tables: Vec<String>,
}

#[derive(Deserialize)]
pub struct Relation {
    pub oid: u32,
    pub name: String,
    pub schema: String,
    /// `r` for a table, and `p` for a partitioned one.
    pub kind: char,
    pub is_partition: bool,
    pub is_owned: bool,
    pub may_use_schema: bool,
    /// Whether row-level security applies to the role.
    pub hides_rows: bool,
    pub primary_key: Option<Vec<String>>,
    /// The columns of each unique index, even of one that covers only some rows.
    pub unique_keys: Vec<Vec<String>>,
    pub foreign_keys: Vec<ForeignKey>,
    pub columns: BTreeMap<String, Column>,
    /// What holds its rows: the table itself, or its partitions.
    pub parts: Vec<Part>,
}

#[derive(Deserialize)]
pub struct ForeignKey {
    pub table: u32,
    /// For each own column, the one that it refers to.
    pub columns: BTreeMap<String, String>,
}

#[derive(Deserialize)]
pub struct Column {
    pub number: i16,
    pub type_oid: u32,
    pub is_generated: bool,
    /// Whether it takes texts for equal that differ, as in their letter case.
    pub is_inexact: bool,
    pub may_read: bool,
    /// The type beneath all domains and arrays, and how many arrays lie above it.
    pub base_oid: u32,
    pub arrays: u8,
    /// An enum's labels, by their numbers.
    pub labels: Option<BTreeMap<u32, String>>,
}

#[derive(Deserialize)]
pub struct Part {
    pub oid: u32,
    pub name: String,
    pub kind: char,
    pub is_logged: bool,
    /// Its file, which is a new one after each rewrite.
    pub file: u32,
    /// The transactions that attached it, and the partitions above it.
    pub link: String,
    /// Whether it has been a part of its table since it was made, so that the stream has had all its rows.
    pub is_native: bool,
    pub has_full_identity: bool,
    /// The columns by which the stream names a row that is changed or deleted.
    pub identity: Option<Vec<String>>,
    /// For each column, the transaction that last altered it.
    pub column_versions: Option<BTreeMap<String, String>>,
    /// The entries of the publication that include it.
    pub listings: Vec<Listing>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Listing {
    pub oid: u32,
    /// Whether it names this very relation, which PostgreSQL then keeps logged.
    #[serde(default)]
    pub is_direct: bool,
    #[serde(default)]
    pub has_row_filter: bool,
    pub columns: Option<Vec<String>>,
}

/// How a source stands among the standbys that commits wait for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Enlistment {
    Absent,
    /// Each commit that waits at all waits for it. Any others that it waits for are Attrium's too.
    Alone,
    /// Each commit that waits at all waits for it, and for other standbys.
    WithOthers,
    /// Another standby can stand in for it, and it for another.
    Replaceable,
}

impl Catalog {
    pub async fn read(control: &Control, mapping: &Mapping) -> Result<Self, SourceError> {
        let tables =
            Vec::from_iter(mapping.tables.iter().map(|table| escape_literal(&table.table))).join(",");
        let sql = |version| {
            include_str!("catalog.sql")
                .replace("{schema_listings}", if version >= 150_000 { SCHEMA_LISTINGS } else { "" })
                .replace("{name}", &escape_literal(&mapping.follower_name()))
                .replace("{tables}", &format!("ARRAY[{tables}]::text[]"))
        };
        let unreadable = || SourceError::Protocol("its catalog cannot be read");
        let json: String = control.query_for(sql).await?.ok_or_else(unreadable)?.get(0)?;
        serde_json::from_str(&json).map_err(|_| unreadable())
    }

    /// What the table at a place in the settings has been found to be.
    pub fn relation(&self, place: usize) -> Option<&Relation> {
        self.tables.get(place)?.as_ref()
    }

    /// Whether a commit that sets no `synchronous_commit` waits until its standbys have flushed it.
    pub fn usually_waits_for_flush(&self) -> bool {
        self.usual_commit == "on"
    }
}

impl Enlistment {
    /// Reads `synchronous_standby_names`. `followers` are the names of all of this authority's sources.
    pub fn of(setting: &str, name: &str, followers: &[String]) -> Self {
        let setting = setting.to_lowercase();
        let (head, list) = setting.split_once('(').unwrap_or(("1", &setting));
        let needed = head.trim_matches(|letter: char| !letter.is_ascii_digit()).parse().unwrap_or(1);
        let names =
            Vec::from_iter(list.split(',').map(|name| name.trim_matches([' ', '\t', '\n', '"', ')'])));
        if names.contains(&"*") || (names.contains(&name) && names.len() > needed) {
            Self::Replaceable
        } else if !names.contains(&name) {
            Self::Absent
        } else if names.iter().all(|name| followers.iter().any(|follower| follower == name)) {
            Self::Alone
        } else {
            Self::WithOthers
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_standbys_says_whether_a_commit_can_return_without_the_source() {
        let followers = ["attrium_app".into(), "attrium_hr".into()];
        for (setting, expected) in [
            ("", Enlistment::Absent),
            ("attrium_apple", Enlistment::Absent),
            ("Attrium_App", Enlistment::Alone),
            (r#"FIRST 1 ("attrium_app")"#, Enlistment::Alone),
            ("ANY 2 (attrium_hr, attrium_app)", Enlistment::Alone),
            ("2(attrium_app, east)", Enlistment::WithOthers),
            ("attrium_app, east", Enlistment::Replaceable),
            ("ANY 1 (east, attrium_app)", Enlistment::Replaceable),
            ("*", Enlistment::Replaceable),
        ] {
            assert_eq!(Enlistment::of(setting, "attrium_app", &followers), expected, "{setting}");
        }
    }
}
