//! Follows an application's PostgreSQL by logical replication.
//!
//! Each of its transactions is stored whole, together with the position reached, and the database hears of that position
//! only once the sidecars are covered. Start at [`follower`], and then read [`applier`].
//!
//! A row takes this way: [`stream`] or [`snapshot`], then [`draft`], [`projection`] and [`writer`].
//! The larger futures on that way are boxed, since nested whole they overflow a thread's stack in a debug build.

mod applier;
mod catalog;
mod control;
mod draft;
mod error;
mod follower;
mod mapping;
mod markers;
mod metrics;
mod one_or_many;
mod outcomes;
mod progress;
mod projection;
mod publication;
mod record;
mod registration;
mod relations;
mod requirements;
mod routes;
mod row;
mod samples;
mod settings;
mod shape;
mod slot;
mod snapshot;
mod source;
mod status;
mod stream;
mod sync;
mod table;
mod upstream;
mod values;
mod wire;
mod writer;

pub use mapping::{Mapping, follower_name};
pub use routes::Sources;
pub use settings::TableSettings;
pub use upstream::{Database, Findings};
