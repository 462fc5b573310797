//! The gate, which the proxy and the gateways share. Start at `checks`.

pub(crate) mod basis;
pub(crate) mod checks;
mod envoy_input;
pub(crate) mod identity_headers;
pub(crate) mod live;
pub(crate) mod outputs;
pub(crate) mod parsed_body;
pub(crate) mod refusal;
pub(crate) mod request;
pub(crate) mod trusted_proxies;
