//! The signed log: writing it, checking it, and collecting many at an archiver.
//!
//! A log is lines of JSON, each a leaf of one Merkle tree (RFC 6962). A key signs only what its own
//! process has just written, and a record counts once a signed checkpoint covers it. Whatever could
//! not be recorded leaves a record of the gap. Start at [`Log`], and at [`Walk`].

mod appender;
mod archiver;
mod chain;
mod folder;
mod keys;
mod log;
mod metrics;
mod redaction;
mod scribe;
mod shipper;
mod tree;
mod walk;

pub use archiver::Archiver;
pub use folder::Folder;
pub use keys::{Checkpoint, PublicKey};
pub use log::{Full, Log, Settings, WhenFull, body};
pub use redaction::{MASKED, Redactor};
pub use shipper::Destination;
pub use walk::{Summary, Walk};

/// The version of a segment, and of a shipment.
const FORMAT: u32 = 1;
/// The most that one line may take.
const MAX_RECORD_BYTES: usize = 8 << 20;
/// The most that a segment may be set to. It ends with the record that reaches its size.
pub const MAX_SEGMENT_BYTES: u64 = 64 << 20;
