//! Revocation by Token Status Lists: a signed, compressed row of bits, one or more for each token.

use attrium_jose::{SigningKey, encoding};
use attrium_model::Invalid;
use attrium_system::clock::unix_seconds;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::refusal::refuse;

pub const KIND: &str = "statuslist+jwt";
/// The length of each of our lists. It is fixed and a token's place is random, so neither tells how many were issued.
const ENTRIES: u32 = 1 << 20;
const MAX_BYTES: usize = 16 << 20;

/// A token's `status` claim.
#[derive(Clone, Serialize, Deserialize)]
pub struct Status {
    pub status_list: StatusReference,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StatusReference {
    pub idx: u32,
    pub uri: String,
}

#[derive(Deserialize)]
pub struct List {
    sub: String,
    status_list: Bits,
}

#[derive(Deserialize)]
struct Bits {
    bits: u8,
    lst: String,
}

pub fn random_place() -> Result<u32, Invalid> {
    encoding::random().map(|bytes| u32::from_le_bytes(bytes) % ENTRIES)
}

pub fn sign(
    key: &SigningKey,
    uri: &str,
    revoked: impl Iterator<Item = u32>,
    seconds: i64,
) -> Result<String, Invalid> {
    let mut bytes = vec![0_u8; ENTRIES as usize / 8];
    for place in revoked {
        if let Some(byte) = bytes.get_mut(place as usize / 8) {
            *byte |= 1 << (place % 8);
        }
    }
    let lst = encoding::encode(miniz_oxide::deflate::compress_to_vec_zlib(&bytes, 6));
    key.sign(
        KIND,
        &json!({"sub": uri, "iat": unix_seconds(), "exp": unix_seconds() + seconds, "status_list": {"bits": 1, "lst": lst}}),
    )
}

impl List {
    /// Fails unless the token at a place has the status zero, which is "valid".
    pub fn check(&self, StatusReference { idx, uri }: &StatusReference) -> Result<(), Invalid> {
        let Bits { bits, lst } = &self.status_list;
        let status = || {
            let bytes =
                miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(&encoding::decode(lst)?, MAX_BYTES)
                    .ok()?;
            let at = *idx as usize * usize::from(*[1, 2, 4, 8].iter().find(|width| *width == bits)?);
            Some(bytes.get(at / 8)? >> (at % 8) & u8::MAX >> (8 - bits))
        };
        match status().filter(|_| self.sub == *uri) {
            Some(0) => Ok(()),
            Some(_) => refuse("it is revoked"),
            None => refuse("the status list does not cover it"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_read_from_the_low_bits_up_at_each_width() {
        let revoked = |bits, bytes: &[u8]| {
            let list = List {
                sub: "a".into(),
                status_list: Bits {
                    bits,
                    lst: encoding::encode(miniz_oxide::deflate::compress_to_vec_zlib(bytes, 6)),
                },
            };
            Vec::from_iter(
                (0..10).filter(|idx| list.check(&StatusReference { idx: *idx, uri: "a".into() }).is_err()),
            )
        };
        assert_eq!(revoked(1, &[0b1000_0010, 0b01]), [1, 7, 8]);
        assert_eq!(revoked(2, &[0b0010_0000, 0b01]), [2, 4, 8, 9]);
        assert_eq!(revoked(3, &[0; 9]).len(), 10);
    }
}
