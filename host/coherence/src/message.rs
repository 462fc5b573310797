//! What a sidecar and an authority say to each other, and its bytes.
//!
//! A frame is a message in postcard. Its fields have no tags, so any change to these types needs a
//! new [`Protocol`]. The second protocol adds messages to the first, and changes none.

use std::borrow::Cow;
use std::time::Duration;

use attrium_model::reserved::SOURCES;
use attrium_model::{Attributes, EntityKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::catalog::Catalog;
use crate::index::{IndexAnswer, IndexRequest, MAX_QUESTION_BYTES, Page};
use crate::layout::SetId;
use crate::predictor::Strategy;

/// A version of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    V1,
    /// Adds `Together`, `Confirm`, `Calendar`, `Ask`, `Answered`, `Report`, `RollCall`, `Roll` and `Evicted`.
    V2,
}

impl Protocol {
    /// Every version, the best first.
    pub const ALL: [Self; 2] = [Self::V2, Self::V1];

    /// What the two sides call it when they connect.
    pub fn name(self) -> &'static str {
        match self {
            Self::V1 => "attrium-sync/1",
            Self::V2 => "attrium-sync/2",
        }
    }

    pub(crate) fn has_units(self) -> bool {
        self != Self::V1
    }

    /// How many queries a sidecar may have unanswered. The authority cuts off one that sends more.
    pub(crate) fn max_queries(self) -> usize {
        if self.has_units() { QUERY_WINDOW + Up::MAX_UNIT } else { QUERY_WINDOW }
    }
}

/// A sidecar begins no unit of queries while it has this many unanswered.
pub(crate) const QUERY_WINDOW: usize = 1024;
/// How many entities [`Up::Evicted`] may name.
pub(crate) const MAX_EVICTED: usize = 256;
/// How many names [`Up::Used`] may have.
pub const MAX_USED: usize = 48;

/// Identifies the content of a set. Copies are validated by content and never by version, so a
/// store that was restored or replaced cannot pass off another value under a version seen before.
pub type Digest = [u8; 16];

/// The first half of a SHA-256 over the names, values and expiries.
pub fn digest(attributes: &Attributes) -> Digest {
    let mut hash = Sha256::new();
    for attribute in attributes.iter() {
        for text in [&attribute.name, &attribute.json] {
            hash.update((text.len() as u64).to_le_bytes());
            hash.update(text.as_bytes());
        }
        hash.update(attribute.expires.unwrap_or(i64::MAX).to_le_bytes());
    }
    hash.finalize().first_chunk().copied().unwrap_or_default()
}

/// From a sidecar to its authority.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Up {
    /// Asks for a longer lease. Only one is unanswered at a time.
    Renew,
    /// Asks for sets of one entity. Queries that are sent together take one round trip. With
    /// `subscribe`, the reply says `validate` for none of them.
    Query { id: u64, key: EntityKey, wants: Vec<Want>, subscribe: bool },
    /// Asks for the entities of a type whose ids come after `after`, for a search.
    List { id: u64, type_name: String, after: String },
    /// Acknowledges the oldest unacknowledged `Notice`, `Owned` or `Regrouped`. For each change in it:
    /// the local reads not yet reported, or `None` if the sidecar no longer holds the set.
    Ack { reads: Vec<Option<u32>> },
    /// Gives up the lease, so that no write waits for it.
    Release,
    /// Asks the authority to hear of all that is written so far (*catch up first*).
    CatchUp { id: u64 },
    /// Names that one decision read of one entity.
    Used { type_name: String, names: Vec<String> },
    /// The next `count` messages are queries, to be answered from one state of the store and as one unit.
    Together { count: usize },
    /// As `Query`, for sets that the same decision has already been given. It is no new read, so the predictor does
    /// not hear of it, and it subscribes only where the sets' handling requires that.
    Confirm { id: u64, key: EntityKey, wants: Vec<Want> },
    /// Asks the store's index, for a search or a plan.
    Ask { id: u64, request: IndexRequest },
    /// What the sender says of itself, as JSON. It replaces its last report. No state machine sees this or `Roll`.
    Report { json: String },
    /// A part of the answer to `RollCall`: some of the processes beneath a relay, each as JSON.
    Roll { id: u64, members: Vec<String>, is_last: bool },
    /// The sender holds these entities no more. Its subscriptions to them then end with notices (*notice last*).
    Evicted { keys: Vec<EntityKey> },
}

/// One set in a query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    pub set: SetId,
    /// The digest of the copy that the sidecar has, if any.
    pub held: Option<Digest>,
    /// Local reads not yet reported.
    pub reads: u32,
}

/// From an authority to a sidecar.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Down {
    /// Opens a session, with a lease that counts from when the sidecar began to connect.
    Welcome { lease: Duration, catalog: Catalog },
    /// Answers `Renew`. The lease counts from when that was sent.
    Grant { millis: u32 },
    /// Answers `Query`, set by set. No attributes means "not modified".
    Reply { id: u64, version: u64, sets: Vec<Change> },
    /// Answers `List`. It subscribes to nothing.
    Listed { id: u64, page: Page },
    /// Answers `CatchUp`, after the notices that it led to.
    CaughtUp { id: u64 },
    /// Answers a question that the store could not, or that the credential does not allow.
    Failed { id: u64 },
    /// All that one commit means for this sidecar's copy of an entity. A change with attributes is a push; one without
    /// ends the subscription.
    Notice { key: EntityKey, version: u64, sets: Vec<Change> },
    /// Names that are owned from now on.
    Owned { type_name: String, names: Vec<String> },
    /// Ends every subscription. From here on sets are numbered by this catalog, even in replies to
    /// earlier queries.
    Regrouped { catalog: Catalog },
    /// The next `count` messages take effect as one: either replies, or all the news of one commit.
    Together { count: usize },
    /// The authority's calendar, in milliseconds since 1970. It comes ahead of a `Welcome` or a `Grant`, and was read
    /// after the request for that arrived.
    Calendar { millis: i64 },
    /// Answers `Ask`. It subscribes to nothing.
    Answered { id: u64, answer: IndexAnswer },
    /// Asks a relay to list the processes beneath it, within `millis`. No state machine sees this.
    RollCall { id: u64, millis: u32 },
}

/// One set in a reply or a notice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub set: SetId,
    pub strategy: Strategy,
    pub attributes: Option<Attributes>,
}

/// A peer broke the protocol. The connection ends, and the lease runs out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the peer broke the protocol: {0}")]
pub struct ProtocolError(pub &'static str);

/// A message in either direction.
pub trait Frame: Serialize + DeserializeOwned {
    /// The limit for one encoded message.
    const MAX_BYTES: usize;
    /// The label `direction` in metrics.
    const DIRECTION: &str;
    /// How many messages a unit may have.
    const MAX_UNIT: usize;

    /// The message that begins a unit of `count` others.
    fn unit_header(count: usize) -> Self;

    /// How many messages follow, if this one begins a unit.
    fn unit_length(&self) -> Option<usize>;

    fn may_be_in_unit(&self) -> bool;

    /// Whether it is part of a renewal, and so may be sent ahead of those that [`Self::may_be_overtaken`].
    fn is_urgent(&self) -> bool {
        false
    }

    /// Whether a renewal may overtake it. That is so for answers, and never for a notice.
    fn may_be_overtaken(&self) -> bool {
        false
    }

    /// Whether a peer that speaks only the first protocol can read it.
    fn is_in_first_protocol(&self) -> bool;

    /// The label `message` in metrics.
    fn kind(&self) -> &'static str;

    fn encode(&self) -> Result<Vec<u8>, ProtocolError> {
        postcard::to_stdvec(self).map_err(|_| ProtocolError("a message has no encoding"))
    }

    fn decode(bytes: &[u8]) -> Result<Self, ProtocolError> {
        match postcard::take_from_bytes(bytes) {
            Ok((message, [])) => Ok(message),
            _ => Err(ProtocolError("a frame is no message")),
        }
    }
}

impl Frame for Up {
    /// Room for a question to the index, with its scope.
    const MAX_BYTES: usize = 2 * MAX_QUESTION_BYTES;
    const DIRECTION: &str = "up";
    /// Room for all the entities that one decision may read.
    const MAX_UNIT: usize = 10_240;

    fn unit_header(count: usize) -> Self {
        Self::Together { count }
    }

    fn unit_length(&self) -> Option<usize> {
        if let Self::Together { count } = self { Some(*count) } else { None }
    }

    fn may_be_in_unit(&self) -> bool {
        matches!(self, Self::Query { .. } | Self::Confirm { .. })
    }

    fn is_in_first_protocol(&self) -> bool {
        matches!(
            self,
            Self::Renew
                | Self::Query { .. }
                | Self::List { .. }
                | Self::Ack { .. }
                | Self::Release
                | Self::CatchUp { .. }
                | Self::Used { .. }
        )
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Renew | Self::Release | Self::CatchUp { .. } => "lease",
            Self::Query { .. } => "query",
            Self::Confirm { .. } => "confirmation",
            Self::Together { .. } => "unit",
            Self::List { .. } | Self::Ask { .. } => "list",
            Self::Ack { .. } => "ack",
            Self::Used { .. } => "usage",
            Self::Evicted { .. } => "eviction",
            Self::Report { .. } | Self::Roll { .. } => "status",
        }
    }
}

impl Down {
    /// Whether it tells of sources. A sidecar of the first protocol would go on using their values however old those were.
    pub fn tells_of_sources(&self) -> bool {
        match self {
            Self::Welcome { catalog, .. } | Self::Regrouped { catalog } => catalog.has_sources(),
            Self::Owned { type_name, .. } => type_name == SOURCES.type_name,
            _ => false,
        }
    }

    /// The message as a peer is sent it. The first protocol's catalog is as it was before policies were published.
    pub fn in_protocol(&self, protocol: Protocol) -> Cow<'_, Self> {
        match (self, protocol) {
            (Self::Welcome { lease, catalog }, Protocol::V1) => {
                Cow::Owned(Self::Welcome { lease: *lease, catalog: catalog.without_policies() })
            }
            (Self::Regrouped { catalog }, Protocol::V1) => {
                Cow::Owned(Self::Regrouped { catalog: catalog.without_policies() })
            }
            _ => Cow::Borrowed(self),
        }
    }

    /// The bytes of the attributes in a reply.
    pub(crate) fn bytes_of_reply(&self) -> usize {
        let Self::Reply { sets, .. } = self else { return 0 };
        sets.iter().filter_map(|set| set.attributes.as_ref()).map(Attributes::size).sum()
    }

    /// Whether it is a reply or a notice with a set's attributes in it.
    pub fn has_value(&self) -> bool {
        matches!(self, Self::Reply { sets, .. } | Self::Notice { sets, .. } if sets.iter().any(|set| set.attributes.is_some()))
    }
}

impl Frame for Down {
    const MAX_BYTES: usize = (16 << 20) - 1;
    const DIRECTION: &str = "down";
    const MAX_UNIT: usize = 65_536;

    fn unit_header(count: usize) -> Self {
        Self::Together { count }
    }

    fn unit_length(&self) -> Option<usize> {
        if let Self::Together { count } = self { Some(*count) } else { None }
    }

    fn may_be_in_unit(&self) -> bool {
        matches!(self, Self::Reply { .. } | Self::Notice { .. } | Self::Owned { .. })
    }

    fn is_urgent(&self) -> bool {
        matches!(self, Self::Grant { .. } | Self::Calendar { .. })
    }

    /// The header of a unit of notices is no notice, but is never sent without them.
    fn may_be_overtaken(&self) -> bool {
        matches!(
            self,
            Self::Reply { .. }
                | Self::Listed { .. }
                | Self::Answered { .. }
                | Self::Failed { .. }
                | Self::Together { .. }
        )
    }

    fn is_in_first_protocol(&self) -> bool {
        matches!(
            self,
            Self::Welcome { .. }
                | Self::Grant { .. }
                | Self::Reply { .. }
                | Self::Listed { .. }
                | Self::CaughtUp { .. }
                | Self::Failed { .. }
                | Self::Notice { .. }
                | Self::Owned { .. }
                | Self::Regrouped { .. }
        )
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Welcome { .. } | Self::Owned { .. } | Self::Regrouped { .. } => "catalog",
            Self::Grant { .. } | Self::CaughtUp { .. } | Self::Calendar { .. } => "lease",
            Self::Together { .. } => "unit",
            Self::Reply { .. } if self.has_value() => "value",
            Self::Reply { .. } => "not_modified",
            Self::Listed { .. } | Self::Answered { .. } => "list",
            Self::Failed { .. } => "failure",
            Self::RollCall { .. } => "status",
            Self::Notice { .. } if self.has_value() => "push",
            Self::Notice { .. } => "notice",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The conversations in tests/fixtures have the other messages.
    #[test]
    fn rare_messages_keep_their_released_bytes() {
        assert_eq!(Up::CatchUp { id: 300 }.encode().unwrap(), [5, 0xac, 2]);
        let used = Up::Used { type_name: "t".into(), names: vec!["a".into()] };
        assert_eq!(used.encode().unwrap(), [6, 1, b't', 1, 1, b'a']);
        assert_eq!(Down::CaughtUp { id: 1 }.encode().unwrap(), [4, 1]);
        assert_eq!(Down::Failed { id: 1 }.encode().unwrap(), [5, 1]);

        let welcome = Down::Welcome { lease: Duration::ZERO, catalog: Catalog::default() }.encode().unwrap();
        let regrouped = Down::Regrouped { catalog: Catalog::default() }.encode().unwrap();
        assert_eq!(regrouped, [&[8], &welcome[3..]].concat());
    }

    #[test]
    fn the_messages_of_the_second_protocol_keep_their_bytes() {
        assert_eq!(Up::Together { count: 300 }.encode().unwrap(), [7, 0xac, 2]);
        let confirm = Up::Confirm { id: 5, key: EntityKey::new("t", "a"), wants: Vec::new() };
        assert_eq!(confirm.encode().unwrap(), [8, 5, 1, b't', 1, b'a', 0]);
        let evicted = Up::Evicted { keys: vec![EntityKey::new("t", "a")] };
        assert_eq!(evicted.encode().unwrap(), [12, 1, 1, b't', 1, b'a']);
        assert_eq!(Down::Together { count: 2 }.encode().unwrap(), [9, 2]);
        assert_eq!(Down::Calendar { millis: 3 }.encode().unwrap(), [10, 6]);

        let request = IndexRequest { type_name: "t".into(), scope: None, question: "q".into() };
        assert_eq!(Up::Ask { id: 5, request }.encode().unwrap(), [9, 5, 1, b't', 0, 1, b'q']);
        let answer = IndexAnswer::Members { version: 7, sets: vec![None], entities: Vec::new() };
        assert_eq!(Down::Answered { id: 5, answer }.encode().unwrap(), [11, 5, 1, 7, 1, 0, 0]);
    }
}
