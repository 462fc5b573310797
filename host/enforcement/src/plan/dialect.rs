//! What differs between the databases that a plan can be written for.
//!
//! Rules compare texts byte by byte, and never take a number for a text. Left alone, a database may ignore case and
//! trailing space, or convert one to the other.

use attrium_model::filter::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    Sqlite,
    /// MySQL and MariaDB.
    Mysql,
}

/// What a parameter is to be taken as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cast {
    Boolean,
    Integer,
    Text,
    Time,
    Uuid,
}

const MAX_NAME_BYTES: usize = 256;

impl Dialect {
    pub fn from_name(name: &str) -> Option<Self> {
        [("postgres", Self::Postgres), ("sqlite", Self::Sqlite), ("mysql", Self::Mysql)]
            .into_iter()
            .find_map(|(known, dialect)| (known == name).then_some(dialect))
    }

    /// Whether a text is the name of a table or a column, and nothing more.
    pub fn is_name(self, name: &str) -> bool {
        let quote = if self == Self::Mysql { '`' } else { '"' };
        let is_plain = |part: &str| {
            part.starts_with(|first: char| first.is_alphabetic() || first == '_')
                && part.chars().all(|character| character.is_alphanumeric() || character == '_')
        };
        let is_quoted = |part: &str| {
            let inner =
                part.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote)).unwrap_or_default();
            !inner.is_empty()
                && inner.chars().all(|character| character.is_alphanumeric() || "_ -".contains(character))
        };
        let parts = Vec::from_iter(name.split('.'));
        name.len() <= MAX_NAME_BYTES
            && parts.len() <= 3
            && parts.iter().all(|part| is_plain(part) || is_quoted(part))
    }

    /// A test that a column of no declared kind has a value of this one.
    pub fn is_kind(self, column: &str, kind: Kind) -> String {
        let is_number = match self {
            Self::Postgres => String::new(),
            Self::Sqlite => format!("typeof({column}) IN ('integer', 'real') AND "),
            Self::Mysql => format!("CHARSET({column}) = 'binary' AND "),
        };
        let whole = if self == Self::Sqlite {
            format!("CAST({column} AS INTEGER)")
        } else {
            format!("floor({column})")
        };
        match (kind, self) {
            (Kind::Integer, _) => format!("{is_number}{column} = {whole}"),
            (Kind::Fraction, _) => format!("{is_number}{column} <> {whole}"),
            (Kind::Boolean, Self::Postgres) => format!("{column} IN (TRUE, FALSE)"),
            (Kind::Boolean, _) => format!("{is_number}{column} IN (0, 1)"),
            (Kind::Text, Self::Postgres) => format!("jsonb_typeof(to_jsonb({column})) = 'string'"),
            (Kind::Text, Self::Sqlite) => format!("typeof({column}) = 'text'"),
            (Kind::Text, Self::Mysql) => format!("{column} IS NOT NULL AND CHARSET({column}) <> 'binary'"),
            _ => format!("{} IS NOT NULL", self.comparable(column, Cast::Time)),
        }
    }

    /// A column as it is compared with parameters.
    pub fn comparable(self, column: &str, cast: Cast) -> String {
        match (self, cast) {
            (Self::Postgres, Cast::Text) => format!(r#"CAST({column} AS text) COLLATE "C""#),
            (Self::Sqlite, Cast::Text | Cast::Uuid) => format!("CAST({column} AS TEXT) COLLATE BINARY"),
            (Self::Sqlite, Cast::Time) => format!("round((julianday({column}) - 2440587.5) * 86400000)"),
            (Self::Mysql, Cast::Text | Cast::Uuid) => {
                format!("CAST(CONVERT({column} USING utf8mb4) AS BINARY)")
            }
            _ => column.into(),
        }
    }

    /// A column of text as an index of it is ordered. A comparison of this may be too lax.
    pub fn indexed(self, column: &str) -> String {
        if self == Self::Postgres { format!("CAST({column} AS text)") } else { column.into() }
    }

    /// A parameter, which is at `placeholder`.
    pub fn cast(self, placeholder: &str, cast: Cast) -> String {
        match (self, cast) {
            (Self::Postgres, Cast::Boolean) => format!("CAST({placeholder} AS boolean)"),
            (Self::Postgres, Cast::Integer) => format!("CAST({placeholder} AS bigint)"),
            (Self::Postgres, Cast::Time) => format!("CAST(CAST({placeholder} AS text) AS timestamptz)"),
            (Self::Postgres, Cast::Uuid) => format!("CAST(CAST({placeholder} AS text) AS uuid)"),
            (Self::Mysql, Cast::Time) => format!("CAST({placeholder} AS DATETIME(3))"),
            _ => placeholder.into(),
        }
    }

    /// A query for the items of a JSON list, which is at `placeholder`. None has more than `longest` characters.
    pub fn items(self, placeholder: &str, cast: Cast, longest: usize) -> String {
        match self {
            Self::Postgres => {
                let list = format!("json_array_elements_text(CAST(CAST({placeholder} AS text) AS json))");
                format!("SELECT {} FROM {list} AS items (item)", self.cast("item", cast))
            }
            Self::Sqlite => format!("SELECT value FROM json_each({placeholder})"),
            Self::Mysql => {
                // Only a short column lets the database index the list.
                let (item, column) = match (cast, longest.next_power_of_two()) {
                    (Cast::Integer, _) => ("item", "BIGINT".into()),
                    (_, width @ ..=4096) => {
                        ("CAST(item AS BINARY)", format!("VARCHAR({width}) CHARACTER SET utf8mb4"))
                    }
                    _ => ("CAST(item AS BINARY)", "LONGTEXT CHARACTER SET utf8mb4".into()),
                };
                format!(
                    "SELECT {item} FROM JSON_TABLE({placeholder}, '$[*]' COLUMNS (item {column} PATH '$')) AS items"
                )
            }
        }
    }

    /// The pattern for a text that is made of `parts` with anything between, and the words before and after it.
    pub fn pattern(self, parts: &[String]) -> [String; 3] {
        let (operator, wildcard, end) =
            if self == Self::Sqlite { ("GLOB", "*", "") } else { ("LIKE", "%", " ESCAPE '!'") };
        let escape = |character: char| match (self, character) {
            (Self::Sqlite, '*' | '?' | '[') => format!("[{character}]"),
            (Self::Postgres | Self::Mysql, '%' | '_' | '!') => format!("!{character}"),
            _ => character.into(),
        };
        let parts = Vec::from_iter(parts.iter().map(|part| String::from_iter(part.chars().map(escape))));
        [operator.into(), parts.join(wildcard), end.into()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_pass_for_names() {
        for name in ["id", "docs.owner_id", r#"app."My Docs".größe"#] {
            assert!(Dialect::Postgres.is_name(name), "{name}");
        }
        for name in [
            "",
            "1",
            "a b",
            "a;",
            "a--",
            "f(x)",
            r#""a"" OR ""b""#,
            "a.",
            "a.b.c.d",
            "`a`",
            "a%s",
            r#""a:b""#,
        ] {
            assert!(!Dialect::Postgres.is_name(name), "{name}");
        }
        // To MySQL this is a text, and not a column.
        assert!(!Dialect::Mysql.is_name(r#""a""#));
    }
}
