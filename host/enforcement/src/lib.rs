//! The ways in which requests reach a decision: AuthZEN, plans, OPA's data API, a reverse proxy, and gateways.
//!
//! Nothing here decides: it reads what was asked, and says or does what the decider answered. Only
//! the gate makes a permit, and nothing is forwarded without one. Start at [`authzen::dispatch`] and
//! at `Gate::check`.
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

pub mod authzen;
mod data_api;
mod gate;
mod gateways;
mod identity;
mod metrics;
mod one_or_more;
mod plan;
mod proxy;
mod request_id;
mod routes;
mod sign_in;

pub use data_api::{QuerySettings, data_routes, document_path};
pub use gate::checks::{Gate, GateSettings, InputForm, NotReady};
pub use gate::identity_headers::IdentityHeaders;
pub use gate::live::LiveGate;
pub use gate::trusted_proxies::TrustedProxies;
pub use gateways::gateway_routes;
pub use identity::issuers::Issuers;
pub use identity::settings::IssuerSettings;
pub use one_or_more::OneOrMore;
pub use proxy::{Proxy, ProxySettings, UpstreamAddress};
pub use request_id::request_id;
pub use routes::{Route, Routes};
pub use sign_in::consent_store::{ConsentChange, ConsentChoices, ConsentStore};
pub use sign_in::flow::sign_in_routes;
pub use sign_in::sessions::{ClientSecrets, SignIn, SignInSettings};
pub use sign_in::urls::CONSENT_PATH;
