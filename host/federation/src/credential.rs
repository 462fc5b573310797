//! SD-JWTs (RFC 9901): making one, showing some of its claims, and reading what was shown.

use std::collections::{HashMap, HashSet};

use attrium_model::Invalid;
use jsonwebtoken::jwk::Jwk;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::jwt::{self, Key, SKEW, Unchecked};
use crate::status::Status;
use crate::{now, refuse};

const KIND: &str = "+sd-jwt";
const BINDING: &str = "kb+jwt";
const MAX_DEPTH: usize = 32;
/// How long a binding stays good.
const BINDING_SECONDS: i64 = 300;
pub(crate) const RESERVED: [&str; 10] =
    ["iss", "iat", "nbf", "exp", "cnf", "vct", "status", "_sd", "_sd_alg", "..."];

/// The claims that the issuer always shows.
#[derive(Deserialize)]
pub(crate) struct Plain {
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

/// A credential or a presentation of one. Parsing believes nothing.
pub struct Credential<'a> {
    text: &'a str,
    pub(crate) jwt: Unchecked<'a>,
    /// With what is disclosed in its place.
    claims: Value,
    /// Each disclosure, and the path of what it discloses.
    disclosures: Vec<(&'a str, Vec<String>)>,
}

/// Each of `claims` can be shown or not. Returns it in the form that an issuer hands over.
pub(crate) fn issue(
    key: &Key,
    mut plain: Map<String, Value>,
    claims: &Map<String, Value>,
) -> Result<String, Invalid> {
    let mut disclosures = Vec::new();
    for (name, value) in claims {
        if RESERVED.contains(&name.as_str()) || plain.contains_key(name) {
            return refuse(format_args!("a claim cannot be called `{name}`"));
        }
        disclosures.push(jwt::encode(json!([jwt::nonce()?, name, value]).to_string()));
    }
    let mut digests: Vec<String> = disclosures.iter().map(|disclosure| jwt::digest(disclosure)).collect();
    digests.sort();
    plain.extend([("_sd".into(), digests.into()), ("_sd_alg".into(), "sha-256".into())]);
    let text = [key.sign("dc+sd-jwt", &plain)?]
        .into_iter()
        .chain(disclosures)
        .fold(String::new(), |all, part| all + &part + "~");
    Credential::parse(&text).map(drop).map(|()| text)
}

/// Puts disclosures in their places, as in section 7.1.
struct Opening<'a> {
    unused: HashMap<String, &'a str>,
    seen: HashSet<String>,
    used: Vec<(&'a str, Vec<String>)>,
}

impl Opening<'_> {
    fn take(&mut self, digest: &Value, path: &[String], length: usize) -> Option<Option<Vec<Value>>> {
        let digest = digest.as_str().filter(|digest| self.seen.insert((*digest).into()))?;
        let Some(text) = self.unused.remove(digest) else { return Some(None) };
        let Value::Array(parts) = jwt::decode_json(text)? else { return None };
        let name = parts.get(1).and_then(Value::as_str).filter(|_| length == 3).map(String::from);
        self.used.push((text, path.iter().cloned().chain(name).collect()));
        (parts.len() == length).then_some(Some(parts))
    }

    /// `None` if it is malformed.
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
                    shown.extend(
                        item.map(|item| self.open(item, path, depth))
                            .map_or(Some(None), |opened| opened.map(Some))?,
                    );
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
        let ([signed, listed @ .., _], ..=jwt::MAX_BYTES) = (&parts[..], text.len()) else {
            return refuse(format_args!("it is no SD-JWT of up to {} KiB", jwt::MAX_BYTES >> 10));
        };
        let jwt = Unchecked::parse(signed, KIND)?;
        if !["", "sha-256"].contains(&jwt.text("_sd_alg")) {
            return refuse("its digests are not SHA-256");
        }
        let mut opening = Opening {
            unused: listed.iter().map(|text| (jwt::digest(text), *text)).collect(),
            seen: HashSet::new(),
            used: Vec::new(),
        };
        let claims = opening.open(jwt.claims.clone(), &[], 0).filter(|_| opening.used.len() == listed.len());
        let Some(claims) = claims else {
            return refuse("a disclosure is malformed, repeated, or not its own");
        };
        // A holder could leave such a one out, and with it an expiry or a revocation.
        if opening.used.iter().any(|(_, path)| {
            path.first().is_some_and(|name| name != "iat" && RESERVED.contains(&name.as_str()))
        }) {
            return refuse("a claim that must always be shown can be left out");
        }
        Ok(Self { text, jwt, claims, disclosures: opening.used })
    }

    pub fn issuer(&self) -> &str {
        self.jwt.text("iss")
    }

    pub fn type_name(&self) -> &str {
        self.jwt.text("vct")
    }

    pub fn has_expired(&self) -> bool {
        self.jwt.claims.get("exp").and_then(Value::as_i64).is_none_or(|end| end <= now())
    }

    /// The thumbprint of the key that it is bound to.
    pub fn holder(&self) -> Result<String, Invalid> {
        let key = self.jwt.claims.pointer("/cnf/jwk").and_then(|key| Jwk::deserialize(key).ok());
        key.map_or_else(|| refuse("it is bound to no key"), |key| jwt::thumbprint(&key))
    }

    /// By its name, or else by a path with dots.
    pub fn claim(&self, name: &str) -> Option<&Value> {
        self.claims
            .get(name)
            .or_else(|| name.split('.').try_fold(&self.claims, |value, step| value.get(step)))
            .filter(|value| !value.is_null())
    }

    /// The claims that showing these reveals. An issuer may have left others in plain view.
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

    /// Shows these claims and no others, to one verifier, once.
    pub fn present(
        &self,
        names: &[&str],
        holder: &Key,
        audience: &str,
        nonce: &str,
    ) -> Result<String, Invalid> {
        let shown = self.without_binding(names);
        let binding = holder.sign(
            BINDING,
            &json!({"iat": now(), "aud": audience, "nonce": nonce, "sd_hash": jwt::digest(&shown)}),
        )?;
        Ok(shown + &binding)
    }

    /// Checks all of a presentation but its status.
    pub(crate) fn verify(&self, issuers: &[Jwk], audience: &str, nonce: &str) -> Result<Plain, Invalid> {
        if self.jwt.claims.get("exp").is_none() {
            return refuse("it has no expiry");
        }
        if self.claims.get("aud").is_some_and(|meant| {
            meant != audience && !meant.as_array().is_some_and(|all| all.contains(&audience.into()))
        }) {
            return refuse("its issuer meant it for another verifier");
        }
        let (plain, (shown, binding)): (Plain, _) = (
            self.holder().and_then(|_| self.jwt.verify(issuers))?,
            self.text.split_at(self.text.rfind('~').map_or(0, |at| at + 1)),
        );
        let bound = Unchecked::parse(binding, BINDING)
            .and_then(|binding| binding.verify::<Binding>(std::slice::from_ref(&plain.cnf.jwk)));
        match bound {
            Err(_) => refuse("its holder has not signed this presentation"),
            Ok(Binding { aud, nonce: given, sd_hash, iat })
                if aud == audience
                    && given == nonce
                    && sd_hash == jwt::digest(shown)
                    && iat > now() - BINDING_SECONDS - SKEW =>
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

    fn key() -> Key {
        Key::parse(&Key::generate().unwrap()).unwrap()
    }

    fn disclosure(parts: Value) -> (String, String) {
        let text = jwt::encode(parts.to_string());
        (jwt::digest(&text), text)
    }

    #[test]
    fn a_presentation_is_good_only_as_its_holder_made_it() {
        let (issuer, holder) = (key(), key());
        let object = |value: Value| value.as_object().unwrap().clone();
        let text = issue(
            &issuer,
            object(json!({"exp": now() + 9, "cnf": {"jwk": holder.public}})),
            &object(json!({"age": 30, "name": "Al"})),
        )
        .unwrap();
        let present = |key| Credential::parse(&text).unwrap().present(&["age"], key, "shop", "1").unwrap();
        let verify = |text: &str, issuer: &Key, audience, nonce| {
            Credential::parse(text)?.verify(std::slice::from_ref(&issuer.public), audience, nonce).map(drop)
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
        let ((age, age_text), (item, item_text)) =
            (disclosure(json!(["s", "age", 30])), disclosure(json!(["s", "x"])));
        let ((reserved, reserved_text), (status, status_text)) =
            (disclosure(json!(["s", "_sd", []])), disclosure(json!(["s", "status", {}])));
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
