//! The built-in policy plugin that runs Rego.
//!
//! The parser and the values are regorus's. Its interpreter needs all of `data` up front, so `run` evaluates the
//! rules itself, and reads an entity only when a rule reaches it. The end-to-end tests hold it to OPA's
//! answers.
//!
//! An error never widens access: no answer stands that rests on a failed built-in or a pending read. Start at
//! [`Rego`], and then at `compile` and `run`.

mod compile;
mod host;
#[cfg(test)]
#[path = "../../../tests/mutations.rs"]
mod mutations;
mod place;
mod program;
mod rego;
mod run;
mod settings;
mod test_rules;
#[cfg(test)]
mod tests;

pub use rego::{Decided, Input, Rego};
pub use run::{Entities, Lookup, Read};
pub use test_rules::{Outcome, Status};
