//! The connection on which a source asks about its database. It is made when it is needed.

use std::sync::Arc;

use attrium_store::Login;
use tokio::sync::Mutex;

use super::error::SourceError;
use super::wire::{Connection, Mode, TextRow, in_time};

pub struct Control {
    login: Arc<Login>,
    follower_name: String,
    connection: Mutex<Option<Connection>>,
}

impl Control {
    pub fn new(login: Arc<Login>, follower_name: String) -> Self {
        Self { login, follower_name, connection: Mutex::default() }
    }

    /// Opens a further connection.
    pub async fn open(&self, mode: Mode) -> Result<Connection, SourceError> {
        Connection::open(&self.login, &self.follower_name, mode).await
    }

    /// Runs short statements, and returns the last row that they give, if any.
    pub async fn query(&self, sql: &str) -> Result<Option<TextRow>, SourceError> {
        self.query_for(|_| sql.into()).await
    }

    /// As [`Self::query`], for statements that depend on the server's version.
    pub async fn query_for(&self, sql: impl Fn(u32) -> String) -> Result<Option<TextRow>, SourceError> {
        // The connection is put back only after a whole answer, so a call that is dropped leaves none half read.
        let mut kept = self.connection.lock().await;
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => self.open(Mode::Plain).await?,
        };
        let sql = format!("SET LOCAL lock_timeout = '2s'; {}", sql(connection.version));
        let row = in_time(connection.query(&sql)).await?;
        *kept = Some(connection);
        Ok(row)
    }

    /// Has the next statement go to whichever server has the address then.
    pub async fn close(&self) {
        let connection = self.connection.lock().await.take();
        if let Some(connection) = connection {
            connection.close().await;
        }
    }
}
