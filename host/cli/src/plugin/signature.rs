//! A plugin's signature: a JWT over all the bytes before it, in a custom section at the end of the file.

use attrium_federation::{Key, Unchecked, public_keys};
use attrium_model::{Invalid, clock};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::digest;

const KIND: &str = "attrium-plugin+jwt";
/// The section's name, after its length.
const NAME: &[u8] = b"\x14attrium-signature-v1";

#[derive(Serialize, Deserialize)]
pub struct Signature {
    /// So that one of an author's plugins cannot pass for another.
    pub name: String,
    digest: String,
    /// In milliseconds since 1970.
    pub signed: i64,
}

/// Its size always takes five bytes, which WebAssembly allows, so that its start is found from its name.
fn section(token: &str) -> Vec<u8> {
    let size = (0..5)
        .map(|at| ((NAME.len() + token.len()) >> (7 * at)) as u8 & 0x7f | if at < 4 { 0x80 } else { 0 });
    [0].into_iter().chain(size).chain(NAME.iter().copied()).chain(token.bytes()).collect()
}

/// What is signed, and the JWT.
fn split(file: &[u8]) -> Option<(&[u8], &str)> {
    let at = memchr::memmem::rfind(file, NAME)?;
    let (token, (signed, rest)) =
        (str::from_utf8(file.get(at + NAME.len()..)?).ok()?, file.split_at_checked(at.checked_sub(6)?)?);
    (rest == section(token)).then_some((signed, token))
}

/// It takes the place of any signature before.
pub fn sign(file: &[u8], name: &str, key: &Key) -> Result<Vec<u8>, Invalid> {
    let plugin = split(file).map_or(file, |(signed, _)| signed);
    let signature = Signature { name: name.into(), digest: digest(plugin), signed: clock::unix_millis() };
    Ok([plugin, &section(&key.sign(KIND, &signature)?)].concat())
}

/// The name that a file claims to be signed under.
pub fn claimed_name(file: &[u8]) -> Option<String> {
    Some(Unchecked::parse(split(file)?.1, KIND).ok()?.text("name").into())
}

/// `keys` is a JWK set.
pub fn verify(file: &[u8], name: &str, keys: &Value) -> Result<Signature, Invalid> {
    let (signed, token) = split(file).ok_or_else(|| Invalid("it is not signed".into()))?;
    match Unchecked::parse(token, KIND)?
        .verify::<Signature>(&public_keys(keys)?)
        .map_err(|_| Invalid("none of the trusted keys has signed it".into()))?
    {
        signature if signature.digest != digest(signed) => {
            Err(Invalid("it has changed since it was signed".into()))
        }
        signature if signature.name != name => {
            Err(Invalid(format!("it was signed as {:?}, and not as {name:?}", signature.name)))
        }
        signature => Ok(signature),
    }
}
