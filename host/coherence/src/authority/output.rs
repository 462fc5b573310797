//! What an authority asks of its driver.

use attrium_model::EntityKey;

use crate::ids::{SessionId, WriteId};
use crate::index::IndexRequest;
use crate::layout::SetId;
use crate::message::Down;

/// Something to do on a sidecar's connection. The driver must do these in the order that it gets them.
#[derive(Debug, PartialEq, Eq)]
pub enum Outgoing {
    Send(SessionId, Down),
    /// Send a [`Down::Calendar`] with the time that it is now, unless the sidecar shares this machine's calendar.
    SendCalendar(SessionId),
    /// Call `handle_written` when all that has been sent so far has left for the network. Replies wait until then.
    AwaitWritten(SessionId),
    /// The session is over; close its connection.
    Close(SessionId),
}

/// Other work for the driver, and news for it.
#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    /// Read the entity from the store, and call `handle_loaded`.
    Load(EntityKey),
    /// Read a page from the store, and call `handle_listed`.
    List { session: SessionId, id: u64, type_name: String, after: String },
    /// Put a question to the store's index, and call `handle_listed`.
    Ask { session: SessionId, id: u64, request: IndexRequest },
    /// The store has a commit that has not been announced, and an answer waits for it.
    Behind,
    /// Take in all that has been written elsewhere, and call `handle_caught_up`.
    CatchUp { session: SessionId, id: u64 },
    /// No decision that begins from now on can read what the write replaced. Acknowledge it.
    Done(WriteId),
    /// Owned names of a type that one decision read together.
    Used(String, Vec<String>),
    /// Before a write came, a sidecar had read its copy of this set this many times.
    Read(EntityKey, SetId, u32),
}
