//! The settings of the decision log and of its archiver.

use std::path::PathBuf;
use std::time::Duration;

use attrium_archive::WhenFull;
use serde::Deserialize;

use super::values::{Size, Time, Url};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Log {
    pub enabled: bool,
    pub name: Option<String>,
    pub when_full: WhenFull,
    pub buffer: Size,
    pub segment_size: Size<{ attrium_archive::MAX_SEGMENT_BYTES }>,
    pub size: Size,
    pub keep: Time<1000, { 3660 * 86_400 }>,
    pub archiver: Option<Url>,
    pub ca: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            enabled: false,
            name: None,
            when_full: WhenFull::Deny,
            buffer: Size(32 << 20),
            segment_size: Size(16 << 20),
            size: Size(4 << 30),
            keep: Time(Duration::from_secs(30 * 86_400)),
            archiver: None,
            ca: None,
            token_file: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Archiver {
    pub senders: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
}
