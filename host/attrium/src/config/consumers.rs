//! The settings of who may connect to an authority, and of the relays that it tells of.

use std::collections::BTreeMap;
use std::path::PathBuf;

use attrium_coherence::Access;
use attrium_transport::dialer::MAX_ENDPOINTS;
use serde::Deserialize;
use toml::Spanned;

use super::error::{SettingError, require};
use super::values::Url;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [consumers.shop]")]
pub struct Consumer {
    pub token_file: PathBuf,
    pub types: Option<Vec<String>>,
    pub sets: Option<Vec<String>>,
    #[serde(default = "Consumer::region")]
    pub region: String,
}

impl Consumer {
    fn region() -> String {
        Access::default().region
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[relays]]")]
pub struct Relay {
    pub url: Url,
    pub consumer: Option<String>,
}

pub fn is_word(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

pub fn check(
    consumers: &BTreeMap<Spanned<String>, Consumer>,
    relays: &[Spanned<Relay>],
) -> Result<(), SettingError> {
    for (name, consumer) in consumers {
        let cause = "a consumer's name and its `region` take up to 64 letters, digits, `-` and `_`";
        require(is_word(name.get_ref()) && is_word(&consumer.region), name, cause)?;
    }
    for relay in relays {
        let is_known = match &relay.get_ref().consumer {
            Some(name) => consumers.contains_key(name.as_str()),
            None => consumers.is_empty(),
        };
        require(
            is_known,
            relay,
            "`consumer` must name the one of the [consumers] that this relay connects as",
        )?;
    }
    let most = MAX_ENDPOINTS / 2;
    match relays.get(most) {
        Some(relay) => {
            Err(SettingError::at(relay, format_args!("there are more than the limit of {most} relays")))
        }
        None => Ok(()),
    }
}
