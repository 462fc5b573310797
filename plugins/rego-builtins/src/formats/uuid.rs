//! `uuid.parse`.

use regorus::Value;

use crate::call::{Call, Outcome, object};
use crate::{Builtin, NoValue};

pub const BUILTINS: &[Builtin] = &[Builtin::new("uuid.parse", 1, parse)];

/// The ticks of 100 ns from the start of the Gregorian calendar to 1970.
const TICKS_BEFORE_1970: i64 = 122_192_928_000_000_000;

fn decode(text: &[u8]) -> Option<[u8; 16]> {
    let hyphenated = match text.len() {
        32 => return hex::decode(text).ok()?.try_into().ok(),
        36 => text,
        // The first and last characters are meant to be braces, but OPA does not look at them.
        38 => text.get(1..37)?,
        45 if text.get(..9)?.eq_ignore_ascii_case(b"urn:uuid:") => text.get(9..)?,
        _ => return None,
    };
    let groups: Vec<&[u8]> = hyphenated.split(|byte| *byte == b'-').collect();
    let is_grouped = groups.iter().map(|group| group.len()).eq([8, 4, 4, 4, 12]);
    decode(&groups.concat()).filter(|_| is_grouped)
}

fn parse(call: &Call) -> Outcome {
    let bytes = decode(call.string(0)?.as_bytes()).ok_or(NoValue::Undefined)?;
    let version = i64::from(bytes[6] >> 4);
    let variant = match bytes[8] >> 5 {
        0b100 | 0b101 => "RFC4122",
        0b110 => "Microsoft",
        0b111 => "Future",
        _ => "Reserved",
    };
    let mut fields: Vec<(&str, Value)> = vec![("version", version.into()), ("variant", variant.into())];
    if matches!(version, 1 | 2) {
        let ticks = i64::from_be_bytes([
            bytes[6] & 0x0f,
            bytes[7],
            bytes[4],
            bytes[5],
            bytes[0],
            bytes[1],
            bytes[2],
            bytes[3],
        ]);
        let node: Vec<String> = bytes.iter().skip(10).map(|byte| format!("{byte:02x}")).collect();
        let scope = if bytes[10] & 2 == 0 { "global" } else { "local" };
        let cast = if bytes[10] & 1 == 0 { "unicast" } else { "multicast" };
        fields.push(("time", (ticks - TICKS_BEFORE_1970).wrapping_mul(100).into()));
        fields.push(("nodeid", node.join("-").into()));
        fields.push(("macvariables", format!("{scope}:{cast}").into()));
        fields.push(("clocksequence", u32::from_be_bytes([0, 0, bytes[8] & 0x3f, bytes[9]]).into()));
    }
    if version == 2 {
        let domain = match bytes[9] {
            0 => "Person".to_owned(),
            1 => "Group".to_owned(),
            2 => "Org".to_owned(),
            other => format!("Domain{other}"),
        };
        fields.push(("id", u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]).into()));
        fields.push(("domain", domain.into()));
    }
    Ok(object(fields))
}
