//! JSON Web Tokens in the compact form.
//!
//! `io.jwt.verify_*` check only the signature, by the algorithm in the function's name.
//! `io.jwt.decode_verify` takes the algorithm from the token's header, and also checks the claims.

mod algorithm;
mod constraints;
mod jwk;
mod keys;
mod sign;
#[cfg(test)]
mod tests;
mod token;

use regorus::Value;

use crate::call::{Call, Outcome, array, as_str, error, field};
use crate::{Builtin, limits};
use algorithm::Algorithm::{self, Ecdsa, EdDsa, Hmac, Pkcs1, Pss};
use algorithm::Hash::{Sha256, Sha384, Sha512};
use algorithm::Rules;
use constraints::Constraints;
use keys::Material;
use token::{Header, Token};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("io.jwt.decode", 1, |call| decode(call.string(0)?, 0)),
    Builtin::new("io.jwt.decode_verify", 2, decode_verify),
    Builtin::new("io.jwt.encode_sign", 3, sign::encode_sign),
    Builtin::new("io.jwt.encode_sign_raw", 3, sign::encode_sign_raw),
    Builtin::new("io.jwt.verify_hs256", 2, |call| verify_with_secret(call, Hmac(Sha256))),
    Builtin::new("io.jwt.verify_hs384", 2, |call| verify_with_secret(call, Hmac(Sha384))),
    Builtin::new("io.jwt.verify_hs512", 2, |call| verify_with_secret(call, Hmac(Sha512))),
    Builtin::new("io.jwt.verify_rs256", 2, |call| verify_with_keys(call, Pkcs1(Sha256))),
    Builtin::new("io.jwt.verify_rs384", 2, |call| verify_with_keys(call, Pkcs1(Sha384))),
    Builtin::new("io.jwt.verify_rs512", 2, |call| verify_with_keys(call, Pkcs1(Sha512))),
    Builtin::new("io.jwt.verify_ps256", 2, |call| verify_with_keys(call, Pss(Sha256))),
    Builtin::new("io.jwt.verify_ps384", 2, |call| verify_with_keys(call, Pss(Sha384))),
    Builtin::new("io.jwt.verify_ps512", 2, |call| verify_with_keys(call, Pss(Sha512))),
    Builtin::new("io.jwt.verify_es256", 2, |call| verify_with_keys(call, Ecdsa(Sha256))),
    Builtin::new("io.jwt.verify_es384", 2, |call| verify_with_keys(call, Ecdsa(Sha384))),
    Builtin::new("io.jwt.verify_es512", 2, |call| verify_with_keys(call, Ecdsa(Sha512))),
    Builtin::new("io.jwt.verify_eddsa", 2, |call| verify_with_keys(call, EdDsa)),
];

fn decode(text: &str, depth: usize) -> Outcome {
    limits::NESTING.check(depth)?;
    let token = Token::split(text)?;
    let header = token.header()?;
    let payload = token.payload()?;
    let content_type =
        field(&header, "cty").map(|value| as_str(value).ok_or_else(|| error("cty must be a string")));
    if content_type.transpose()? == Some("JWT") {
        return decode(payload.trim_matches(['"', '\'']), depth + 1);
    }
    let claims = token::json_object(&payload)?;
    Ok(array([Value::from(header), claims.into(), hex::encode(token.signature()?).into()]))
}

fn verify_with_secret(call: &Call, algorithm: Algorithm) -> Outcome {
    let token = Token::split(call.string(0)?)?;
    let secret = Material::Secret(call.string(1)?.into());
    Ok(algorithm.verify(&secret, token.signed_text(), &token.signature()?, Rules::Lenient).into())
}

fn verify_with_keys(call: &Call, algorithm: Algorithm) -> Outcome {
    let token = Token::split(call.string(0)?)?;
    let keys = keys::parse(call.string(1)?)?;
    let signature = token.signature()?;
    let fields = token.header()?;
    let candidates = keys::candidates(&keys, &Header::read(&fields)?);
    // These functions, unlike `decode_verify`, do not take the public half of a private key.
    let mut public = candidates.into_iter().filter(|key| key.private.is_none());
    Ok(public
        .any(|key| algorithm.verify(&key.material, token.signed_text(), &signature, Rules::Lenient))
        .into())
}

fn decode_verify(call: &Call) -> Outcome {
    let constraints = Constraints::read(call.object(1)?, call.time_ns())?;
    let rejected = array([false.into(), Value::new_object(), Value::new_object()]);
    let mut text = call.string(0)?.to_owned();
    // Each layer of a nested token must be signed by the same keys. The layers shrink, so this ends.
    loop {
        let token = Token::split(&text)?;
        let fields = token.header()?;
        let header = Header::read(&fields)?;
        if !constraints.accept_signature(&token, &header)? {
            return Ok(rejected);
        }
        let payload = token.payload()?;
        if header.is_nested() {
            text = payload;
            continue;
        }
        let claims = token::json_object(&payload)?;
        if !constraints.accept_claims(&claims)? {
            return Ok(rejected);
        }
        return Ok(array([Value::from(true), fields.into(), claims.into()]));
    }
}
