//! The coherence protocol, as state machines. There is no I/O here, and time is an argument:
//! `handle_*` takes an event, and `poll_*` gives what to do about it.
//!
//! Once the authority calls a write done, no decision that begins later reads what it replaced,
//! and no decision reads half of it. That rests on a connection that keeps its order, and on three
//! rules, which the code cites by name:
//!
//! - **Notice first.** The authority tells a sidecar of a change to what it subscribes to before it
//!   sends that sidecar anything that shows the change.
//! - **Notice last.** A subscription ends only with a notice, or with its session's lease.
//! - **Lease inside.** A sidecar's lease ends, by its clock, before it does by the authority's.
//!
//! Start at [`Up`] and [`Down`], then read [`Authority`], [`Sidecar`] and [`View`].

pub mod authority;
mod catalog;
mod costs;
mod grouping;
mod message;
mod predictor;
mod replay;
pub mod sidecar;

pub use authority::Authority;
pub use catalog::{
    Catalog, Elsewhere, Handling, INACTIVE, Layout, MAX_NAMES, ORIGIN, Placement, STAMP, SetId, Sets,
};
pub use costs::{Costs, Prices};
pub use grouping::{Grouping, group};
pub use message::{Change, Digest, Down, Frame, Garbled, MAX_USED, PROTOCOL, Page, Up, Want, digest};
pub use predictor::{Item, Predictor, Strategy};
pub use replay::{Replay, Totals};
pub use sidecar::{Sidecar, View};

/// How many queries a sidecar may have unanswered. The authority cuts off one that sends more.
const MAX_QUERIES: usize = 256;
