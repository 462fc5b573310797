//! Hashes and HMACs, written in hexadecimal.

use hmac::digest::Digest;
use hmac::digest::core_api::BlockSizeUser;
use hmac::{Mac, SimpleHmac};
use md5::Md5;
use sha1::Sha1;
use sha2::{Sha256, Sha512};
use subtle::ConstantTimeEq;

use crate::Builtin;
use crate::call::{Call, Outcome, error};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("crypto.md5", 1, hash::<Md5>),
    Builtin::new("crypto.sha1", 1, hash::<Sha1>),
    Builtin::new("crypto.sha256", 1, hash::<Sha256>),
    Builtin::new("crypto.hmac.md5", 2, authenticate::<Md5>),
    Builtin::new("crypto.hmac.sha1", 2, authenticate::<Sha1>),
    Builtin::new("crypto.hmac.sha256", 2, authenticate::<Sha256>),
    Builtin::new("crypto.hmac.sha512", 2, authenticate::<Sha512>),
    Builtin::new("crypto.hmac.equal", 2, |call| {
        Ok(equal_in_constant_time(call.string(0)?.as_bytes(), call.string(1)?.as_bytes()).into())
    }),
];

fn hash<D: Digest>(call: &Call) -> Outcome {
    Ok(hex::encode(D::digest(call.string(0)?)).into())
}

fn authenticate<D: Digest + BlockSizeUser>(call: &Call) -> Outcome {
    let message = call.string(0)?;
    let key = call.string(1)?;
    Ok(hex::encode(hmac::<D>(key.as_bytes(), message.as_bytes())?).into())
}

pub fn hmac<D: Digest + BlockSizeUser>(key: &[u8], message: &[u8]) -> Outcome<Vec<u8>> {
    let mac = SimpleHmac::<D>::new_from_slice(key).map_err(|_| error("invalid HMAC key"))?;
    Ok(mac.chain_update(message).finalize().into_bytes().to_vec())
}

pub fn equal_in_constant_time(left: &[u8], right: &[u8]) -> bool {
    left.ct_eq(right).into()
}
