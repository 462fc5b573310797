//! Reads the body of `POST /v1/transactions`.

use attrium_authority::{Author, Authority, Change, Edit, Idempotency, MAX_WRITES, Precondition, Write};
use attrium_model::json::{Object, check_members, quoted};
use attrium_model::{Attributes, Elements, EntityKey, Grant, Invalid, Patch};
use attrium_transport::budget::Share;
use attrium_transport::{Error, parse_json, read_body};
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::grants::put_grant;

const MAX_BODY_BYTES: usize = 16 << 20;
/// A larger body is parsed on a thread of its own.
const SMALL_BODY_BYTES: usize = 64 << 10;
const MAX_KEY_BYTES: usize = 256;

const MEMBERS: [&str; 11] =
    ["type", "id", "grant", "put", "patch", "add", "remove", "delete", "force", "if_match", "if_none_match"];
const MEMBERS_FOR_GRANT: [&str; 5] = ["grant", "put", "delete", "if_match", "if_none_match"];

/// Makes a transaction, and returns a version of the store that includes it.
pub async fn make(
    authority: &Authority,
    author: &Author,
    headers: &HeaderMap,
    body: Body,
) -> Result<u64, Error> {
    let key = idempotency_key(headers)?;
    let bytes = read_body(headers, body, MAX_BODY_BYTES).await?;
    let _share = Share::for_json(&bytes).await?;

    let is_small = bytes.len() < SMALL_BODY_BYTES;
    let parse = move || {
        let body = parse_json(&bytes)?;
        let idempotency =
            key.map(|key| Idempotency { key, request: Sha256::digest(body.to_string()).into() });
        Ok::<_, Error>((parse_transaction(body)?, idempotency))
    };
    let parsed = if is_small {
        parse()
    } else {
        tokio::task::spawn_blocking(parse).await.map_err(Error::unavailable)?
    };
    let (writes, idempotency) = parsed?;
    authority.transact(author, writes, idempotency).await
}

/// The header's value. The IETF's draft puts it in quotes, and most clients do not.
fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, Invalid> {
    let mut lines = headers.get_all("idempotency-key").iter();
    let Some(first) = lines.next() else { return Ok(None) };
    let key = first.to_str().unwrap_or_default().trim().trim_matches('"');
    if !(1..=MAX_KEY_BYTES).contains(&key.len()) || lines.next().is_some() {
        return Err(Invalid(format!(
            "`Idempotency-Key` must come once, with 1 to {MAX_KEY_BYTES} ASCII characters"
        )));
    }
    Ok(Some(key.into()))
}

/// The properties in a request's body. A whole entity is refused: it would be stored as one attribute, and revoke nothing.
pub fn entity_properties(body: Value) -> Result<Map<String, Value>, Invalid> {
    let members = Object::new(body, "")?.into_map();
    let wrapped = members.get("properties").is_some_and(Value::is_object);
    if wrapped && members.keys().all(|name| matches!(name.as_str(), "type" | "id" | "properties")) {
        return Err(Invalid(
            "the body must be the properties themselves, with no `properties` around them".into(),
        ));
    }
    Ok(members)
}

pub fn parse_transaction(body: Value) -> Result<Vec<Write>, Error> {
    let members = Object::new(body, "")?.into_map();
    check_members(&members, &["writes"])?;
    let mut body = Object::new(members.into(), "")?;
    let writes = body.list("writes")?.ok_or_else(|| body.invalid("writes", "is required"))?;
    if writes.len() > MAX_WRITES {
        let cause = format_args!("`writes` is over the limit of {MAX_WRITES} writes");
        return Err(Error::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
    }
    let parse = |(index, write)| {
        parse_write(write).map_err(|Invalid(cause)| Invalid(format!("in `writes[{index}]`, {cause}")))
    };
    Ok(writes.into_iter().enumerate().map(parse).collect::<Result<_, _>>()?)
}

fn parse_write(write: Value) -> Result<Write, Invalid> {
    let Value::Object(members) = write else { return Err(Invalid("a write must be an object".into())) };
    let is_grant = members.contains_key("grant");
    check_members(&members, if is_grant { &MEMBERS_FOR_GRANT } else { &MEMBERS })?;
    let mut write = Object::new(members.into(), "")?;
    let key = if is_grant {
        Grant::key(&write.required_string("grant")?)?
    } else {
        EntityKey::take(&mut write, "")?
    };
    let precondition = Precondition {
        if_match: write.string("if_match")?.map(entity_tag),
        if_none_match: write.string("if_none_match")?.map(entity_tag),
    };

    let mut changes = Vec::new();
    match write.map("put")? {
        Some(grant) if is_grant => changes.push(put_grant(grant.into())?),
        Some(properties) => {
            changes.push(Change::Put(Attributes::from_properties(entity_properties(properties.into())?)?))
        }
        None => {}
    }
    let merge = write.map("patch")?.map(|properties| entity_properties(properties.into())).transpose()?;
    let add = elements(&mut write, "add")?;
    let remove = elements(&mut write, "remove")?;
    if merge.is_some() || add.is_some() || remove.is_some() {
        let patch = Patch { merge, add: add.unwrap_or_default(), remove: remove.unwrap_or_default() };
        patch.check()?;
        changes.push(Change::Patch(patch));
    }
    match write.take("delete") {
        Some(Value::Bool(true)) => changes.push(Change::Delete),
        Some(_) => return Err(write.invalid("delete", "must be `true`")),
        None => {}
    }

    let is_forced = match (write.take("force"), &changes[..]) {
        (None, _) => false,
        (Some(Value::Bool(is_forced)), [Change::Delete]) => is_forced,
        _ => return Err(write.invalid("force", "must be `true` or `false`, and goes with `delete`")),
    };

    let edit = match changes.pop() {
        Some(_) if !changes.is_empty() => {
            return Err(Invalid("`put` and `delete` go with no other change; make two writes".into()));
        }
        Some(change) => Edit::Change(change),
        None if precondition.if_match.is_some() || precondition.if_none_match.is_some() => Edit::Check,
        None => {
            return Err(Invalid(
                "a write needs `put`, `patch`, `add`, `remove`, `delete` or a condition".into(),
            ));
        }
    };
    Ok(Write { key, edit, precondition, is_forced })
}

fn elements(write: &mut Object<'_>, member: &str) -> Result<Option<Elements>, Invalid> {
    let list = |(name, elements): (String, Value)| match elements {
        Value::Array(elements) if !elements.contains(&Value::Null) => Ok((name, elements)),
        _ => Err(Invalid(format!(
            "{} in `{member}` must be a list of elements, none of them null",
            quoted(&name)
        ))),
    };
    write.map(member)?.map(|lists| lists.into_iter().map(list).collect()).transpose()
}

/// An ETag as a header has it. In JSON, its quotes are easily left out.
fn entity_tag(given: String) -> String {
    if given == "*" || given.contains('"') { given } else { format!("\"{given}\"") }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_write_that_could_be_misread_is_refused_with_its_place() {
        for (members, message) in [
            (json!({"remvoe": {"v": ["a"]}}), r#"there is no member "remvoe"; did you mean `remove`?"#),
            (json!({"patch": {}, "if_match": null}), "`if_match` is null"),
            (json!({"delete": false}), "`delete` must be `true`"),
            (json!({"put": {}, "add": {"v": [1]}}), "go with no other change"),
            (json!({"remove": {"v": "ann"}}), r#""v" in `remove` must be a list"#),
            (json!({"patch": {"v": []}, "add": {"v": [1]}}), "is in `patch`, and in `add` or `remove` too"),
            (json!({"put": {"properties": {"a": 1}}}), "with no `properties` around them"),
            (json!({}), "a write needs"),
        ] {
            let mut write = json!({"type": "doc", "id": "1"});
            write.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
            let body = json!({"writes": [{"type": "doc", "id": "0", "delete": true}, write]});
            let found = parse_transaction(body).err().unwrap().message;
            assert!(found.starts_with("in `writes[1]`, ") && found.contains(message), "{found}");
        }
    }
}
