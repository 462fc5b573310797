//! Browser sign-in. `flow` leads a browser to an issuer and back, and `sessions` knows it afterwards.

mod consent;
pub(crate) mod consent_store;
pub(crate) mod cookies;
mod exchange;
pub(crate) mod flow;
mod oidc;
mod pages;
#[cfg(feature = "saml")]
mod saml;
pub(crate) mod sessions;
pub(crate) mod urls;
