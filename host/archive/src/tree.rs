//! A Merkle tree that keeps only what it needs to grow: the roots of its complete subtrees.

use std::cell::RefCell;
use std::collections::HashMap;

use tlog_tiles::{Error, Hash, HashReader};

/// JSON's numbers are exact below this, and the library's sums cannot overflow.
pub const MAX_SIZE: u64 = 1 << 53;

#[derive(Clone, Default)]
pub struct Tree {
    size: u64,
    /// The roots of the complete subtrees, largest first, each with its index in tlog's storage order.
    peaks: Vec<(u64, Hash)>,
    /// The nodes that a proof will need, each filled in when the tree reaches it.
    wanted: HashMap<u64, Option<Hash>>,
}

impl HashReader for Tree {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, Error> {
        let read = |index: &u64| {
            let peak = self.peaks.iter().rfind(|(at, _)| at == index).map(|(_, hash)| *hash);
            peak.or_else(|| *self.wanted.get(index)?).ok_or(Error::IndexesNotInTree)
        };
        indexes.iter().map(read).collect()
    }
}

/// A reader that only notes which hashes tlog_tiles asks for.
#[derive(Default)]
struct Asked(RefCell<Vec<u64>>);

impl HashReader for Asked {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, Error> {
        self.0.borrow_mut().extend(indexes);
        Ok(vec![Hash::default(); indexes.len()])
    }
}

impl Tree {
    /// A tree of which only the peaks are known.
    pub fn resume(size: u64, peaks: &[Hash]) -> Option<Self> {
        let indexes = (size < MAX_SIZE).then(|| tlog_tiles::sub_tree_index(0, size, Vec::new()))?;
        let indexes = Some(indexes).filter(|indexes| indexes.len() == peaks.len())?;
        Some(Self {
            size,
            peaks: indexes.into_iter().zip(peaks.iter().copied()).collect(),
            wanted: HashMap::new(),
        })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn peaks(&self) -> impl Iterator<Item = Hash> {
        self.peaks.iter().map(|(_, hash)| *hash)
    }

    /// The root hash. It reads only peaks, which are always there, so it cannot fail.
    pub fn root(&self) -> Hash {
        tlog_tiles::tree_hash(self.size, self).unwrap_or_default()
    }

    pub fn push(&mut self, leaf: Hash) {
        let made = tlog_tiles::stored_hashes_for_record_hash(self.size, leaf, self).unwrap_or_default();
        self.peaks.truncate((self.peaks.len() + 1).saturating_sub(made.len()));
        let made: Vec<_> = (tlog_tiles::stored_hash_index(0, self.size)..).zip(made).collect();
        for (index, hash) in &made {
            if let Some(node) = self.wanted.get_mut(index) {
                *node = Some(*hash);
            }
        }
        self.peaks.extend(made.last());
        self.size += 1;
    }

    /// Makes the tree keep the nodes that [`Self::prove`] will need for a leaf that is yet to be pushed.
    pub fn prepare(&mut self, leaf: u64, size: u64) {
        let asked = Asked::default();
        tlog_tiles::prove_record(size, leaf, &asked).ok();
        let known = |index| (index, self.read_hashes(&[index]).ok().and_then(|mut found| found.pop()));
        self.wanted = asked.0.into_inner().into_iter().map(known).collect();
    }

    pub fn prove(&self, leaf: u64) -> Option<Vec<Hash>> {
        tlog_tiles::prove_record(self.size, leaf, self).ok()
    }
}

#[cfg(test)]
mod tests {
    use tlog_tiles::{check_record, node_hash, record_hash};

    use super::*;

    /// RFC 6962, section 2.1.
    fn root(leaves: &[Hash]) -> Hash {
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        if left.is_empty() { right[0] } else { node_hash(root(left), root(right)) }
    }

    #[test]
    fn every_leaf_is_proved_from_the_peaks_at_any_earlier_size() {
        let leaves: Vec<Hash> = (0..20_u8).map(|leaf| record_hash(&[leaf])).collect();
        let sizes = (1..=20).flat_map(|size| {
            (0..size).flat_map(move |leaf| (0..=leaf).map(move |start| (start, leaf, size)))
        });
        for (start, leaf, size) in sizes {
            let mut expired = Tree::default();
            for leaf in &leaves[..start] {
                expired.push(*leaf);
            }
            let mut tree = Tree::resume(start as u64, &Vec::from_iter(expired.peaks())).unwrap();
            tree.prepare(leaf as u64, size as u64);
            for leaf in &leaves[start..size] {
                tree.push(*leaf);
            }
            assert_eq!(tree.root(), root(&leaves[..size]));
            check_record(
                &tree.prove(leaf as u64).unwrap(),
                size as u64,
                tree.root(),
                leaf as u64,
                leaves[leaf],
            )
            .unwrap();
        }
    }
}
