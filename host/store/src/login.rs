//! A PostgreSQL URL, read as a store's is, for a connection that sqlx cannot make.

use std::io;

use attrium_transport::Stream;

use crate::error::Error;

/// Where a database is, and who connects to it.
pub struct Login {
    /// The user, the database and any options, as the first message names them.
    pub parameters: Vec<(&'static str, String)>,
    pub user: String,
    pub password: Option<String>,
    #[cfg(all(feature = "postgres", unix))]
    destination: crate::postgres::destination::Destination,
}

#[cfg(all(feature = "postgres", unix))]
impl Login {
    /// No error repeats the URL.
    pub fn parse(url: &str) -> Result<Self, Error> {
        let address = crate::postgres::address::Address::parse(url)?;
        let options = &address.options;
        let user = options.get_username().to_owned();
        let mut parameters = vec![("user", user.clone())];
        parameters.extend(options.get_database().map(|name| ("database", name.into())));
        parameters.extend(options.get_options().map(|text| ("options", text.into())));
        let destination = crate::postgres::destination::Destination::new(&address, &std::env::temp_dir())?;
        Ok(Self { parameters, user, password: address.password(), destination })
    }

    /// Opens a socket, and begins TLS on it if that is to be used.
    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        self.destination.connect().await
    }
}

#[cfg(not(all(feature = "postgres", unix)))]
impl Login {
    /// Always fails, since this build has no PostgreSQL.
    pub fn parse(_url: &str) -> Result<Self, Error> {
        Err(Error::PostgresNotBuilt)
    }

    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        Err(io::Error::other(Error::PostgresNotBuilt))
    }
}
