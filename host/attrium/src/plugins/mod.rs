//! Finds, fetches and inspects the plugins that a project or a command names.

pub mod fetch;
pub mod inspect;
pub mod paths;
pub mod remote;
