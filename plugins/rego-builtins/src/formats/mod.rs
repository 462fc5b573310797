//! Readers and writers of data formats.

pub mod binary;
pub mod json_reader;
pub mod json_writer;
pub mod semver;
pub mod uri;
pub mod url_query;
pub mod uuid;
mod yaml_events;
pub mod yaml_reader;
mod yaml_strings;
pub mod yaml_writer;
