//! The tables of settings that need no checks beyond their own values.

use std::net::Ipv4Addr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use attrium_coherence::Prices;
use attrium_runtime::Limits;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

use super::values::{Address, Level, PredictorName, Size, Threshold, Time, Url};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Server {
    pub listen: Address,
    pub public_url: Option<Url>,
    pub allow_anonymous: bool,
    pub admin_token_file: Option<PathBuf>,
    pub concurrency: NonZeroUsize,
    pub tls: Option<Tls>,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: Address((Ipv4Addr::LOCALHOST, 8180).into()),
            public_url: None,
            allow_anonymous: false,
            admin_token_file: None,
            concurrency: NonZeroUsize::MIN.saturating_add(511),
            tls: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `certificate` and `key`")]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Policies {
    pub time_limit: Time<1, 10>,
    pub memory_limit: Size,
    pub isolate: bool,
    pub require_tests: bool,
    pub poll: Time<5, 3600>,
}

impl Default for Policies {
    fn default() -> Self {
        let time_limit = Time(Duration::from_millis(100));
        let poll = Time(Duration::from_millis(250));
        Self { time_limit, memory_limit: Size(128 << 20), isolate: false, require_tests: true, poll }
    }
}

impl Policies {
    pub fn limits(&self) -> Limits {
        Limits { time: self.time_limit.0, memory: self.memory_limit.0.try_into().unwrap_or(usize::MAX) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Cache {
    pub size: Size,
    pub idle: Time<100, { 30 * 86_400 }>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { size: Size(64 << 20), idle: Time(Duration::from_secs(3600)) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Consistency {
    pub predictor: PredictorName,
    pub lease: Time<100, 300>,
    pub round_trip_bytes: u32,
    pub subscriptions: NonZeroUsize,
    pub statistics: Size,
    pub timeout: Time<1, 60>,
    pub ca: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
}

impl Default for Consistency {
    fn default() -> Self {
        Self {
            predictor: PredictorName("adaptive".into()),
            lease: Time(Duration::from_secs(2)),
            round_trip_bytes: 0,
            subscriptions: NonZeroUsize::MIN.saturating_add(999_999),
            statistics: Size(16 << 20),
            timeout: Time(Duration::from_secs(2)),
            ca: None,
            token_file: None,
        }
    }
}

impl Consistency {
    pub fn prices(&self) -> Prices {
        Prices::Wire { round_trip: self.round_trip_bytes }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Logging {
    pub format: LogFormat,
    pub level: Level,
}

impl Default for Logging {
    fn default() -> Self {
        Self { format: LogFormat::Text, level: Level(LevelFilter::INFO) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Traces {
    pub endpoint: Option<Url>,
    pub sample: Option<Threshold>,
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}
