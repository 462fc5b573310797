//! Reads an entry of the Cedar CLI's file of links as a grant.

use attrium_model::json::{Object, check_members};
use attrium_model::{Grant, Invalid};
use serde_json::{Map, Value};

use super::entry::Entry;

pub fn is_link(members: &Map<String, Value>) -> bool {
    members.contains_key("template_id") || members.contains_key("link_id")
}

pub fn link(members: Map<String, Value>, line: u64) -> Result<Entry, Invalid> {
    check_members(&members, &["template_id", "link_id", "args"])?;
    let mut link = Object::new(members.into(), "")?;
    let key = Grant::key(&link.required_string("link_id")?)?;
    let template = link.required_string("template_id")?;
    let slots = link.map("args")?.ok_or_else(|| link.invalid("args", "is required"))?;
    check_members(&slots, &["?principal", "?resource"])?;
    let parties = slots.into_iter().map(|(slot, entity)| (slot.replace('?', ""), entity));
    Entry::new(key, parties.chain([("template".into(), template.into())]).collect(), line)
}
