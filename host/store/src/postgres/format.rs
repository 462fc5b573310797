//! The store's format in PostgreSQL, and the steps from each version of it to the next.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, Postgres, Transaction};

use crate::error::Error;

/// "Atrm", as the key of the lock that a migration holds.
const MIGRATION_LOCK: i64 = 0x4174_726d;

pub const FORMAT: i64 = STEPS.len() as i64;

/// Step N makes format N + 1. A released step never changes.
const STEPS: &[&str] = &[
    r#"
    CREATE TABLE format (version bigint NOT NULL);
    INSERT INTO format VALUES (0);

    -- The first four are as in SQLite. A writer locks the one row of `state`.
    CREATE TABLE state (head bigint NOT NULL, seed_digest text, lease_ms bigint NOT NULL);
    INSERT INTO state VALUES (0, NULL, 0);
    CREATE TABLE entities (
        type text COLLATE "C", id text COLLATE "C", version bigint NOT NULL, properties text NOT NULL,
        PRIMARY KEY (type, id)
    );
    CREATE TABLE seeds (
        type text COLLATE "C", id text COLLATE "C", digest bytea NOT NULL, listed bigint NOT NULL, changed bigint NOT NULL,
        PRIMARY KEY (type, id)
    );
    CREATE TABLE names (type text COLLATE "C", name text COLLATE "C", PRIMARY KEY (type, name));

    -- One row for each transaction that some replica may still have to hear of, and the last one.
    CREATE TABLE changes (
        version bigint PRIMARY KEY,
        keys text,                  -- JSON, or null if there were too many
        has_names boolean NOT NULL,
        stamp text NOT NULL DEFAULT gen_random_uuid()  -- tells it from another of a restored store
    );
    INSERT INTO changes VALUES (0, '[]', false);

    CREATE TABLE replicas (
        id bigint PRIMARY KEY, round bigint NOT NULL, settled bigint NOT NULL, lease_ms bigint NOT NULL, url text
    );
"#,
    r#"
    -- Running replicas wait behind these locks, so a step that cannot have them soon gives way, and is tried again.
    SET LOCAL lock_timeout = '200ms';
    LOCK TABLE state, entities, format;

    -- A publication of all tables refuses updates to one that has no key.
    ALTER TABLE format REPLICA IDENTITY FULL;
    ALTER TABLE state REPLICA IDENTITY FULL;

    -- From here to the trigger, all is as in SQLite, but for the index of staged rows.
    -- A replica of format 1 reads on through the view.
    ALTER TABLE state ADD edits bigint NOT NULL DEFAULT 0, ADD stager bigint, ADD switched bigint;
    ALTER TABLE entities RENAME TO entity_rows;
    ALTER TABLE entity_rows ADD staged text;
    CREATE VIEW entities AS SELECT * FROM (
        SELECT type, id,
            CASE WHEN staged IS NULL THEN version ELSE coalesce((SELECT switched FROM state), version) END AS version,
            CASE WHEN staged IS NULL OR (SELECT switched FROM state) IS NULL THEN properties ELSE staged END
                AS properties
        FROM entity_rows
    ) AS shown WHERE properties <> '';
    CREATE TABLE long_writes (id bigint PRIMARY KEY, since bigint NOT NULL, expires bigint NOT NULL);
    CREATE TABLE edits (number bigint PRIMARY KEY, type text NOT NULL, id text NOT NULL, edit text NOT NULL);
    CREATE TABLE receipts (
        key bytea PRIMARY KEY, request bytea NOT NULL, version bigint NOT NULL, expires bigint NOT NULL
    );
    CREATE INDEX receipts_by_expiry ON receipts (expires);

    -- Every write takes a version, and a release that knows another format must take none.
    CREATE FUNCTION refuse_other_formats() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        IF current_setting('attrium.format', true) IS DISTINCT FROM (SELECT version::text FROM attrium.format) THEN
            RAISE EXCEPTION 'a later release of Attrium has changed this store''s format; upgrade this replica';
        END IF;
        RETURN NEW;
    END $$;
    CREATE TRIGGER refuse_other_formats BEFORE UPDATE OF head ON state
        FOR EACH ROW EXECUTE FUNCTION refuse_other_formats();
"#,
    r#"
    -- These are as in SQLite.
    CREATE TABLE index_terms (term bytea, id text COLLATE "C", PRIMARY KEY (term, id));
    CREATE TABLE index_references (
        name text COLLATE "C", type text COLLATE "C", target text COLLATE "C", PRIMARY KEY (name, type, target)
    );
    CREATE TABLE index_build (type text COLLATE "C", id text COLLATE "C", PRIMARY KEY (type, id));
    INSERT INTO index_build VALUES ('', '');
"#,
    r#"
    -- The number of the last roll call that each replica has made, and of the last that it has answered, with the answer.
    CREATE TABLE rolls (
        replica bigint PRIMARY KEY, asked bigint NOT NULL DEFAULT 0, answered bigint NOT NULL DEFAULT 0, members text
    );
"#,
];

/// Brings the schema to the current format. Replicas that start together take turns, and only the first has work.
pub async fn migrate(connection: &mut PgConnection, local_commit: &str) -> Result<(), Error> {
    let mut transaction = begin_migrating(connection, local_commit).await?;
    let survey = "SELECT current_setting('server_encoding'), count(pg_namespace.oid) > 0, count(relname) > 0,
                         count(*) FILTER (WHERE relname = 'format') > 0
                  FROM pg_namespace LEFT JOIN pg_class ON relnamespace = pg_namespace.oid WHERE nspname = 'attrium'";
    let (encoding, has_schema, has_tables, has_format): (String, bool, bool, bool) =
        sqlx::query_as(survey).fetch_one(&mut *transaction).await?;
    if encoding != "UTF8" {
        return Err(Error::Encoding(encoding));
    }
    if has_tables && !has_format {
        return Err(Error::Foreign);
    }
    if !has_schema {
        sqlx::query("CREATE SCHEMA attrium").execute(&mut *transaction).await?;
    }
    let format: i64 = if has_format {
        sqlx::query_scalar("SELECT version FROM format").fetch_one(&mut *transaction).await?
    } else {
        0
    };
    let steps =
        usize::try_from(format).ok().and_then(|done| STEPS.get(done..)).ok_or(Error::TooNew(format))?;
    if !steps.is_empty() {
        let statements = format!("{} UPDATE format SET version = {FORMAT}", steps.concat());
        sqlx::raw_sql(AssertSqlSafe(statements)).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    add_staged_index(connection, local_commit).await
}

async fn begin_migrating<'a>(
    connection: &'a mut PgConnection,
    local_commit: &str,
) -> Result<Transaction<'a, Postgres>, Error> {
    let mut transaction = connection.begin().await?;
    let lock = format!("{local_commit} SELECT pg_advisory_xact_lock({MIGRATION_LOCK})");
    transaction.execute(sqlx::raw_sql(AssertSqlSafe(lock))).await?;
    Ok(transaction)
}

/// Building this index reads every entity. Within a step, that would hold up the running replicas' reads, and so their
/// sidecars' leases. By itself it holds up only writes.
async fn add_staged_index(connection: &mut PgConnection, local_commit: &str) -> Result<(), Error> {
    let mut transaction = begin_migrating(connection, local_commit).await?;
    let query = sqlx::query_scalar("SELECT to_regclass('attrium.staged_rows') IS NULL");
    if query.fetch_one(&mut *transaction).await? {
        let index = "CREATE INDEX staged_rows ON entity_rows (type, id) WHERE staged IS NOT NULL";
        sqlx::query(index).execute(&mut *transaction).await?;
    }
    Ok(transaction.commit().await?)
}
