//! JSON Web Keys and Tokens, for bearer tokens, sign-in, federation and plugin signatures alike.
//!
//! There is one parser of keys, one verifier of signatures, and one cache of what others publish. A key verifies only
//! what its publisher says that it is for. Start at [`UnverifiedToken`], and then read [`KeySet`] and [`Published`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

mod document;
pub mod encoding;
mod key_set;
mod keyring;
mod published;
mod signing_key;
mod token;

pub use document::{DocumentError, DocumentLocation};
pub use jsonwebtoken::Algorithm;
pub use jsonwebtoken::jwk::Jwk;
pub use key_set::{Fingerprint, KeySet, KeySetError, KeySource, thumbprint};
pub use keyring::{Keyring, Renewal};
pub use published::{CachePolicy, Published};
pub use signing_key::SigningKey;
pub use token::{CLOCK_SKEW_SECONDS, Claims, MAX_TOKEN_BYTES, Parties, TokenError, UnverifiedToken};
