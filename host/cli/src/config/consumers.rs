//! The settings of who may connect to an authority, and of the relays that it tells of.

use std::ops::Range;
use std::path::PathBuf;

use attrium_coherence::Access;
use attrium_transport::dialer::MAX_ENDPOINTS;
use serde::Deserialize;

use super::{Config, Url};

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

impl Config {
    pub(super) fn check_consumers(&self) -> Result<(), (Range<usize>, String)> {
        let misnamed = self
            .consumers
            .iter()
            .find(|(name, consumer)| !is_word(name.get_ref()) || !is_word(&consumer.region));
        if let Some((name, _)) = misnamed {
            return Err((
                name.span(),
                "a consumer's name and its `region` take up to 64 letters, digits, `-` and `_`".into(),
            ));
        }
        let is_known = |relay: &Relay| {
            relay
                .consumer
                .as_ref()
                .map_or(self.consumers.is_empty(), |name| self.consumers.contains_key(name.as_str()))
        };
        if let Some(relay) = self.relays.iter().find(|relay| !is_known(relay.get_ref())) {
            return Err((
                relay.span(),
                "`consumer` must name the one of the [consumers] that this relay connects as".into(),
            ));
        }
        let most = MAX_ENDPOINTS / 2;
        self.relays.get(most).map_or(Ok(()), |relay| {
            Err((relay.span(), format!("there are more than the limit of {most} relays")))
        })
    }
}
