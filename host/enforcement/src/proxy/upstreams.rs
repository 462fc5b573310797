//! The services behind the proxy, each with its clients.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use attrium_transport::tls::Trust;
use attrium_transport::{Client, Connector, HttpVersion};
use axum::http::Uri;
use axum::http::uri::{Authority, PathAndQuery, Scheme};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum UpstreamAddress {
    Origin(Scheme, Authority),
    Unix(PathBuf),
}

pub struct Upstream {
    scheme: Scheme,
    authority: Authority,
    /// gRPC goes by HTTP/2, and all else by HTTP/1.1.
    pub http1: Client,
    pub http2: Client,
}

pub struct Upstreams {
    default: Option<Arc<Upstream>>,
    of_routes: Vec<Option<Arc<Upstream>>>,
}

impl Upstream {
    fn new(address: &UpstreamAddress, trust: &Trust) -> Self {
        let (connector, scheme, authority) = match address {
            UpstreamAddress::Origin(scheme, authority) => {
                (Connector::direct(), scheme.clone(), authority.clone())
            }
            UpstreamAddress::Unix(path) => {
                (Connector::unix(path), Scheme::HTTP, Authority::from_static("localhost"))
            }
        };
        let http1 = Client::for_upstream(connector.clone(), trust.clone(), HttpVersion::Http1);
        let http2 = Client::for_upstream(connector, trust.clone(), HttpVersion::Http2);
        Self { scheme, authority, http1, http2 }
    }

    pub fn url(&self, target: PathAndQuery) -> axum::http::Result<Uri> {
        Uri::builder()
            .scheme(self.scheme.clone())
            .authority(self.authority.clone())
            .path_and_query(target)
            .build()
    }
}

impl Upstreams {
    /// Routes with the same upstream share its connections.
    pub fn new(
        default: Option<UpstreamAddress>,
        of_routes: Vec<Option<UpstreamAddress>>,
        trust: &Trust,
    ) -> Self {
        let mut made = HashMap::new();
        let mut open = |address: Option<UpstreamAddress>| {
            Some(
                made.entry(address?)
                    .or_insert_with_key(|address| Arc::new(Upstream::new(address, trust)))
                    .clone(),
            )
        };
        Self { default: open(default), of_routes: of_routes.into_iter().map(open).collect() }
    }

    /// The upstream for the route at a place in the file.
    pub fn of_route(&self, route: Option<usize>) -> Option<&Upstream> {
        let own = route.and_then(|at| self.of_routes.get(at)?.as_deref());
        own.or(self.default.as_deref())
    }
}
