//! A fault in how settings fit together.

use std::ops::Range;

use toml::Spanned;

pub struct SettingError {
    /// The bytes of the file that it is about.
    pub span: Range<usize>,
    pub cause: String,
}

impl SettingError {
    pub fn at<T>(setting: &Spanned<T>, cause: impl ToString) -> Self {
        Self { span: setting.span(), cause: cause.to_string() }
    }
}

/// Fails at a setting unless something `holds`.
pub fn require<T>(holds: bool, at: &Spanned<T>, cause: impl ToString) -> Result<(), SettingError> {
    if holds { Ok(()) } else { Err(SettingError::at(at, cause)) }
}
