//! The coherence protocol, as state machines. There is no I/O here, and time is an argument:
//! `handle_*` takes an event, and `poll_*` gives what to do about it.
//!
//! Once the authority calls a write done, no decision that begins later reads what it replaced,
//! and all that a decision reads is from one state of the store. That rests on a connection that keeps
//! its order, and on five rules, which the code cites by name:
//!
//! - **Notice first.** The authority announces commits in their order, and answers only from the state
//!   that the last announced one left. So it tells a sidecar of a change before it shows it, and never after.
//! - **Whole commits.** A commit's notices take effect as one unit. With the rule above, a sidecar's
//!   subscribed copies are one state of the store at each *position* between units.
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
mod index;
mod layout;
mod message;
mod predictor;
mod query;
mod relay;
mod replay;
pub mod replica;
pub mod sidecar;
mod units;

pub use access::{Access, Scope, Withheld};
pub use authority::Authority;
pub use catalog::{Catalog, MAX_NAMES, Names, OriginLocation};
pub use consent::{Consent, Consents};
pub use costs::{Costs, Prices, price_of_wait};
pub use grouping::{Grouping, group};
pub use ids::{SessionId, WriteId};
pub use index::{IndexAnswer, IndexRequest, MAX_QUESTION_BYTES, Obstacle, Page, Unanswered};
pub use layout::{Handling, Layout, Placement, SetId, Sets};
pub use message::{Change, Digest, Down, Frame, MAX_USED, Protocol, ProtocolError, Up, Want, digest};
pub use predictor::{Item, Predictor, Strategy};
pub use relay::Relay;
pub use replay::{Replay, Totals};
pub use replica::Replica;
pub use sidecar::{Sidecar, View};
