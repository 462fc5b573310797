//! Why a connection could not be made, with the next step for the usual mistakes about TLS.

use std::error::Error;
use std::{fmt, io};

use rustls::{CertificateError, InvalidMessage};

#[derive(Clone, Debug)]
pub struct ConnectionError {
    cause: String,
    advice: Option<&'static str>,
}

impl ConnectionError {
    pub(crate) fn new(error: &(dyn Error + 'static)) -> Self {
        Self { cause: error.to_string(), advice: chain(error).find_map(advice) }
    }

    /// For an error whose own message says little, as those of hyper's client do.
    pub(crate) fn from_root_cause(error: &(dyn Error + 'static)) -> Self {
        let root = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        Self { cause: root.to_string(), ..Self::new(error) }
    }
}

impl fmt::Display for ConnectionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.advice {
            Some(advice) => write!(f, "{} ({advice})", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

impl Error for ConnectionError {}

/// An error and all its causes. `io::Error::source` skips the error that it wraps, so that is looked up here.
fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => error.source(),
    })
}

fn advice(error: &(dyn Error + 'static)) -> Option<&'static str> {
    if error.downcast_ref::<hyper::Error>().is_some_and(hyper::Error::is_parse) {
        return Some("if the server has TLS, its URL begins with https://");
    }
    match error.downcast_ref::<rustls::Error>()? {
        rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            Some("if the server has no TLS, its URL begins with http://")
        }
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
            Some("name the server's certificate, or its issuer's, as `ca`")
        }
        rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
            if presented.is_empty() =>
        {
            Some("make it again with a subjectAltName")
        }
        rustls::Error::InvalidCertificate(CertificateError::Other(other))
            if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)) =>
        {
            Some("name the server's certificate as `ca`")
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_is_found_through_nested_io_errors_and_never_from_text() {
        let unknown = rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer);
        let lookalike = io::Error::other(unknown.to_string());
        assert_eq!(ConnectionError::new(&lookalike).advice, None);
        let nested = io::Error::other(io::Error::other(unknown));
        assert!(ConnectionError::new(&nested).to_string().ends_with("or its issuer's, as `ca`)"));
    }
}
