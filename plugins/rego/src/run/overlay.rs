//! The parts of a document that `with` has replaced.

use std::collections::BTreeMap;
use std::rc::Rc;

use regorus::Value;

use super::values::members_of;

pub enum Overlay {
    Whole(Value),
    /// The document is an object, with these members changed.
    Members(BTreeMap<Value, Rc<Overlay>>),
}

impl Overlay {
    /// An overlay that has `value` at `path`, and all else as `earlier` has it.
    pub fn with(earlier: Option<&Self>, path: &[Value], value: Value) -> Self {
        let Some((key, rest)) = path.split_first() else { return Self::Whole(value) };
        let mut members = match earlier {
            Some(Self::Whole(whole)) => return Self::Whole(Self::with(None, path, value).apply(Some(whole))),
            Some(Self::Members(members)) => members.clone(),
            None => BTreeMap::new(),
        };
        let member = Self::with(members.get(key).map(Rc::as_ref), rest, value);
        members.insert(key.clone(), member.into());
        Self::Members(members)
    }

    pub fn member(&self, key: &Value) -> Option<&Rc<Self>> {
        if let Self::Members(members) = self { members.get(key) } else { None }
    }

    /// The document that results from `original`, which may be undefined.
    pub fn apply(&self, original: Option<&Value>) -> Value {
        let changes = match self {
            Self::Whole(value) => return value.clone(),
            Self::Members(changes) => changes,
        };
        let mut members = members_of(original);
        for (key, change) in changes {
            members.insert(key.clone(), change.apply(members.get(key)));
        }
        members.into()
    }
}
