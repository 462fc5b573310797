//! What the latest notices were about. With that, a result that rests on many entities can be shown to still hold
//! without reading them again.

use std::collections::VecDeque;

use attrium_model::EntityKey;

const REMEMBERED: usize = 4096;

#[derive(Default)]
pub struct RecentNotices {
    /// Each entity, with the position that its notice led to, oldest first.
    entities: VecDeque<(u64, EntityKey)>,
    /// Anything may have changed up to this position.
    unknown_until: u64,
}

impl RecentNotices {
    /// Takes a notice about an entity, or with `None` about the catalog.
    pub fn add(&mut self, position: u64, key: Option<EntityKey>) {
        let Some(key) = key else {
            self.unknown_until = position;
            return;
        };
        if self.entities.len() == REMEMBERED
            && let Some((forgotten, _)) = self.entities.pop_front()
        {
            self.unknown_until = self.unknown_until.max(forgotten);
        }
        self.entities.push_back((position, key));
    }

    /// Whether any notice after one position, and up to another, may have been about an entity that `matters`.
    pub fn any_between(&self, after: u64, until: u64, matters: impl Fn(&EntityKey) -> bool) -> bool {
        let mut later = self.entities.iter().rev().take_while(|(position, _)| *position > after);
        after < self.unknown_until || later.any(|(position, key)| *position <= until && matters(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_been_forgotten_may_have_been_anything() {
        let key = |id: u64| EntityKey::new("user", &id.to_string());
        let mut notices = RecentNotices::default();
        for position in 1..=5000 {
            notices.add(position, Some(key(position)));
        }
        let is_about = |id, after, until| notices.any_between(after, until, |other| *other == key(id));
        assert_eq!([1000, 1001, 2000, 2001].map(|id| is_about(id, 1000, 2000)), [false, true, true, false]);
        assert!(is_about(0, 10, 2000));
        notices.add(5001, None);
        assert!(notices.any_between(5000, 5001, |_| false));
    }
}
