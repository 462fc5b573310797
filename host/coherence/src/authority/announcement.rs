//! The notices of one commit, while they are gathered.

use std::collections::BTreeMap;

use attrium_model::EntityKey;

use crate::ids::SessionId;
use crate::layout::SetId;
use crate::message::Change;

/// How much one commit may push, over all its subscribers. The rest get a notice.
const MAX_PUSHED_BYTES: usize = 16 << 20;

/// What one commit means for each session. It is gathered first, and then sent as one unit (*whole commits*).
#[derive(Default)]
pub(crate) struct Announcement {
    by_session: BTreeMap<SessionId, Vec<EntityNotice>>,
    pushed_bytes: usize,
}

/// What one session is to be told of one entity.
pub(super) struct EntityNotice {
    pub key: EntityKey,
    pub version: u64,
    pub sets: Vec<Change>,
    /// The sets that a write changed, with their new sizes.
    pub written: Vec<(SetId, usize)>,
}

impl Announcement {
    /// A session's notice about an entity. All calls for one entity must follow each other.
    pub(super) fn notice(
        &mut self,
        session: SessionId,
        key: &EntityKey,
        version: u64,
    ) -> Option<&mut EntityNotice> {
        let notices = self.by_session.entry(session).or_default();
        if notices.last().is_none_or(|last| last.key != *key) {
            notices.push(EntityNotice { key: key.clone(), version, sets: Vec::new(), written: Vec::new() });
        }
        notices.last_mut()
    }

    /// Counts a push, and returns whether there is room for it.
    pub(super) fn reserve_push(&mut self, size: usize) -> bool {
        self.pushed_bytes += size.max(1);
        self.pushed_bytes <= MAX_PUSHED_BYTES
    }

    pub(super) fn into_notices(self) -> BTreeMap<SessionId, Vec<EntityNotice>> {
        self.by_session
    }
}
