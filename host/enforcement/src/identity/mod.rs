//! Who is asking. Start at `issuers`.

pub(crate) mod documents;
pub(crate) mod issuers;
pub(crate) mod settings;
pub(crate) mod tokens;
