//! Reads a PostgreSQL URL and the `PG…` variables, and refuses what sqlx would pass over in silence.

#[cfg(unix)]
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::error::Error;

/// The parameters that a URL may have. sqlx itself ignores one that it does not know, even a misspelt `sslmode`.
const PARAMETERS: [&str; 12] = [
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "user",
];

/// Where a database is, and how to reach it.
pub struct Address {
    pub options: PgConnectOptions,
    parameters: Vec<(String, String)>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var_os(name).map(|value| value.to_string_lossy().into_owned()).filter(|value| !value.is_empty())
}

/// sqlx takes a variable that it cannot read for one that is not set.
fn check_variable<T: std::str::FromStr>(name: &'static str, expected: &'static str) -> Result<(), Error> {
    match variable(name) {
        Some(value) if value.parse::<T>().is_err() => Err(Error::Variable { name, expected }),
        _ => Ok(()),
    }
}

impl Address {
    /// No error repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self, Error> {
        let query = url.split_once('?').map_or("", |(_, query)| query);
        let parameters: Vec<_> = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        if !parameters.iter().all(|(name, _)| PARAMETERS.contains(&name.as_str())) {
            return Err(Error::UnknownParameter(&PARAMETERS));
        }
        if !parameters.iter().any(|(name, _)| name == "sslmode") {
            check_variable::<PgSslMode>(
                "PGSSLMODE",
                "disable, allow, prefer, require, verify-ca or verify-full",
            )?;
        }
        check_variable::<u16>("PGPORT", "a port number")?;
        check_variable::<std::net::IpAddr>("PGHOSTADDR", "an IP address")?;

        let options: PgConnectOptions = url.parse().map_err(|_| Error::MalformedUrl)?;
        let name = options.get_application_name().unwrap_or("attrium").to_owned();
        // PgBouncer refuses a connection that sets `extra_float_digits`, and the store has no floats.
        Ok(Self { options: options.application_name(&name).extra_float_digits(None), parameters })
    }

    /// A parameter of the URL, or else the variable that stands for it.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let given = self.parameters.iter().rfind(|(other, _)| other == name).map(|(_, value)| value.clone());
        given.or_else(|| variable(&format!("PG{}", name.to_uppercase()))).filter(|value| !value.is_empty())
    }

    /// The password, from the URL, `PGPASSWORD` or a password file.
    #[cfg(unix)]
    pub fn password(&self) -> Option<String> {
        // sqlx shows it only within a URL, and panics on a user or a host that makes none.
        let url = self.options.clone().username("user").host("host").to_url_lossy();
        form_urlencoded::parse(url.password()?.as_bytes()).next().map(|(password, _)| password.into_owned())
    }

    /// The file of the only certificates to trust, if the connection may use TLS and one is named.
    pub fn root_certificate(&self) -> Option<String> {
        let is_local = self.options.get_socket().is_some() || self.options.get_host().starts_with('/');
        let is_plain = matches!(self.options.get_ssl_mode(), PgSslMode::Disable | PgSslMode::Allow);
        self.parameter("sslrootcert").filter(|_| !is_local && !is_plain)
    }
}
