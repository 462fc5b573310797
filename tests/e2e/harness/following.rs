//! A project that follows a database as the source `app`, and a connection to that database.

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::{ADMIN_TOKEN, Client, Postgres, Project, Reply};

pub const URL_VARIABLE: &str = "APP_DATABASE_URL";
/// The beginning of the source's settings.
pub const SOURCE: &str = "[[sources]]\nname = 'app'\nurl_variable = 'APP_DATABASE_URL'\n";

impl Project {
    /// `settings` continue the source's own table. Its `max_lag` is too long for a busy machine to reach, unless they set it.
    pub fn following(self, postgres: &Postgres, settings: &str) -> Self {
        self.follow_with("", settings);
        self.with_variable(URL_VARIABLE, Some(&postgres.url()))
    }

    /// Writes the project's settings anew. `others` come before the source's.
    pub fn follow_with(&self, others: &str, settings: &str) {
        let max_lag = if settings.contains("max_lag") { "" } else { "max_lag = '1m'\n" };
        self.write(
            "attrium.toml",
            format!("consistency.lease = '1s'\n{others}\n{SOURCE}{max_lag}{settings}"),
        );
    }
}

impl Client {
    pub fn try_sync(&self) -> Result<Reply, ureq::Error> {
        self.try_send(
            "POST",
            "/v1/sources/app/sync",
            &[("authorization", &format!("Bearer {ADMIN_TOKEN}"))],
            b"",
        )
    }

    #[track_caller]
    pub fn sync(&self) {
        self.try_sync().unwrap().expect(204, "");
    }

    /// How the source stands.
    #[track_caller]
    pub fn source(&self) -> serde_json::Value {
        self.as_admin("GET", "/v1/sources/app", "").json()
    }

    /// How many snapshots this authority has made whole.
    #[track_caller]
    pub fn snapshots(&self) -> f64 {
        self.metric("attrium_source_snapshots_total", &[])
    }
}

impl Postgres {
    /// Has commits at `remote_apply` wait for the source, and no others.
    pub fn enlist(&self) {
        self.set("synchronous_commit", "local");
        self.set("synchronous_standby_names", "attrium_app");
        super::eventually("the source is the synchronous standby", || {
            self.sql("SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'") == "1"
        });
    }
}

/// A connection that stays open, for many statements or for a transaction.
pub struct Session {
    connection: PgConnection,
    runtime: tokio::runtime::Runtime,
}

impl Session {
    pub fn try_open(url: &str) -> Result<Self, sqlx::Error> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Ok(Self { connection: runtime.block_on(PgConnection::connect(url))?, runtime })
    }

    pub fn open(postgres: &Postgres) -> Self {
        Self::try_open(&postgres.url()).unwrap()
    }

    pub fn try_run(&mut self, statements: &str) -> Result<(), sqlx::Error> {
        let statements = sqlx::raw_sql(AssertSqlSafe(statements.to_owned()));
        self.runtime.block_on(statements.execute(&mut self.connection)).map(|_| ())
    }

    #[track_caller]
    pub fn run(&mut self, statements: &str) {
        self.try_run(statements).unwrap();
    }
}
