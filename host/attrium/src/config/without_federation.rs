//! Stands in for `federation` in a build without that feature, and refuses `[federation]`.

use serde::{Deserialize, Deserializer, de};

use super::error::SettingError;

#[derive(Clone, Debug, PartialEq)]
pub enum Federation {}

pub type Settings = Federation;

impl<'de> Deserialize<'de> for Federation {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(de::Error::custom("this build has no federation; build Attrium with the feature `federation`"))
    }
}

impl Federation {
    pub fn similarity(&self) -> Option<&str> {
        match *self {}
    }

    pub fn settings(&self) -> Result<Settings, SettingError> {
        match *self {}
    }
}
