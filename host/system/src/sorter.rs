//! Sorts any number of records in a few megabytes of memory, through a temporary file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Records are sorted in memory until they take this many bytes, and are then written out as one *run*.
const RUN_BYTES: usize = 4 << 20;
/// What the buffers of all runs may take together while they are merged.
const MERGE_BYTES: usize = 4 << 20;

/// Records with the same key keep their order. All its work blocks.
pub struct Sorter {
    folder: PathBuf,
    /// It has no name, so nothing is left behind.
    file: Option<File>,
    runs: Vec<Range<u64>>,
    /// The records of the next run. Each is its key and then its value, and both follow their lengths.
    bytes: Vec<u8>,
    places: Vec<Place>,
}

struct Place {
    key: Range<usize>,
    record: Range<usize>,
}

/// The records' keys and values, in the order of the keys.
pub struct Sorted {
    runs: Vec<BufReader<Run>>,
    /// The next key of each run that has one, with the run's number.
    next_keys: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

struct Run {
    file: Arc<File>,
    unread: Range<u64>,
}

impl Sorter {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), file: None, runs: Vec::new(), bytes: Vec::new(), places: Vec::new() }
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let start = self.bytes.len();
        let key = self.append(key)?;
        let end = self.append(value)?.end;
        self.places.push(Place { key, record: start..end });
        if end + self.places.len() * size_of::<Place>() >= RUN_BYTES {
            self.write_run()?;
        }
        Ok(())
    }

    fn append(&mut self, part: &[u8]) -> io::Result<Range<usize>> {
        self.bytes.extend(u32::try_from(part.len()).map_err(io::Error::other)?.to_le_bytes());
        self.bytes.extend_from_slice(part);
        Ok(self.bytes.len() - part.len()..self.bytes.len())
    }

    fn write_run(&mut self) -> io::Result<()> {
        let bytes = |range: &Range<usize>| self.bytes.get(range.clone()).unwrap_or_default();
        self.places.sort_by_key(|place| bytes(&place.key));
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(&self.folder)?),
        };
        let mut writer = BufWriter::with_capacity(64 << 10, file);
        self.places.drain(..).try_for_each(|place| writer.write_all(bytes(&place.record)))?;
        writer.flush()?;
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + self.bytes.len() as u64);
        self.bytes.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        if !self.places.is_empty() {
            self.write_run()?;
        }
        let mut sorted = Sorted { runs: Vec::new(), next_keys: BinaryHeap::new() };
        let Some(file) = self.file.map(Arc::new) else { return Ok(sorted) };
        let buffer_bytes = (MERGE_BYTES / self.runs.len().max(1)).clamp(1 << 10, 64 << 10);
        for (number, unread) in self.runs.into_iter().enumerate() {
            let mut run = BufReader::with_capacity(buffer_bytes, Run { file: file.clone(), unread });
            sorted.next_keys.push(Reverse((read_part(&mut run)?, number)));
            sorted.runs.push(run);
        }
        Ok(sorted)
    }
}

impl Sorted {
    fn read_value(&mut self, number: usize) -> io::Result<Vec<u8>> {
        let run = self.runs.get_mut(number).ok_or(io::ErrorKind::NotFound)?;
        let value = read_part(run)?;
        if !run.buffer().is_empty() || !run.get_ref().unread.is_empty() {
            self.next_keys.push(Reverse((read_part(run)?, number)));
        }
        Ok(value)
    }
}

impl Iterator for Sorted {
    type Item = io::Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((key, number)) = self.next_keys.pop()?;
        Some(self.read_value(number).map(|value| (key, value)))
    }
}

impl Read for Run {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.seek(SeekFrom::Start(self.unread.start))?;
        let count = (&*self.file).take(self.unread.end - self.unread.start).read(buffer)?;
        self.unread.start += count as u64;
        Ok(count)
    }
}

fn read_part(run: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    run.read_exact(&mut length)?;
    let mut part = vec![0; u32::from_le_bytes(length) as usize];
    run.read_exact(&mut part)?;
    Ok(part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_many_runs_come_back_in_a_stable_order() {
        for count in [0, 1, 30_000_u32] {
            let record = |n: u32| {
                ((n * 7919 % 1000).to_string().into_bytes(), n.to_le_bytes().repeat(n as usize % 200))
            };
            let mut records = Vec::from_iter((0..count).map(record));
            let mut sorter = Sorter::new(&std::env::temp_dir());
            records.iter().for_each(|(key, value)| sorter.push(key, value).unwrap());
            assert_eq!(sorter.runs.len() > 1, count > 1);
            records.sort_by(|one, other| one.0.cmp(&other.0));
            assert!(sorter.finish().unwrap().map(Result::unwrap).eq(records));
        }
    }
}
