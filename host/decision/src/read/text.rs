//! A value as JSON.

use std::ops::Deref;

use attrium_coherence::sidecar::CachedList;
use attrium_model::ListIndex;

pub enum Text {
    Own(String),
    /// A long list, which stays in the cache until someone needs all of it.
    List(CachedList),
}

impl Text {
    /// The index of a long list.
    pub fn index(&self) -> Option<&ListIndex> {
        if let Self::List(list) = self { list.index() } else { None }
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        match self {
            Self::Own(json) => json,
            Self::List(list) => list.json(),
        }
    }
}

impl From<String> for Text {
    fn from(json: String) -> Self {
        Self::Own(json)
    }
}

impl From<Text> for String {
    fn from(text: Text) -> Self {
        match text {
            Text::Own(json) => json,
            Text::List(list) => list.json().into(),
        }
    }
}
