//! SAML 2.0 as a service provider: requests by redirect or by POST, and answers by POST or by artifact.

mod cdata;
mod encryption;
mod metadata;
mod response;
mod signatures;

use std::path::Path;
use std::sync::Arc;

use attrium_jose::{DocumentLocation, Published};
use attrium_model::Problem;
use axum::http::{Request, StatusCode, header};
use axum::response::Response;
use encryption::Decryptor;
use gamlastan::bindings::artifact::SamlArtifact;
use gamlastan::bindings::encoding::{base64_decode, base64_encode};
use gamlastan::bindings::redirect::{RedirectEncodeParams, redirect_encode};
use gamlastan::bindings::relay_state::RelayState;
use gamlastan::bindings::soap::soap_envelope_wrap;
use gamlastan::profiles::artifact_resolution::create_artifact_resolve;
use gamlastan::profiles::sso::sp::create_authn_request;
use gamlastan::profiles::sso::web_browser::{AuthnRequestOptions, bindings};
use gamlastan::security::replay::InMemoryReplayCache;
use gamlastan::xml::SamlSerialize;
use metadata::{IdentityProvider, ServiceProvider};
use signatures::{RSA_SHA256, Signer};

use super::exchange::{Assertion, Failure, Form, Pending};
use super::pages;
use crate::identity::documents;
use crate::identity::issuers::Issuer;
use crate::identity::settings::{Binding, SamlSettings};

const MAX_MESSAGE_BYTES: usize = 256 << 10;

pub struct Saml {
    pub issuer: Arc<Issuer>,
    pub provider: Arc<Published<IdentityProvider>>,
    entity_id: String,
    callback: String,
    binding: Binding,
    signer: Option<Signer>,
    decryptor: Option<Decryptor>,
    /// The assertions that have been used. Only those with a good signature get here, and they leave when they expire.
    used: Arc<InMemoryReplayCache>,
}

impl Saml {
    /// `own_url` is where our metadata is, and our name unless the settings give one.
    pub async fn new(
        issuer: Arc<Issuer>,
        settings: &SamlSettings,
        folder: &Path,
        own_url: String,
        callback: String,
    ) -> Result<Self, Problem> {
        let location = DocumentLocation::new(&settings.metadata, folder);
        let of = issuer.clone();
        let is_file = location.is_file();
        let load = move || {
            let location = location.clone();
            let of = of.clone();
            async move {
                location.read(&of.client, |text| IdentityProvider::parse(text, &of.settings.issuer)).await
            }
        };
        let files = settings.certificate.as_ref().zip(settings.key.as_ref());
        Ok(Self {
            issuer,
            provider: documents::open(is_file, load).await.map_err(Problem::new)?,
            entity_id: settings.entity_id.clone().unwrap_or(own_url),
            callback,
            binding: settings.binding,
            signer: files
                .map(|(certificate, key)| Signer::load(&folder.join(certificate), &folder.join(key)))
                .transpose()?,
            decryptor: (settings.key.as_ref().filter(|_| settings.encryption))
                .map(|key| Decryptor::load(&folder.join(key)))
                .transpose()?,
            used: InMemoryReplayCache::new().into(),
        })
    }

    /// Keeps what the same issuer knew under earlier settings: the assertions that are used, and its metadata.
    pub fn take_over_from(&mut self, earlier: &Self) {
        if self.issuer.settings.issuer == earlier.issuer.settings.issuer {
            self.used = earlier.used.clone();
        }
        if self.issuer.settings.has_keys_of(&earlier.issuer.settings) {
            self.provider = earlier.provider.clone();
        }
    }

    pub fn metadata(&self) -> String {
        let certificate = self.signer.as_ref().map(|signer| &*signer.certificate);
        ServiceProvider {
            entity_id: &self.entity_id,
            callback: &self.callback,
            binding: self.binding(),
            certificate,
            offers_encryption: self.decryptor.is_some(),
        }
        .to_xml()
    }

    fn binding(&self) -> &'static str {
        match self.binding {
            Binding::Post => bindings::HTTP_POST,
            Binding::Artifact => bindings::HTTP_ARTIFACT,
        }
    }

    /// Sends the browser to the provider. `afresh` asks for the password even if the provider knows the user.
    pub async fn begin(&self, state: &str, pending: &Pending, afresh: bool) -> Result<Response, Failure> {
        let provider = self.provider.get(|_| true).await.map_err(Failure::unreachable)?;
        let options = AuthnRequestOptions {
            sp_entity_id: self.entity_id.clone(),
            acs_url: Some(self.callback.clone()),
            protocol_binding: Some(self.binding().into()),
            destination: Some(provider.sign_on_url.clone()),
            force_authn: afresh.then_some(true),
            ..AuthnRequestOptions::default()
        };
        let mut request = create_authn_request(&options).map_err(Failure::of)?;
        request.base.id = request_id(pending);
        let mut xml = request.to_xml_string().map_err(Failure::of)?;
        if provider.takes_posts_only {
            if let Some(signer) = &self.signer {
                xml = signer.sign(&xml, &request.base.id)?;
            }
            let fields = [("SAMLRequest", &*base64_encode(xml.as_bytes())), ("RelayState", state)];
            return Ok(pages::post_to_issuer(&provider.sign_on_url, &fields));
        }
        let url = redirect_encode(&RedirectEncodeParams {
            saml_xml: xml.as_bytes(),
            is_request: true,
            destination: &provider.sign_on_url,
            relay_state: Some(&RelayState::new(state).map_err(Failure::of)?),
            signer: self.signer.as_ref().map(|signer| (&signer.key, RSA_SHA256)),
        });
        Ok(pages::redirect(&url.map_err(Failure::of)?))
    }

    pub async fn finish(self: &Arc<Self>, form: &Form, pending: &Pending) -> Result<Assertion, Failure> {
        let provider = self.provider.get(|_| true).await.map_err(Failure::unreachable)?;
        let (xml, resolved) = match (self.binding, form.get("SAMLResponse"), form.get("SAMLart")) {
            (Binding::Post, Some(posted), _) => {
                let xml = base64_decode(posted).ok().and_then(|bytes| String::from_utf8(bytes).ok());
                (xml.ok_or_else(|| Failure::of("the response is not base64 of UTF-8"))?, None)
            }
            (Binding::Artifact, _, Some(artifact)) => {
                self.resolve(&provider, artifact).await.map(|(xml, id)| (xml, Some(id)))?
            }
            _ => {
                return Err(Failure::of(
                    "the identity provider answered in another binding than `binding` says",
                ));
            }
        };
        if xml.len() > MAX_MESSAGE_BYTES {
            return Err(Failure::of(format_args!(
                "the response is over the limit of {} KiB",
                MAX_MESSAGE_BYTES >> 10
            )));
        }
        // Anyone can send XML to be checked, so that happens on another thread, where no decision waits behind it.
        let this = self.clone();
        let id = request_id(pending);
        let read = move || this.read(&provider, &xml, resolved.as_deref(), &id);
        tokio::task::spawn_blocking(read).await.map_err(|_| Failure::of("the response cannot be read"))?
    }

    /// Fetches what an artifact stands for. Returns the SOAP envelope, and the ID that it must answer.
    async fn resolve(
        &self,
        provider: &IdentityProvider,
        artifact: &str,
    ) -> Result<(String, String), Failure> {
        let decoded = SamlArtifact::decode(artifact)
            .ok()
            .filter(|decoded| decoded.matches_entity(&self.issuer.settings.issuer));
        let index = decoded
            .ok_or_else(|| Failure::of("the artifact is not this identity provider's"))?
            .endpoint_index;
        // Providers often give a wrong index, so any service in their metadata will do if none has this one.
        let services = provider.descriptor.sso_base.artifact_resolution_services.iter();
        let service = services
            .filter(|service| service.endpoint.binding == bindings::SOAP)
            .min_by_key(|service| service.index != index);
        let url = &service
            .ok_or_else(|| Failure::of("the identity provider has no artifact resolution service"))?
            .endpoint
            .location;

        let resolve = create_artifact_resolve(&self.entity_id, artifact, Some(url));
        let signed = self
            .signer
            .as_ref()
            .ok_or_else(|| Failure::of("there is no key to sign with"))?
            .sign(&resolve.to_xml_string().map_err(Failure::of)?, &resolve.id)?;
        let request = Request::post(url)
            .header(header::CONTENT_TYPE, "text/xml; charset=utf-8")
            .header("soapaction", r#""http://www.oasis-open.org/committees/security""#)
            .body(soap_envelope_wrap(&signed, None).into());
        let answer = self.issuer.client.exchange(request).await.map_err(Failure::unreachable)?;
        match (answer.status(), answer.into_body()) {
            (StatusCode::OK, envelope) => Ok((envelope, resolve.id)),
            (status, _) => Err(Failure::unreachable(format!("{url} answered {status}"))),
        }
    }
}

/// The ID of our request. It has a prefix, since an XML ID may not begin with a digit.
fn request_id(pending: &Pending) -> String {
    format!("_{}", pending.nonce)
}
