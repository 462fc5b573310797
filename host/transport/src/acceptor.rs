//! A listener's certificate, which can be replaced while it serves.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use attrium_model::Problem;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::sign::SingleCertAndKey;
use tokio_rustls::TlsAcceptor;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::tls::certified_key;

/// A certificate chain with its key, ready to serve.
#[derive(Clone)]
pub struct ServerIdentity {
    config: Arc<ServerConfig>,
    /// When the first of the chain's certificates expires, in seconds since 1970, if any has a date that can be read.
    pub expires: Option<u64>,
}

impl ServerIdentity {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, Problem> {
        let certified = certified_key(certificate, key)?;
        let parsed = certified.cert.iter().filter_map(|der| Certificate::from_der(der).ok());
        let expires =
            parsed.map(|one| one.tbs_certificate.validity.not_after.to_unix_duration().as_secs()).min();
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(Problem::new)?;
        let resolver = Arc::new(SingleCertAndKey::from(certified));
        let mut config = builder.with_no_client_auth().with_cert_resolver(resolver);
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self { config: config.into(), expires })
    }
}

/// Clones share the identity.
#[derive(Clone)]
pub struct Acceptor(Arc<ArcSwap<ServerConfig>>);

impl Acceptor {
    pub fn new(identity: ServerIdentity) -> Self {
        Self(ArcSwap::new(identity.config).into())
    }

    /// New connections get this identity. Open ones go on.
    pub fn replace(&self, identity: ServerIdentity) {
        self.0.store(identity.config);
    }

    pub(crate) fn current(&self) -> TlsAcceptor {
        self.0.load_full().into()
    }
}
