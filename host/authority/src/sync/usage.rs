//! Which attributes have lately been read together, and changed together.

use std::collections::{BTreeMap, VecDeque};

use attrium_coherence::MAX_USED;
use attrium_model::Attributes;

/// How many reads are remembered, and how many writes, over all types.
const MAX_EVENTS: usize = 10_000;

/// A type, and names of it that one decision read or one write changed.
type Event = (String, Vec<String>);

#[derive(Clone, Default)]
pub struct Usage {
    reads: VecDeque<Event>,
    writes: VecDeque<Event>,
}

/// How often two names were used together, by their indexes in a list, the lower first. A name paired with itself
/// counts all its uses.
pub type Counts = BTreeMap<(usize, usize), u32>;

#[derive(Default)]
pub struct UsageCounts {
    pub reads: Counts,
    pub writes: Counts,
}

fn note(events: &mut VecDeque<Event>, event: Event) {
    events.push_front(event);
    events.truncate(MAX_EVENTS);
}

impl Usage {
    pub(crate) fn note_read(&mut self, type_name: String, names: Vec<String>) {
        note(&mut self.reads, (type_name, names));
    }

    /// Notes which names a write changed. Creating or deleting an entity changes them all, and so is left out.
    pub(crate) fn note_write(&mut self, type_name: &str, before: &Attributes, after: &Attributes) {
        if before.iter().len() > 0 && after.iter().len() > 0 && before != after {
            let changed = after.iter().filter(|new| before.get(&new.name) != Some(new));
            let names = changed.chain(before.iter().filter(|old| after.get(&old.name).is_none()));
            note(
                &mut self.writes,
                (
                    type_name.into(),
                    names.take(MAX_USED).map(|attribute| attribute.name.to_string()).collect(),
                ),
            );
        }
    }

    /// The counts of reads, and of writes, among some names of a type.
    pub fn counts(&self, type_name: &str, names: &[&str]) -> UsageCounts {
        let places: BTreeMap<&str, usize> = names.iter().copied().zip(0..).collect();
        let count = |events: &VecDeque<Event>| {
            let mut counts = Counts::new();
            for (_, used) in events.iter().filter(|(kind, _)| kind == type_name) {
                let used: Vec<usize> =
                    used.iter().filter_map(|name| places.get(name.as_str()).copied()).collect();
                let pairs =
                    used.iter().flat_map(|a| used.iter().filter(move |b| a <= b).map(move |b| (*a, *b)));
                for pair in pairs {
                    *counts.entry(pair).or_default() += 1;
                }
            }
            counts
        };
        UsageCounts { reads: count(&self.reads), writes: count(&self.writes) }
    }
}
