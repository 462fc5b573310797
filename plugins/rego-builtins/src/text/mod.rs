//! Strings, and the formatting of values as text.

pub mod literal;
pub mod sprintf;
pub mod strings;
pub mod verbs;
