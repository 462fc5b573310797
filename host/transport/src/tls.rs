//! TLS settings from PEM files.

use std::path::Path;
use std::sync::Arc;

use attrium_model::{Problem, text};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
pub use tokio_rustls::{TlsAcceptor, TlsConnector};

const MAX_PEM_BYTES: u64 = 1 << 20;

/// Serves a certificate chain, leaf first, with its key.
pub fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Problem> {
    let chain = certificates(certificate)?;
    // Neither an excerpt nor the parser's message may show a line of the key.
    let pem = text::read(key, MAX_PEM_BYTES).map_err(|problem| Problem::new(problem.one_line()))?;
    let private = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| Problem::in_file(key, "there is no unencrypted private key in PEM form here"))?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map_err(|error| {
            Problem::in_file(key, format_args!("this key cannot serve {}: {error}", certificate.display()))
        })?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

/// Trusts the certificates in `ca`, or else the system's.
pub fn connector(ca: Option<&Path>) -> Result<TlsConnector, Problem> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?,
    );
    if roots.is_empty() {
        return Err(Problem::new("there is no certificate to trust")
            .help("name a PEM file as `ca` under [consistency]"));
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions();
    Ok(Arc::new(builder.map_err(Problem::new)?.with_root_certificates(roots).with_no_client_auth()).into())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let found = CertificateDer::pem_slice_iter(text::read(path, MAX_PEM_BYTES)?.as_bytes())
        .collect::<Result<Vec<_>, _>>();
    found
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| Problem::in_file(path, "there is no certificate in PEM form here"))
}
