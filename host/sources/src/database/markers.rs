//! Markers: empty transactions that Attrium commits in the database, to learn how far the stream is behind.
//!
//! All that was committed before a marker was sent lies before it in the log, even if it has not been flushed. So once
//! the stream has passed a marker, the store is at least as new as the database was then.

use std::time::Duration;

use attrium_model::Moment;
use attrium_system::clock;
use postgres_protocol::escape::escape_literal;
use tokio::sync::{Mutex, broadcast};

use super::control::Control;
use super::error::SourceError;
use super::wire::{Connection, Lsn, Mode, in_time};

/// After a failover the old primary may stay up, and only a new connection shows which server has the address. So no
/// marker goes by an older connection than this.
const MAX_CONNECTION_AGE: Duration = Duration::from_millis(100);
/// How many markers a busy follower can have waiting. It loses nothing by missing the older ones.
const MAX_WAITING: usize = 256;

#[derive(Clone, Copy)]
pub struct Marker {
    pub position: Lsn,
    /// The run of the server that took it.
    pub server: i64,
    pub sent: Moment,
    /// A time from before its connection was made, in milliseconds since 1970.
    pub time: i64,
}

struct Sender {
    connection: Connection,
    opened: Moment,
    time: i64,
}

pub struct Markers {
    /// What all of the source's markers are labelled with, and what this process's hold.
    prefix: String,
    content: String,
    sender: Mutex<Option<Sender>>,
    sent: broadcast::Sender<Marker>,
}

impl Markers {
    pub fn new(follower_name: String) -> Self {
        let content = uuid::Uuid::now_v7().to_string();
        Self {
            prefix: follower_name,
            content,
            sender: Mutex::default(),
            sent: broadcast::Sender::new(MAX_WAITING),
        }
    }

    /// Hears of the markers that this process sends from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Marker> {
        self.sent.subscribe()
    }

    /// Whether a message in the stream is a marker of another authority's, which is waiting to see it in force.
    pub fn is_anothers(&self, prefix: &str, content: &[u8]) -> bool {
        prefix == self.prefix && content != self.content.as_bytes()
    }

    pub async fn send(&self, control: &Control) -> Result<Marker, SourceError> {
        let mut kept = self.sender.lock().await;
        let mut sender = match kept.take() {
            Some(sender) if clock::now() < sender.opened + MAX_CONNECTION_AGE => sender,
            old => {
                if let Some(old) = old {
                    old.connection.close().await;
                }
                let opened = clock::now();
                let time = clock::unix_millis();
                Sender { connection: control.open(Mode::Plain).await?, opened, time }
            }
        };
        let sent = clock::now();
        let sql = format!(
            "SELECT pg_logical_emit_message(true, {}, {})",
            escape_literal(&self.prefix),
            escape_literal(&self.content)
        );
        let position = in_time(sender.connection.query_row(&sql)).await?.get(0)?;
        let marker = Marker { position, server: sender.connection.server, sent, time: sender.time };
        *kept = Some(sender);
        self.sent.send(marker).ok();
        Ok(marker)
    }
}
