//! Revocation by Token Status Lists: a signed, compressed row of bits, one or more for each token.

use attrium_model::Invalid;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::jwt::{self, Key};
use crate::{now, refuse};

pub const KIND: &str = "statuslist+jwt";
/// Ours are this long whatever has been issued, and a token's place is random, so neither tells anything.
const ENTRIES: u32 = 1 << 20;
const MAX_BYTES: usize = 16 << 20;

/// A token's `status` claim.
#[derive(Clone, Serialize, Deserialize)]
pub struct Status {
    pub status_list: Place,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Place {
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
    jwt::random().map(|bytes| u32::from_le_bytes(bytes) % ENTRIES)
}

pub fn sign(
    key: &Key,
    uri: &str,
    revoked: impl Iterator<Item = u32>,
    seconds: i64,
) -> Result<String, Invalid> {
    let mut bytes = vec![0_u8; ENTRIES as usize / 8];
    revoked.for_each(|at| bytes.get_mut(at as usize / 8).into_iter().for_each(|byte| *byte |= 1 << (at % 8)));
    let lst = jwt::encode(miniz_oxide::deflate::compress_to_vec_zlib(&bytes, 6));
    key.sign(
        KIND,
        &json!({"sub": uri, "iat": now(), "exp": now() + seconds, "status_list": {"bits": 1, "lst": lst}}),
    )
}

impl List {
    /// Any status but zero refuses.
    pub fn check(&self, Place { idx, uri }: &Place) -> Result<(), Invalid> {
        let Bits { bits, lst } = &self.status_list;
        let status = || {
            let bytes =
                miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(&jwt::decode(lst)?, MAX_BYTES)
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
                    lst: jwt::encode(miniz_oxide::deflate::compress_to_vec_zlib(bytes, 6)),
                },
            };
            Vec::from_iter((0..10).filter(|idx| list.check(&Place { idx: *idx, uri: "a".into() }).is_err()))
        };
        assert_eq!(revoked(1, &[0b1000_0010, 0b01]), [1, 7, 8]);
        assert_eq!(revoked(2, &[0b0010_0000, 0b01]), [2, 4, 8, 9]);
        assert_eq!(revoked(3, &[0; 9]).len(), 10);
    }
}
