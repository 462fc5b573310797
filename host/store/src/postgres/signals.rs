//! Hints to the other replicas to begin a round early. They may be lost, so nothing depends on them.
//!
//! PostgreSQL lets one transaction at a time commit with a `NOTIFY`, and one that waits for a standby keeps its turn.
//! So signals have a connection of their own, and neither a write nor a round ever sends one.

use std::convert::Infallible;

use sqlx::Executor;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::sync::Notify;

use crate::error::Error;
use crate::timeouts::{SHORT_TIME, in_time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Changed,
    Settled,
    RollCall,
}

/// The signals that wait to be sent. Several of a kind are sent as one.
#[derive(Default)]
pub struct Outbound {
    changed: Notify,
    settled: Notify,
    roll_call: Notify,
}

impl Outbound {
    pub fn send(&self, signal: Signal) {
        match signal {
            Signal::Changed => self.changed.notify_one(),
            Signal::Settled => self.settled.notify_one(),
            Signal::RollCall => self.roll_call.notify_one(),
        }
    }

    /// Sends these signals, and passes those that come to `heard`, until the connection fails.
    pub async fn exchange(
        &self,
        options: &PgConnectOptions,
        heard: impl Fn(Signal),
    ) -> Result<Infallible, Error> {
        let pool = PgPoolOptions::new().max_connections(1).acquire_timeout(SHORT_TIME);
        let pool = pool.max_lifetime(None).idle_timeout(None).connect_lazy_with(options.clone());
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.eager_reconnect(false);
        let settings = "SET tcp_user_timeout = '10s'; SET synchronous_commit = off; LISTEN attrium";
        in_time(async { Ok(listener.execute(settings).await?) }).await?;
        loop {
            let statement = tokio::select! {
                notification = listener.try_recv() => {
                    let closed = || std::io::Error::from(std::io::ErrorKind::UnexpectedEof);
                    heard(match notification?.ok_or_else(closed)?.payload() {
                        "settled" => Signal::Settled,
                        "roll call" => Signal::RollCall,
                        _ => Signal::Changed,
                    });
                    continue;
                }
                () = self.changed.notified() => "NOTIFY attrium, 'changed'",
                () = self.settled.notified() => "NOTIFY attrium, 'settled'",
                () = self.roll_call.notified() => "NOTIFY attrium, 'roll call'",
            };
            in_time(async { Ok(listener.execute(statement).await?) }).await?;
        }
    }
}
