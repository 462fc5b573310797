//! Trust negotiation across organisations, after FAMTN (Bhargav-Spantzel, Squicciarini and Bertino, 2005).
//!
//! A user proves conditions to a provider, with credentials or through providers that know them.
//! What is proved is stored with its source and its expiry, for the ordinary policies to read. A
//! provider answers another only from conditions that were agreed to be shared, and never from a
//! value. Start at [`messages`], then read [`Provider`] and [`Wallet`]. [`linking`] builds on it.

pub mod credential;
mod issuer;
mod jwt;
mod keyring;
pub mod linking;
pub mod messages;
mod provider;
mod published;
mod settings;
mod status;
mod wallet;

pub use issuer::{Issue, Issuer};
pub use jwt::{Key, Unchecked, public_keys};
pub use keyring::Keyring;
pub use provider::Provider;
pub use settings::{Life, Settings, Trust};
pub use wallet::{Account, Held, Linker, Outcome, Requirement, User, Wallet};

/// In seconds since 1970, as in a JWT.
fn now() -> i64 {
    attrium_model::clock::unix_millis() / 1000
}

fn refuse<T>(cause: impl ToString) -> Result<T, attrium_model::Invalid> {
    Err(attrium_model::Invalid(cause.to_string()))
}
