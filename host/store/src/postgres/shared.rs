//! What a process knows of the server that it shares with other replicas.
//!
//! After a failover the old primary may stay up, and open connections stay on it. Only a new connection shows which
//! server has the address now. So one is made every so often, and leases count from the last that found no change.

use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use attrium_model::Moment;
use attrium_system::clock;
use attrium_system::clock::Pace;
use attrium_system::sync::lock;
use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection, PgConnection};

use super::address::Address;
use super::connection::{identify, local_commit};
use super::signals::Outbound;
use crate::backend::ServerId;
use crate::error::Error;
use crate::timeouts::in_time;

const TOO_MANY_CONNECTIONS: &str = "53300";

pub struct Shared {
    options: PgConnectOptions,
    /// What each transaction that writes must run first. It may be empty.
    pub local_commit: String,
    /// The server that the address last led to, and a time from before that connection began.
    found: Mutex<Option<(ServerId, Moment)>>,
    /// Held during a check, so that those who need one at the same time share it.
    checking: tokio::sync::Mutex<()>,
    pub signals: Outbound,
    #[cfg(unix)]
    _tunnel: Option<super::tunnel::Tunnel>,
}

impl Shared {
    pub fn new(
        address: Address,
        followers: &[String],
        #[cfg_attr(not(unix), expect(unused))] folder: &Path,
    ) -> Result<Self, Error> {
        #[cfg(unix)]
        let tunnel =
            address.root_certificate().map(|_| super::tunnel::Tunnel::open(&address, folder)).transpose()?;
        #[cfg(unix)]
        let options = match &tunnel {
            Some(tunnel) => tunnel.redirect(address.options),
            None => address.options,
        };
        // With no tunnel, the system's certificates are trusted too. Only the server's name makes that safe.
        #[cfg(not(unix))]
        let options = match address.root_certificate() {
            Some(_) => address.options.ssl_mode(sqlx::postgres::PgSslMode::VerifyFull),
            None => address.options,
        };
        Ok(Self {
            options,
            local_commit: local_commit(followers),
            found: Mutex::default(),
            checking: Default::default(),
            signals: Outbound::default(),
            #[cfg(unix)]
            _tunnel: tunnel,
        })
    }

    pub fn options(&self) -> &PgConnectOptions {
        &self.options
    }

    /// Notes where a connection led that `began` then.
    pub fn note(&self, server: ServerId, began: Moment) {
        let mut found = lock(&self.found);
        if found.is_none_or(|(_, latest)| latest <= began) {
            *found = Some((server, began));
        }
    }

    /// When the address was last known to lead to `server`.
    pub fn confirmed(&self, server: ServerId) -> Result<Moment, Error> {
        match *lock(&self.found) {
            Some((found, began)) if found == server => Ok(began),
            Some(_) => Err(Error::Moved),
            None => Ok(Moment::ZERO),
        }
    }

    /// Fails unless the address has led to `server` within `max_age`, or does now.
    pub async fn confirm(&self, server: ServerId, max_age: Duration) -> Result<(), Error> {
        let oldest = clock::now().saturating_sub(max_age);
        let _checking = self.checking.lock().await;
        if self.confirmed(server).is_ok_and(|began| began >= oldest) {
            return Ok(());
        }
        let began = clock::now();
        match in_time(self.look()).await {
            Ok(found) => self.note(found, began),
            // A full server says nothing of which it is. To stop here would let any busy client of it stop all decisions.
            Err(error) if error.has_code(TOO_MANY_CONNECTIONS) && self.confirmed(server).is_ok() => {
                static LOG: Pace = Pace::new();
                if LOG.is_due() {
                    tracing::warn!("a failover would go unnoticed: {error}");
                }
                self.note(server, began);
            }
            Err(error) => return Err(error),
        }
        self.confirmed(server).map(|_| ())
    }

    async fn look(&self) -> Result<ServerId, Error> {
        let mut connection = PgConnection::connect_with(&self.options).await?;
        let server = identify(&mut connection).await?;
        connection.close().await.ok();
        Ok(server)
    }
}
