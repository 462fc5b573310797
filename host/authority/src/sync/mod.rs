//! The side of an authority or a relay that keeps sidecars' caches right. Start at [`server`].

mod connections;
pub mod consumers;
pub mod data_sources;
pub mod machine;
pub mod notifier;
pub mod origins;
pub mod peers;
pub mod predictor;
pub mod readiness;
pub mod relay;
mod relay_cache;
pub mod releases;
#[cfg(feature = "postgres")]
pub mod replica;
#[cfg(feature = "postgres")]
pub mod replica_rolls;
mod roll_calls;
pub mod roster;
mod round_trip;
mod routes;
pub mod server;
pub mod trace;
pub mod usage;
