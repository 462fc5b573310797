//! The gate, which the proxy and the gateways share. Start at `checks`.

pub(crate) mod checks;
pub(crate) mod identity_headers;
pub(crate) mod permit;
pub(crate) mod refusal;
pub(crate) mod request;
pub(crate) mod trusted_proxies;
