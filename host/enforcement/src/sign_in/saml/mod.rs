//! SAML 2.0 as a service provider: requests by redirect, and answers by POST or by artifact.

mod metadata;
mod signatures;

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use attrium_jose::{Claims, DocumentLocation, Published};
use attrium_model::Problem;
use axum::http::{Request, StatusCode, header};
use gamlastan::bindings::artifact::SamlArtifact;
use gamlastan::bindings::encoding::base64_decode;
use gamlastan::bindings::redirect::{RedirectEncodeParams, redirect_encode};
use gamlastan::bindings::relay_state::RelayState;
use gamlastan::bindings::soap::{SOAP11_NS, soap_envelope_wrap};
use gamlastan::core::assertion::attribute::AttributeValue;
use gamlastan::core::constants::NAMEID_TRANSIENT;
use gamlastan::core::namespace::{SAML_ASSERTION_NS, SAML_PROTOCOL_NS};
use gamlastan::core::protocol::artifact::ArtifactResponseRef;
use gamlastan::core::protocol::response::ResponseRef;
use gamlastan::profiles::artifact_resolution::{create_artifact_resolve, process_artifact_response};
use gamlastan::profiles::sso::sp::{create_authn_request, process_response_with_verified_signatures};
use gamlastan::profiles::sso::web_browser::{AuthnRequestOptions, AuthnResult, bindings};
use gamlastan::security::config::SecurityConfig;
use gamlastan::security::replay::InMemoryReplayCache;
use gamlastan::xml::helpers::find_child_element;
use gamlastan::xml::{Document, NodeId, SamlDeserialize, SamlSerialize, parse_secure};
use metadata::{IdentityProvider, ServiceProvider};
use serde_json::Value;
use signatures::{RSA_SHA256, Signer};

use super::exchange::{Assertion, Failure, Form, Pending};
use crate::identity::documents;
use crate::identity::issuers::Issuer;
use crate::identity::settings::{Binding, SamlSettings};

const MAX_MESSAGE_BYTES: usize = 256 << 10;
const LEEWAY_SECONDS: u64 = 60;

pub struct Saml {
    pub issuer: Arc<Issuer>,
    pub provider: Arc<Published<IdentityProvider>>,
    entity_id: String,
    callback: String,
    binding: Binding,
    signer: Option<Signer>,
    /// The assertions that have been used. Only those with a good signature get here, and they leave when they expire.
    used: InMemoryReplayCache,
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
            used: InMemoryReplayCache::new(),
        })
    }

    pub fn metadata(&self) -> String {
        let certificate = self.signer.as_ref().map(|signer| &*signer.certificate);
        ServiceProvider {
            entity_id: &self.entity_id,
            callback: &self.callback,
            binding: self.binding(),
            certificate,
        }
        .to_xml()
    }

    fn binding(&self) -> &'static str {
        match self.binding {
            Binding::Post => bindings::HTTP_POST,
            Binding::Artifact => bindings::HTTP_ARTIFACT,
        }
    }

    /// Where to send the browser. `afresh` asks for the password even if the provider knows the user.
    pub async fn begin(&self, state: &str, pending: &Pending, afresh: bool) -> Result<String, Failure> {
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
        redirect_encode(&RedirectEncodeParams {
            saml_xml: request.to_xml_string().map_err(Failure::of)?.as_bytes(),
            is_request: true,
            destination: &provider.sign_on_url,
            relay_state: Some(&RelayState::new(state).map_err(Failure::of)?),
            signer: self.signer.as_ref().map(|signer| (&signer.key, RSA_SHA256)),
        })
        .map_err(Failure::of)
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

    fn read(
        &self,
        provider: &IdentityProvider,
        xml: &str,
        resolved: Option<&str>,
        request_id: &str,
    ) -> Result<Assertion, Failure> {
        let document = parse_secure(xml)
            .map_err(|error| Failure::of(format_args!("the response is not acceptable XML: {error}")))?;
        let root = document.document_element().ok_or_else(|| Failure::of("the response is empty"))?;
        let (wrapper, node) = resolved.map_or(Ok((None, root)), |id| {
            unwrap(&document, root, id).map(|(outer, inner)| (Some(outer), inner))
        })?;
        let response = ResponseRef::from_xml(&document, node).map_err(Failure::of)?.to_owned();
        let status = &response.base.status;
        if !status.is_success() {
            let code = status.status_code.sub_status.as_deref().unwrap_or(&status.status_code);
            return Err(Failure::of(format_args!(
                "the identity provider refused, with `{:.64}`",
                code.value.rsplit(':').next().unwrap_or_default()
            )));
        }
        if !response.encrypted_assertions.is_empty() {
            return Err(Failure::of("the assertion is encrypted; have the identity provider only sign it"));
        }
        let assertion = find_child_element(&document, node, SAML_ASSERTION_NS, "Assertion")
            .filter(|_| response.assertions.len() == 1);
        let assertion = assertion.ok_or_else(|| Failure::of("the response must hold one assertion"))?;

        // Each of these holds the assertion, so any one's signature covers it.
        let holders: Vec<NodeId> = wrapper.into_iter().chain([node, assertion]).collect();
        let signed = signatures::verify(xml, &document, &holders, &provider.verifiers)?;
        let checks = SecurityConfig {
            clock_skew_seconds: LEEWAY_SECONDS,
            require_signed_assertions: false,
            ..SecurityConfig::new()
        };
        let result = process_response_with_verified_signatures(
            &response,
            &checks,
            &self.used,
            &self.entity_id,
            &self.callback,
            Some(request_id),
            &self.issuer.settings.issuer,
            &signed,
            SystemTime::now().into(),
        );
        let result = result.map_err(Failure::of)?;
        if self.issuer.settings.subject_claim == "sub"
            && result.name_id_format.as_deref() == Some(NAMEID_TRANSIENT)
        {
            return Err(Failure::of(
                "the NameID is transient, so it names no one; set `subject_claim` to an attribute",
            ));
        }
        Ok(Assertion {
            expires: result.session_not_on_or_after.map(|end| end.timestamp_millis()),
            claims: claims(result),
        })
    }
}

/// The ID of our request. It has a prefix, since an XML ID may not begin with a digit.
fn request_id(pending: &Pending) -> String {
    format!("_{}", pending.nonce)
}

/// The `ArtifactResponse` in an envelope, and the `Response` in that.
fn unwrap<'a>(document: &'a Document<'a>, envelope: NodeId, id: &str) -> Result<(NodeId, NodeId), Failure> {
    let body = find_child_element(document, envelope, SOAP11_NS, "Body");
    let outer =
        body.and_then(|body| find_child_element(document, body, SAML_PROTOCOL_NS, "ArtifactResponse"));
    let outer = outer.ok_or_else(|| Failure::of("the identity provider did not resolve the artifact"))?;
    process_artifact_response(
        &ArtifactResponseRef::from_xml(document, outer).map_err(Failure::of)?.to_owned(),
        id,
    )
    .map_err(Failure::of)?;
    Ok((
        outer,
        find_child_element(document, outer, SAML_PROTOCOL_NS, "Response")
            .ok_or_else(|| Failure::of("the artifact is used up or has expired"))?,
    ))
}

/// An assertion's claims. Every attribute is a list, since SAML does not say which may have several values.
fn claims(result: AuthnResult) -> Claims {
    let value = |value: &AttributeValue| match value {
        AttributeValue::String(text) | AttributeValue::DateTime(text) => Some(Value::from(text.as_str())),
        AttributeValue::NameId(name) => Some(name.value.as_str().into()),
        AttributeValue::Integer(number) => Some((*number).into()),
        AttributeValue::Boolean(truth) => Some((*truth).into()),
        _ => None,
    };
    let mut claims = Claims::new();
    for attribute in &result.attributes {
        for name in [&attribute.name]
            .into_iter()
            .chain(attribute.friendly_name.iter().filter(|name| **name != attribute.name))
        {
            if let Value::Array(values) = claims.entry(name).or_insert(Value::Array(Vec::new())) {
                values.extend(attribute.values.iter().filter_map(value));
            }
        }
    }
    claims.insert("iss".into(), result.idp_entity_id.into());
    claims.insert("sub".into(), result.name_id.trim_ascii().into());
    claims.insert("acr".into(), result.authn_context_class_ref.into());
    claims
}
