//! A setting that is one text, or a list of them.

use attrium_model::Invalid;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct OneOrMore(pub Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a text in quotes, or a list of them")]
enum Written {
    One(String),
    More(Vec<String>),
}

impl TryFrom<Written> for OneOrMore {
    type Error = Invalid;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let all = match written {
            Written::One(one) => vec![one],
            Written::More(more) => more,
        };
        if all.is_empty() || all.iter().any(String::is_empty) {
            return Err(Invalid("expected at least one text, and none that is empty".into()));
        }
        Ok(Self(all))
    }
}
