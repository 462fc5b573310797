//! A map for a predictor's statistics, within a limit of memory.

use std::collections::{BTreeMap, VecDeque};

/// The bytes that the map and the queue use for an entry, besides its value.
const OVERHEAD: usize = 64;

/// A map from items' keys to statistics. Past its bound, it forgets those that have gone unused.
pub struct Recent<V> {
    entries: BTreeMap<u64, Entry<V>>,
    /// Keys in the order in which they are considered for forgetting.
    queue: VecDeque<u64>,
    bytes: usize,
    bound: usize,
    heap_bytes: fn(&V) -> usize,
}

struct Entry<V> {
    value: V,
    /// Whether it was used again since it last came to the front of the queue.
    used: bool,
}

impl<V: Default> Recent<V> {
    /// `heap_bytes` says how much memory a value owns besides itself.
    pub fn new(bound: u64, heap_bytes: fn(&V) -> usize) -> Self {
        let bound = bound.try_into().unwrap_or(usize::MAX);
        Self { entries: BTreeMap::new(), queue: VecDeque::new(), bytes: 0, bound, heap_bytes }
    }

    /// Works on a key's value, which starts as the default.
    pub fn update<T>(&mut self, key: u64, work: impl FnOnce(&mut V) -> T) -> T {
        // The value's size counts twice, since a B-tree's nodes are about half full.
        let fixed = OVERHEAD + 2 * size_of::<V>();
        let entry = self.entries.entry(key).and_modify(|entry| entry.used = true).or_insert_with(|| {
            let value = V::default();
            self.queue.push_back(key);
            self.bytes += fixed + (self.heap_bytes)(&value);
            Entry { value, used: false }
        });
        self.bytes -= (self.heap_bytes)(&entry.value);
        let result = work(&mut entry.value);
        self.bytes += (self.heap_bytes)(&entry.value);

        // An entry that was used again goes to the back of the queue. Only a few may, so that no call walks
        // the whole queue.
        let mut chances = 16;
        while self.bytes > self.bound
            && let Some(oldest) = self.queue.pop_front()
        {
            if chances > 0
                && self.entries.get_mut(&oldest).is_some_and(|entry| std::mem::take(&mut entry.used))
            {
                chances -= 1;
                self.queue.push_back(oldest);
            } else if let Some(entry) = self.entries.remove(&oldest) {
                self.bytes -= fixed + (self.heap_bytes)(&entry.value);
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_its_bound_and_what_is_in_use() {
        let mut recent = Recent::<Vec<u8>>::new(100_000, Vec::len);
        for key in 1..10_000 {
            recent.update(key, |value| value.resize(1000, 0));
            recent.update(0, |value| value.push(0));
        }
        assert!((50..100).contains(&recent.entries.len()));
        assert_eq!(recent.update(0, |value| value.len()), 9999);
    }
}
