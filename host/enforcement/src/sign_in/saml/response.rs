//! Reads the identity provider's answer: finds its one assertion, checks it, and takes its claims.

use std::time::SystemTime;

use attrium_jose::Claims;
use gamlastan::bindings::soap::SOAP11_NS;
use gamlastan::core::assertion::attribute::AttributeValue;
use gamlastan::core::assertion::name_id::{NameId, NameIdOrEncryptedId};
use gamlastan::core::assertion::types::AssertionRef;
use gamlastan::core::constants::NAMEID_TRANSIENT;
use gamlastan::core::namespace::{SAML_ASSERTION_NS, SAML_PROTOCOL_NS};
use gamlastan::core::protocol::artifact::ArtifactResponseRef;
use gamlastan::core::protocol::response::{Response, ResponseRef};
use gamlastan::profiles::artifact_resolution::process_artifact_response;
use gamlastan::profiles::sso::sp::process_response_with_verified_signatures;
use gamlastan::profiles::sso::web_browser::AuthnResult;
use gamlastan::security::config::SecurityConfig;
use gamlastan::xml::helpers::{find_child_element, find_child_elements};
use gamlastan::xml::{Document, NodeId, SamlDeserialize, parse_secure};
use serde_json::Value;

use super::encryption::{Encrypted, in_namespaces_of};
use super::metadata::IdentityProvider;
use super::{Saml, cdata, signatures};
use crate::identity::claims;
use crate::sign_in::exchange::{Assertion, Failure};

const LEEWAY_SECONDS: u64 = 60;

/// A response whose one assertion is in the clear, and is covered by the identity provider's signature.
struct Signed {
    response: Response,
    /// The IDs of the elements that have a good signature.
    ids: Vec<String>,
    was_encrypted: bool,
    has_encrypted_attributes: bool,
}

impl Saml {
    /// Reads a response. If it is the answer to an artifact, `resolved` has the ID of the request for it.
    pub(super) fn read(
        &self,
        provider: &IdentityProvider,
        xml: &str,
        resolved: Option<&str>,
        request_id: &str,
    ) -> Result<Assertion, Failure> {
        let Signed { mut response, ids, was_encrypted, has_encrypted_attributes } =
            self.verify(provider, xml, resolved)?;
        let has_name_id = supply_name_id(&mut response);
        let checks = SecurityConfig {
            clock_skew_seconds: LEEWAY_SECONDS,
            require_signed_assertions: false,
            ..SecurityConfig::new()
        };
        let settings = &self.issuer.settings;
        let result = process_response_with_verified_signatures(
            &response,
            &checks,
            &*self.used,
            &self.entity_id,
            &self.callback,
            Some(request_id),
            &settings.issuer,
            &Vec::from_iter(ids.iter().map(String::as_str)),
            SystemTime::now().into(),
        );
        let result = result
            .map_err(Failure::of)
            .map_err(|failure| if was_encrypted { conceal(failure) } else { failure })?;
        let is_transient = result.name_id_format.as_deref() == Some(NAMEID_TRANSIENT);
        if settings.subject_claim == "sub" && (is_transient || !has_name_id) {
            return Err(Failure::of(
                "the NameID is missing, encrypted or transient, so it names no one; set `subject_claim` to an attribute",
            ));
        }

        let mut claims = claims_of(&result);
        if has_name_id {
            claims.insert("sub".into(), result.name_id.trim_ascii().into());
        }
        if has_encrypted_attributes {
            claims::mark_incomplete(
                &mut claims,
                &[],
                "the assertion has attributes that are encrypted one by one",
            );
        }
        Ok(Assertion { claims, expires: result.session_not_on_or_after.map(|end| end.timestamp_millis()) })
    }

    fn verify(
        &self,
        provider: &IdentityProvider,
        xml: &str,
        resolved: Option<&str>,
    ) -> Result<Signed, Failure> {
        let xml = cdata::as_text(xml).map_err(not_xml)?;
        let document = parse_secure(&xml).map_err(not_xml)?;
        let root = document.document_element().ok_or_else(|| Failure::of("the response is empty"))?;
        let (wrapper, node) = resolved.map_or(Ok((None, root)), |id| {
            unwrap(&document, root, id).map(|(outer, inner)| (Some(outer), inner))
        })?;
        let response = ResponseRef::from_xml(&document, node).map_err(Failure::of)?.to_owned();
        check_status(&response)?;

        // Each of these holds the assertion, so any one's signature covers it.
        let mut holders = Vec::from_iter(wrapper.into_iter().chain([node]));
        let children = |name| find_child_elements(&document, node, SAML_ASSERTION_NS, name);
        let encrypted = match (&children("Assertion")[..], &children("EncryptedAssertion")[..]) {
            ([plain], []) => {
                holders.push(*plain);
                None
            }
            ([], [encrypted]) => Some(*encrypted),
            _ => return Err(Failure::of("the response must hold one assertion")),
        };
        let ids = signatures::verify(&xml, &document, &holders, &provider.verifiers)?;
        let signed = Signed {
            response,
            ids: ids.into_iter().map(String::from).collect(),
            was_encrypted: encrypted.is_some(),
            has_encrypted_attributes: has_encrypted_attributes(&document),
        };
        let Some(place) = encrypted else { return signed.unless_unsigned() };

        let decryptor = self.decryptor.as_ref().ok_or_else(|| {
            Failure::of("the assertion is encrypted; in `saml`, set `encryption`, `certificate` and `key`")
        })?;
        let decrypted = decryptor.decrypt(&Encrypted::read(&document, place)?);
        let opened = decrypted
            .ok_or_else(|| Failure::of("it is not encrypted to our key, or has been changed"))
            .and_then(|plain| signed.with_decrypted(&in_namespaces_of(&document, place, &plain), provider));
        opened.map_err(conceal)
    }
}

/// Keeps the cause of an encrypted assertion's failure for the log. With CBC, whoever may change a ciphertext and learn
/// how it then fails can read it.
fn conceal(Failure { cause, .. }: Failure) -> Failure {
    Failure { detail: Some(cause), ..Failure::of("the encrypted assertion cannot be used; the log says why") }
}

impl Signed {
    fn unless_unsigned(self) -> Result<Self, Failure> {
        if self.ids.is_empty() { Err(Failure::of("the assertion is not signed")) } else { Ok(self) }
    }

    /// Puts the assertion in `xml` in place of the encrypted one.
    fn with_decrypted(mut self, xml: &str, provider: &IdentityProvider) -> Result<Self, Failure> {
        // A parser's message could quote what was encrypted.
        let malformed = || Failure::of("what was encrypted is not one well-formed assertion");
        let xml = cdata::as_text(xml).map_err(|_| malformed())?;
        let document = parse_secure(&xml).map_err(|_| malformed())?;
        let root = document.document_element().ok_or_else(malformed)?;
        let [node] = find_child_elements(&document, root, SAML_ASSERTION_NS, "Assertion")[..] else {
            return Err(malformed());
        };
        let ids = signatures::verify(&xml, &document, &[node], &provider.verifiers)?;
        self.ids.extend(ids.into_iter().map(String::from));
        self.response.assertions =
            vec![AssertionRef::from_xml(&document, node).map_err(|_| malformed())?.to_owned()];
        self.response.encrypted_assertions.clear();
        self.has_encrypted_attributes = has_encrypted_attributes(&document);
        self.unless_unsigned()
    }
}

fn not_xml(error: impl std::fmt::Display) -> Failure {
    Failure::of(format_args!("the response is not acceptable XML: {error}"))
}

fn check_status(response: &Response) -> Result<(), Failure> {
    let status = &response.base.status;
    if status.is_success() {
        return Ok(());
    }
    let code = status.status_code.sub_status.as_deref().unwrap_or(&status.status_code);
    let name = code.value.rsplit(':').next().unwrap_or_default();
    Err(Failure::of(format_args!("the identity provider refused, with `{name:.64}`")))
}

fn has_encrypted_attributes(document: &Document) -> bool {
    let mut elements =
        document.descendants(document.root()).into_iter().filter_map(|node| document.element(node));
    elements.any(|element| element.matches_name_ns(SAML_ASSERTION_NS, "EncryptedAttribute"))
}

/// Gives the assertion an empty NameID if it has none that can be read, and returns whether it had one. SAML asks for
/// none and ADFS sends none, but the library needs one.
fn supply_name_id(response: &mut Response) -> bool {
    let Some(subject) = response.assertions.first_mut().and_then(|assertion| assertion.subject.as_mut())
    else {
        return false;
    };
    let has_one = matches!(subject.name_id, Some(NameIdOrEncryptedId::NameId(_)));
    if !has_one {
        let empty = NameId {
            value: String::new(),
            format: None,
            name_qualifier: None,
            sp_name_qualifier: None,
            sp_provided_id: None,
        };
        subject.name_id = Some(NameIdOrEncryptedId::NameId(empty));
    }
    has_one
}

/// The `ArtifactResponse` in an envelope, and the `Response` in that.
fn unwrap<'a>(document: &'a Document<'a>, envelope: NodeId, id: &str) -> Result<(NodeId, NodeId), Failure> {
    let body = find_child_element(document, envelope, SOAP11_NS, "Body");
    let outer =
        body.and_then(|body| find_child_element(document, body, SAML_PROTOCOL_NS, "ArtifactResponse"));
    let outer = outer.ok_or_else(|| Failure::of("the identity provider did not resolve the artifact"))?;
    let answer = ArtifactResponseRef::from_xml(document, outer).map_err(Failure::of)?.to_owned();
    process_artifact_response(&answer, id).map_err(Failure::of)?;
    let inner = find_child_element(document, outer, SAML_PROTOCOL_NS, "Response");
    Ok((outer, inner.ok_or_else(|| Failure::of("the artifact is used up or has expired"))?))
}

/// An assertion's claims, but for `sub`. Every attribute is a list, since SAML does not say which may have several values.
fn claims_of(result: &AuthnResult) -> Claims {
    let mut claims = Claims::new();
    for attribute in &result.attributes {
        let friendly_name = attribute.friendly_name.iter().filter(|name| **name != attribute.name);
        for name in friendly_name.chain([&attribute.name]) {
            let claim = claims.entry(name).or_insert(Value::Array(Vec::new()));
            for value in &attribute.values {
                add_value(claim, value);
            }
        }
    }
    claims.remove("sub");
    claims.insert("iss".into(), result.idp_entity_id.as_str().into());
    claims.insert("acr".into(), result.authn_context_class_ref.as_deref().into());
    claims
}

fn add_value(claim: &mut Value, value: &AttributeValue) {
    let value = match value {
        // A provider that indents its XML puts each value on a line of its own.
        AttributeValue::String(text) if text.starts_with('\n') => text.trim_ascii().into(),
        AttributeValue::String(text) | AttributeValue::DateTime(text) => text.as_str().into(),
        // The library leaves these in base64.
        AttributeValue::Base64(text) => String::from_utf8_lossy(text).into(),
        AttributeValue::NameId(name) => name.value.as_str().into(),
        AttributeValue::Integer(number) => (*number).into(),
        AttributeValue::Boolean(truth) => (*truth).into(),
        AttributeValue::Null => return,
        AttributeValue::Xml(_) => {
            *claim = claims::unknown("one of its values is XML");
            return;
        }
    };
    if let Value::Array(values) = claim {
        values.push(value);
    }
}
