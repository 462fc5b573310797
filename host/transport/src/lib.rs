//! What the sidecar and the authority both need of the network: a listener, a client, TLS, bearer
//! tokens, request bodies, and the frames of the connection between them.
//!
//! Whatever a peer sends is bounded in size and time before anything else looks at it.
//! Start at [`serve`].

mod body;
mod client;
pub mod dialer;
mod error;
mod frames;
mod server;
mod site;
mod socket;
pub mod tls;
mod token;
pub mod upgrade;

pub use body::{MAX_BODY_BYTES, json_response, read_body, read_json};
pub use client::Client;
pub use error::Error;
pub use frames::{Inbox, Outbox, Stream, frames};
pub use server::{Peer, serve};
pub use site::Site;
pub use token::Token;
