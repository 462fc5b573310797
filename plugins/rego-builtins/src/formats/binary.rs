//! Base64 and hexadecimal.

use base64::Engine;
use base64::alphabet::{self, Alphabet};
use base64::engine::general_purpose::{GeneralPurpose, PAD, STANDARD, URL_SAFE, URL_SAFE_NO_PAD};

use crate::Builtin;
use crate::call::{Outcome, error, utf8};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("base64.encode", 1, |call| Ok(STANDARD.encode(call.string(0)?).into())),
    Builtin::new("base64.decode", 1, |call| Ok(utf8(decode_base64(call.string(0)?)?)?.into())),
    Builtin::new("base64.is_valid", 1, |call| Ok(call.string(0).and_then(decode_base64).is_ok().into())),
    Builtin::new("base64url.encode", 1, |call| Ok(URL_SAFE.encode(call.string(0)?).into())),
    Builtin::new("base64url.encode_no_pad", 1, |call| Ok(URL_SAFE_NO_PAD.encode(call.string(0)?).into())),
    Builtin::new("base64url.decode", 1, |call| Ok(utf8(decode_base64url(call.string(0)?)?)?.into())),
    Builtin::new("hex.encode", 1, |call| Ok(hex::encode(call.string(0)?).into())),
    Builtin::new("hex.decode", 1, |call| {
        Ok(utf8(hex::decode(call.string(0)?).map_err(|_| error("invalid hexadecimal"))?)?.into())
    }),
];

const STANDARD_DECODER: GeneralPurpose = decoder(&alphabet::STANDARD);
const URL_DECODER: GeneralPurpose = decoder(&alphabet::URL_SAFE);

/// Go ignores the unused bits of the last character.
const fn decoder(alphabet: &Alphabet) -> GeneralPurpose {
    GeneralPurpose::new(alphabet, PAD.with_decode_allow_trailing_bits(true))
}

fn decode(decoder: &GeneralPurpose, text: &str) -> Outcome<Vec<u8>> {
    decoder.decode(text.replace(['\r', '\n'], "")).map_err(|_| error("invalid base64"))
}

pub fn decode_base64(text: &str) -> Outcome<Vec<u8>> {
    decode(&STANDARD_DECODER, text)
}

/// The padding may be left out.
pub fn decode_base64url(text: &str) -> Outcome<Vec<u8>> {
    let padding = match text.len() % 4 {
        _ if text.ends_with('=') => "",
        0 => "",
        2 => "==",
        3 => "=",
        _ => return Err(error("invalid base64")),
    };
    decode(&URL_DECODER, &format!("{text}{padding}"))
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn only_base64url_may_lack_padding() {
        gives("base64url.decode", r#""YQ""#, r#""a""#);
        fails("base64.decode", r#""YQ""#);
    }

    #[test]
    fn bytes_that_are_not_utf8_are_unsupported() {
        is_unsupported("hex.decode", r#""ff""#);
    }
}
