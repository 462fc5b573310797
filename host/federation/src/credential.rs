//! SD-JWTs (RFC 9901): making one, showing some of its claims, and reading what was shown.

use std::collections::{HashMap, HashSet};

use attrium_jose::{CLOCK_SKEW_SECONDS, KeySet, MAX_TOKEN_BYTES, SigningKey, UnverifiedToken, encoding};
use attrium_model::Invalid;
use attrium_system::clock::unix_seconds;
use jsonwebtoken::jwk::Jwk;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::refusal::refuse;
use crate::status::Status;

const KIND: &str = "+sd-jwt";
const BINDING: &str = "kb+jwt";
const MAX_DEPTH: usize = 32;
/// How long a holder's signature on a presentation stays good.
const BINDING_SECONDS: i64 = 300;
pub(crate) const RESERVED: [&str; 10] =
    ["iss", "iat", "nbf", "exp", "cnf", "vct", "status", "_sd", "_sd_alg", "..."];

/// The claims that a holder cannot hide.
#[derive(Deserialize)]
pub(crate) struct VisibleClaims {
    pub exp: i64,
    pub status: Option<Status>,
    cnf: Confirmation,
}

#[derive(Deserialize)]
struct Confirmation {
    jwk: Jwk,
}

#[derive(Deserialize)]
struct Binding {
    iat: i64,
    aud: String,
    nonce: String,
    sd_hash: String,
}

/// A credential, or a presentation of one. Parsing it verifies nothing.
pub struct Credential<'a> {
    text: &'a str,
    pub(crate) jwt: UnverifiedToken<'a>,
    /// The claims, with each disclosure put in its place.
    claims: Value,
    /// Each disclosure, and the path of what it discloses.
    disclosures: Vec<(&'a str, Vec<String>)>,
}

/// Makes a credential in the form that an issuer hands over. Its holder can show or hide each of `claims`.
pub(crate) fn issue(
    key: &SigningKey,
    mut plain: Map<String, Value>,
    claims: &Map<String, Value>,
) -> Result<String, Invalid> {
    let mut disclosures = Vec::new();
    for (name, value) in claims {
        if RESERVED.contains(&name.as_str()) || plain.contains_key(name) {
            return refuse(format_args!("a claim cannot be called `{name}`"));
        }
        disclosures.push(encoding::encode(json!([encoding::nonce()?, name, value]).to_string()));
    }
    let mut digests: Vec<String> =
        disclosures.iter().map(|disclosure| encoding::digest(disclosure)).collect();
    digests.sort();
    plain.extend([("_sd".into(), digests.into()), ("_sd_alg".into(), "sha-256".into())]);
    let mut text = key.sign("dc+sd-jwt", &plain)? + "~";
    for disclosure in disclosures {
        text += &disclosure;
        text.push('~');
    }
    Credential::parse(&text)?;
    Ok(text)
}

/// Puts disclosures in their places, as section 7.1 of the RFC describes.
struct Disclosures<'a> {
    unused: HashMap<String, &'a str>,
    seen: HashSet<String>,
    used: Vec<(&'a str, Vec<String>)>,
}

impl Disclosures<'_> {
    /// Takes the disclosure with a digest. The outer `None` means malformed, and the inner one undisclosed.
    fn take(&mut self, digest: &Value, path: &[String], length: usize) -> Option<Option<Vec<Value>>> {
        let digest = digest.as_str().filter(|digest| self.seen.insert((*digest).into()))?;
        let Some(text) = self.unused.remove(digest) else { return Some(None) };
        let Value::Array(parts) = encoding::decode_json(text)? else { return None };
        let name = parts.get(1).and_then(Value::as_str).filter(|_| length == 3).map(String::from);
        self.used.push((text, path.iter().cloned().chain(name).collect()));
        (parts.len() == length).then_some(Some(parts))
    }

    /// Replaces the digests within a value by what is disclosed. Gives `None` if anything is malformed.
    fn open(&mut self, value: Value, path: &[String], depth: usize) -> Option<Value> {
        let depth = Some(depth + 1).filter(|depth| *depth <= MAX_DEPTH)?;
        match value {
            Value::Object(mut members) => {
                for digest in members
                    .remove("_sd")
                    .map_or(Some(Vec::new()), |digests| serde_json::from_value(digests).ok())?
                {
                    if let Some([_, name, value]) = self.take(&digest, path, 3)?.as_deref() {
                        let name = name
                            .as_str()
                            .filter(|name| !["_sd", "..."].contains(name) && !members.contains_key(*name))?;
                        members.insert(name.into(), value.clone());
                    }
                }
                let open = |(name, value): (String, Value)| {
                    Some((name.clone(), self.open(value, &[path, &[name]].concat(), depth)?))
                };
                members.into_iter().map(open).collect::<Option<Map<_, _>>>().map(Value::Object)
            }
            Value::Array(items) => {
                let mut shown = Vec::new();
                for item in items {
                    let item = match item
                        .as_object()
                        .filter(|members| members.len() == 1)
                        .and_then(|members| members.get("..."))
                    {
                        Some(digest) => self.take(digest, path, 2)?.and_then(|mut parts| parts.pop()),
                        None => Some(item),
                    };
                    if let Some(item) = item {
                        shown.push(self.open(item, path, depth)?);
                    }
                }
                Some(shown.into())
            }
            plain => Some(plain),
        }
    }
}

impl<'a> Credential<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Invalid> {
        let parts: Vec<&str> = text.split('~').collect();
        let ([signed, listed @ .., _], ..=MAX_TOKEN_BYTES) = (&parts[..], text.len()) else {
            return refuse(format_args!("it is no SD-JWT of up to {} KiB", MAX_TOKEN_BYTES >> 10));
        };
        let jwt = UnverifiedToken::parse_typed(signed, KIND)?;
        if !["", "sha-256"].contains(&jwt.string_claim("_sd_alg")) {
            return refuse("its digests are not SHA-256");
        }
        let mut opening = Disclosures {
            unused: listed.iter().map(|text| (encoding::digest(text), *text)).collect(),
            seen: HashSet::new(),
            used: Vec::new(),
        };
        let claims =
            opening.open(jwt.claims().clone(), &[], 0).filter(|_| opening.used.len() == listed.len());
        let Some(claims) = claims else {
            return refuse("a disclosure is malformed, repeated, or not its own");
        };
        // If such a claim were a disclosure, a holder could leave out an expiry or a revocation.
        if opening.used.iter().any(|(_, path)| {
            path.first().is_some_and(|name| name != "iat" && RESERVED.contains(&name.as_str()))
        }) {
            return refuse("a claim that must always be shown can be left out");
        }
        Ok(Self { text, jwt, claims, disclosures: opening.used })
    }

    pub fn issuer(&self) -> &str {
        self.jwt.string_claim("iss")
    }

    pub fn type_name(&self) -> &str {
        self.jwt.string_claim("vct")
    }

    pub fn has_expired(&self) -> bool {
        self.jwt.claims().get("exp").and_then(Value::as_i64).is_none_or(|end| end <= unix_seconds())
    }

    /// The thumbprint of the key that the credential is bound to.
    pub fn holder(&self) -> Result<String, Invalid> {
        let key = self.jwt.claims().pointer("/cnf/jwk").and_then(|key| Jwk::deserialize(key).ok());
        key.map_or_else(|| refuse("it is bound to no key"), |key| attrium_jose::thumbprint(&key))
    }

    /// Finds a claim by its name, or else by a path with dots.
    pub fn claim(&self, name: &str) -> Option<&Value> {
        self.claims
            .get(name)
            .or_else(|| name.split('.').try_fold(&self.claims, |value, step| value.get(step)))
            .filter(|value| !value.is_null())
    }

    /// Every claim that a presentation of `names` reveals. The issuer may have made others impossible to hide.
    pub(crate) fn revealed(&self, names: &[&str]) -> Vec<String> {
        let shown = self.without_binding(names);
        let claims = Credential::parse(&shown).map(|shown| shown.claims).unwrap_or_default();
        claims
            .as_object()
            .into_iter()
            .flat_map(Map::keys)
            .filter(|name| !RESERVED.contains(&name.as_str()))
            .cloned()
            .collect()
    }

    fn without_binding(&self, names: &[&str]) -> String {
        let path = |name: &&str| -> Vec<String> {
            if self.claims.get(name).is_some() {
                vec![(*name).into()]
            } else {
                name.split('.').map(Into::into).collect()
            }
        };
        let wanted: Vec<_> = names.iter().map(path).collect();
        let needed = self.disclosures.iter().filter(|(_, path)| {
            wanted.iter().any(|wanted| wanted.starts_with(path) || path.starts_with(wanted))
        });
        self.text
            .split('~')
            .take(1)
            .chain(needed.map(|(text, _)| *text))
            .flat_map(|part| [part, "~"])
            .collect()
    }

    /// Makes a presentation that shows the named claims and no others, for one verifier and one nonce.
    pub fn present(
        &self,
        names: &[&str],
        holder: &SigningKey,
        audience: &str,
        nonce: &str,
    ) -> Result<String, Invalid> {
        let shown = self.without_binding(names);
        let binding = holder.sign(
            BINDING,
            &json!({"iat": unix_seconds(), "aud": audience, "nonce": nonce, "sd_hash": encoding::digest(&shown)}),
        )?;
        Ok(shown + &binding)
    }

    /// Checks a presentation, except for its status.
    pub(crate) fn verify(
        &self,
        issuers: &KeySet,
        audience: &str,
        nonce: &str,
    ) -> Result<VisibleClaims, Invalid> {
        if self.jwt.claims().get("exp").is_none() {
            return refuse("it has no expiry");
        }
        if self.claims.get("aud").is_some_and(|meant| {
            meant != audience && !meant.as_array().is_some_and(|all| all.contains(&audience.into()))
        }) {
            return refuse("its issuer meant it for another verifier");
        }
        self.holder()?;
        let plain: VisibleClaims = self.jwt.verify(issuers)?;
        let (shown, binding) = self.text.split_at(self.text.rfind('~').map_or(0, |at| at + 1));
        let bound = UnverifiedToken::parse_typed(binding, BINDING)
            .and_then(|binding| binding.verify::<Binding>(&KeySet::from_jwks([plain.cnf.jwk.clone()])));
        match bound {
            Err(_) => refuse("its holder has not signed this presentation"),
            Ok(Binding { aud, nonce: given, sd_hash, iat })
                if aud == audience
                    && given == nonce
                    && sd_hash == encoding::digest(shown)
                    && iat > unix_seconds() - BINDING_SECONDS - CLOCK_SKEW_SECONDS =>
            {
                Ok(plain)
            }
            Ok(_) => refuse("it was presented for another exchange"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> SigningKey {
        SigningKey::generate().unwrap()
    }

    fn disclosure(parts: Value) -> (String, String) {
        let text = encoding::encode(parts.to_string());
        (encoding::digest(&text), text)
    }

    #[test]
    fn a_presentation_is_good_only_as_its_holder_made_it() {
        let issuer = key();
        let holder = key();
        let object = |value: Value| value.as_object().unwrap().clone();
        let text = issue(
            &issuer,
            object(json!({"exp": unix_seconds() + 9, "cnf": {"jwk": holder.public()}})),
            &object(json!({"age": 30, "name": "Al"})),
        )
        .unwrap();
        let present = |key| Credential::parse(&text).unwrap().present(&["age"], key, "shop", "1").unwrap();
        let verify = |text: &str, issuer: &SigningKey, audience, nonce| {
            Credential::parse(text)?
                .verify(&KeySet::from_jwks([issuer.public().clone()]), audience, nonce)
                .map(drop)
        };
        let shown = present(&holder);
        assert_eq!(
            ["age", "name"].map(|name| Credential::parse(&shown).unwrap().claim(name).cloned()),
            [Some(json!(30)), None]
        );
        assert_eq!(verify(&shown, &issuer, "shop", "1"), Ok(()));

        let widened = format!("{text}{}", shown.rsplit('~').next().unwrap());
        for (refusal, cause) in [
            (verify(&shown, &holder, "shop", "1"), "signature"),
            (verify(&shown, &issuer, "bank", "1"), "another exchange"),
            (verify(&shown, &issuer, "shop", "2"), "another exchange"),
            (verify(&widened, &issuer, "shop", "1"), "another exchange"),
            (verify(&present(&issuer), &issuer, "shop", "1"), "its holder has not signed"),
            (verify(&text, &issuer, "shop", "1"), "its holder has not signed"),
        ] {
            assert!(refusal.unwrap_err().0.contains(cause), "{cause}");
        }
    }

    #[test]
    fn disclosures_that_the_rfc_rejects_are_refused() {
        let (age, age_text) = disclosure(json!(["s", "age", 30]));
        let (item, item_text) = disclosure(json!(["s", "x"]));
        let (reserved, reserved_text) = disclosure(json!(["s", "_sd", []]));
        let (status, status_text) = disclosure(json!(["s", "status", {}]));
        let parse = |claims: Value, listed: &[&String]| {
            let text = listed
                .iter()
                .fold(key().sign("dc+sd-jwt", &claims).unwrap() + "~", |all, part| all + part + "~");
            Credential::parse(&text).map(|credential| credential.claims)
        };
        assert_eq!(
            parse(json!({"a": {"_sd": [age]}, "b": [{"...": item}, {"...": "other"}]}), &[&item_text]),
            Ok(json!({"a": {}, "b": ["x"]}))
        );
        for (claims, listed) in [
            (json!({}), &[&age_text][..]),
            (json!({"_sd": [age]}), &[&age_text, &age_text]),
            (json!({"_sd": [age], "a": {"_sd": [age]}}), &[]),
            (json!({"_sd": [age], "age": 3}), &[&age_text]),
            (json!({"_sd": [item]}), &[&item_text]),
            (json!({"a": [{"...": age}]}), &[&age_text]),
            (json!({"_sd": [reserved]}), &[&reserved_text]),
            (json!({"_sd": [status]}), &[&status_text]),
            (json!({"_sd_alg": "md5"}), &[]),
        ] {
            assert!(parse(claims.clone(), listed).is_err(), "{claims}");
        }
    }
}
