//! A bounded cache of compiled patterns.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::NoValue;

/// Patterns can come from requests, so the cache is emptied when it would weigh more than this.
const MAX_BYTES: usize = 8 << 20;

pub struct Cache<T> {
    contents: RefCell<Contents<T>>,
}

struct Contents<T> {
    entries: BTreeMap<Box<str>, Rc<T>>,
    bytes: usize,
}

/// Something that can estimate the memory it holds.
pub trait Weigh {
    fn bytes(&self) -> usize;
}

impl<T: Weigh> Cache<T> {
    pub const fn new() -> Self {
        Self { contents: RefCell::new(Contents { entries: BTreeMap::new(), bytes: 0 }) }
    }

    pub fn get(&self, key: &str, compile: impl FnOnce() -> Result<T, NoValue>) -> Result<Rc<T>, NoValue> {
        if let Some(entry) = self.contents.borrow().entries.get(key) {
            return Ok(Rc::clone(entry));
        }
        let entry = Rc::new(compile()?);
        let bytes = key.len() + entry.bytes();
        let mut contents = self.contents.borrow_mut();
        if contents.bytes + bytes > MAX_BYTES {
            contents.entries.clear();
            contents.bytes = 0;
        }
        contents.entries.insert(key.into(), Rc::clone(&entry));
        contents.bytes += bytes;
        Ok(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Megabyte;

    impl Weigh for Megabyte {
        fn bytes(&self) -> usize {
            1 << 20
        }
    }

    #[test]
    fn keeps_the_newest_entry_and_stays_within_its_bound() {
        let cache = Cache::new();
        for key in 0..100 {
            cache.get(&key.to_string(), || Ok(Megabyte)).unwrap();
            assert!(cache.contents.borrow().entries.len() <= 8);
        }
        assert!(cache.get("99", || Err(NoValue::Undefined)).is_ok());
    }
}
