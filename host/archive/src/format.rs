//! The log's format version, and its limits.

/// The version of a segment, and of a shipment.
pub const FORMAT: u32 = 1;
/// The limit for one line.
pub const MAX_RECORD_BYTES: usize = 8 << 20;
/// The largest setting for a segment's size. A segment ends with the record that reaches its size.
pub const MAX_SEGMENT_BYTES: u64 = 64 << 20;
