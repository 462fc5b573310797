//! The form of a line, and what ties it to the lines before.
//!
//! The tree and its checkpoints are the proof. Each line's number, and the short hash of the line
//! before it, only say where a fault is.

use std::io::Write;

use attrium_model::Invalid;
use serde::Deserialize;
use tlog_tiles::{Hash, record_hash};

use crate::format::FORMAT;
use crate::keys::{Checkpoint, PrivateKey, PublicKey};
use crate::tree::Tree;

const LINK_BYTES: usize = 8;

/// The first record of a segment. With it, a log verifies from there on.
#[derive(Deserialize)]
pub struct Header {
    seq: u64,
    prev: String,
    pub time: String,
    format: u32,
    peaks: Vec<Hash>,
    checkpoint: String,
}

impl Header {
    pub fn parse(line: &[u8]) -> Result<Self, Invalid> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let newer = serde_json::from_slice(line).ok().filter(|version: &Version| version.format > FORMAT);
        match (newer, serde_json::from_slice::<Self>(line)) {
            (Some(Version { format }), _) => {
                Err(Invalid(format!("this segment has format {format}, from a later release of Attrium")))
            }
            (None, Ok(header)) if header.format == FORMAT => Ok(header),
            _ => Err(Invalid(
                "the record that opens a segment is not here: it was edited, moved or removed".into(),
            )),
        }
    }

    /// The chain up to this header, and the checkpoint that vouches for that.
    pub fn open(&self, key: &PublicKey) -> Result<(Chain, Checkpoint), Invalid> {
        let open = || {
            let tree = Tree::resume(self.seq, &self.peaks)?;
            let mut link = [0; LINK_BYTES];
            hex::decode_to_slice(&self.prev, &mut link).ok()?;
            let checkpoint =
                Checkpoint::open(&self.checkpoint, key).filter(|checkpoint| checkpoint.fits(&tree))?;
            Some((Chain { tree, link }, checkpoint))
        };
        open().ok_or_else(|| {
            Invalid(format!("record {}, which opens this segment, was edited or is of another log", self.seq))
        })
    }
}

/// Why a line cannot come next.
#[derive(Debug, PartialEq, Eq)]
pub enum Break {
    /// The line does not begin like a record.
    NoRecord,
    /// The line has this number, which is not the next.
    Number(u64),
    /// The line names another hash for the line before it.
    Link,
}

/// The state after some lines: their Merkle tree, and the short hash of the last.
#[derive(Clone, Default)]
pub struct Chain {
    pub tree: Tree,
    link: [u8; LINK_BYTES],
}

/// The number of the record on a line, and what follows that.
pub fn number(line: &[u8]) -> Option<(u64, &[u8])> {
    let rest = line.strip_prefix(br#"{"seq":"#)?;
    let (digits, rest) = rest.split_at(rest.iter().position(|byte| !byte.is_ascii_digit())?);
    Some((str::from_utf8(digits).ok()?.parse().ok()?, rest))
}

/// Writes the time and the kind with which a record's body begins. A body is a JSON object without its opening brace.
pub fn begin_body(body: &mut Vec<u8>, kind: &str, millis: i64) {
    let time = jiff::Timestamp::from_millisecond(millis).unwrap_or_default();
    write!(body, r#""time":"{time:.3}","kind":"{kind}""#).ok();
}

impl Chain {
    /// Checks that a line comes next, and adds it. The line must not include its end.
    pub fn take(&mut self, line: &[u8]) -> Result<(), Break> {
        match number(line).ok_or(Break::NoRecord)? {
            (found, _) if found != self.tree.size() => Err(Break::Number(found)),
            (_, rest)
                if !rest.strip_prefix(br#","prev":""#).is_some_and(|rest| rest.starts_with(&self.link())) =>
            {
                Err(Break::Link)
            }
            _ => {
                self.push(line);
                Ok(())
            }
        }
    }

    /// Turns a body into the next line, adds it, and appends it to `out`.
    pub fn write(&mut self, body: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        write!(out, r#"{{"seq":{},"prev":""#, self.tree.size()).ok();
        out.extend_from_slice(&self.link());
        out.extend_from_slice(b"\",");
        out.extend_from_slice(body);
        self.push(out.get(start..).unwrap_or_default());
        out.push(b'\n');
    }

    pub fn write_header(&mut self, key: &PrivateKey, millis: i64, out: &mut Vec<u8>) {
        let peaks = serde_json::Value::from_iter(self.tree.peaks().map(|peak| peak.to_string()));
        let checkpoint = serde_json::Value::from(key.checkpoint(&self.tree, true).note);
        let mut body = Vec::new();
        begin_body(&mut body, "segment", millis);
        write!(body, r#","format":{FORMAT},"peaks":{peaks},"checkpoint":{checkpoint}}}"#).ok();
        self.write(&body, out);
    }

    fn push(&mut self, line: &[u8]) {
        let leaf = record_hash(line);
        self.link = leaf.0.first_chunk().copied().unwrap_or_default();
        self.tree.push(leaf);
    }

    fn link(&self) -> [u8; 2 * LINK_BYTES] {
        let mut digits = [0; 2 * LINK_BYTES];
        hex::encode_to_slice(self.link, &mut digits).ok();
        digits
    }
}
