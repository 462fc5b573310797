//! The coherence protocol, as state machines. There is no I/O here, and time is an argument:
//! `handle_*` takes an event, and `poll_*` gives what to do about it.
//!
//! Once the authority calls a write done, no decision that begins later reads what it replaced,
//! and no decision reads half of it. That rests on a connection that keeps its order, and on four
//! rules, which the code cites by name:
//!
//! - **Notice first.** The authority tells a sidecar of a change to what it subscribes to before it
//!   sends that sidecar anything that shows the change.
//! - **Notice last.** A subscription ends only with a notice, or with its session's lease.
//! - **Lease inside.** A sidecar's lease ends, by its clock, before it does by the authority's.
//!   A relay or a replica grants none that ends after its own.
//! - **Catch up first.** A relay or a replica opens a session only when it has heard of all that the
//!   sidecar can have seen elsewhere, so that no sidecar goes back to an older value.
//!
//! Start at [`Up`] and [`Down`], then read [`Authority`], [`Sidecar`] and [`View`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

mod access;
pub mod authority;
mod catalog;
mod consent;
mod costs;
mod grouping;
mod ids;
mod layout;
mod message;
mod predictor;
mod relay;
mod replay;
pub mod replica;
pub mod sidecar;

pub use access::{Access, Scope, Withheld};
pub use authority::Authority;
pub use catalog::{Catalog, MAX_NAMES, OriginLocation};
pub use consent::{Consent, Consents};
pub use costs::{Costs, Prices};
pub use grouping::{Grouping, group};
pub use ids::{SessionId, WriteId};
pub use layout::{Handling, Layout, Placement, SetId, Sets};
pub use message::{Change, Digest, Down, Frame, MAX_USED, PROTOCOL, Page, ProtocolError, Up, Want, digest};
pub use predictor::{Item, Predictor, Strategy};
pub use relay::Relay;
pub use replay::{Replay, Totals};
pub use replica::Replica;
pub use sidecar::{Sidecar, View};
