//! Reads a log from its oldest record to its checkpoint, and checks it on the way, in flat memory.

use std::collections::VecDeque;
use std::fmt::Display;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use attrium_model::Problem;

use crate::chain::{Break, Chain, Header, number};
use crate::folder::{ARCHIVER_KEY, CHECKPOINT, Folder, KEY, RECEIPT, Segment};
use crate::format::MAX_RECORD_BYTES;
use crate::keys::{Checkpoint, PublicKey};

/// A pass over a log. The records that it gives are proved only once it has reached the end without an error.
pub struct Walk {
    pub key: PublicKey,
    /// For an archive, who countersigned it.
    pub archiver: Option<PublicKey>,
    pub head: Checkpoint,
    /// The number of the oldest record.
    pub first: u64,
    folder: Folder,
    /// The segments that are yet to be opened.
    pub(crate) segments: VecDeque<Segment>,
    pub(crate) place: Option<Place>,
    pub(crate) chain: Chain,
    /// How many records a checkpoint has vouched for so far.
    proved: u64,
    /// Checkpoints that were kept elsewhere, with their files.
    marks: Vec<(Checkpoint, PathBuf)>,
    line: Vec<u8>,
}

/// How far a segment has been read.
pub(crate) struct Place {
    pub path: PathBuf,
    pub offset: u64,
    pub opened: String,
    reader: BufReader<File>,
    /// The number of the line that was read last.
    line: usize,
}

/// What follows the checkpoint. That is no fault: a crash leaves such records, and so does a writer at work.
#[derive(Default)]
pub struct Summary {
    pub unsigned: u64,
    /// Where a record is torn.
    pub torn: Option<Problem>,
}

fn read_line(reader: &mut BufReader<File>, path: &Path, line: &mut Vec<u8>) -> Result<usize, Problem> {
    line.clear();
    reader
        .take(MAX_RECORD_BYTES as u64 + 1)
        .read_until(b'\n', line)
        .map_err(|error| Problem::in_file(path, error))
}

impl Walk {
    /// Begins at the oldest record. The checkpoint is read first, so a writer may go on meanwhile.
    pub fn open(folder: &Folder) -> Result<Self, Problem> {
        let key = PublicKey::read(&folder.file(KEY))?;
        let archiver = Some(folder.file(ARCHIVER_KEY))
            .filter(|path| path.exists())
            .map(|path| PublicKey::read(&path))
            .transpose()?;
        let receipt = Some(folder.file(RECEIPT)).filter(|path| path.exists());
        let marks = receipt
            .map(|path| Checkpoint::read(&path, &key).map(|mark| (mark, path)))
            .transpose()?
            .into_iter()
            .collect();
        let head = Checkpoint::read(&folder.file(CHECKPOINT), &key)?;
        let at_head = |cause: &str| Err(Problem::in_file(&folder.file(CHECKPOINT), cause));
        match &archiver {
            Some(archiver) if archiver.open(&head.note).is_none() => {
                return at_head("the archiver has not countersigned this");
            }
            None if head.is_continued => {
                return at_head(&format!(
                    "the tail is cut: this says that the log goes on from record {}",
                    head.size
                ));
            }
            _ => {}
        }
        let mut segments =
            VecDeque::from(folder.segments().map_err(|error| Problem::in_file(&folder.0, error))?);
        let first = folder.start(archiver.as_ref().unwrap_or(&key), &key)?;
        segments.retain(|segment| segment.first >= first);
        Ok(Self {
            key,
            archiver,
            head,
            first,
            folder: folder.clone(),
            segments,
            place: None,
            chain: Chain::default(),
            proved: first,
            marks,
            line: Vec::new(),
        })
    }

    /// Goes straight to the last segment that the checkpoint covers any of.
    pub(crate) fn skip_to_last(&mut self) {
        while let Some(next) =
            self.segments.get(1).map(|next| next.first).filter(|next| *next < self.head.size)
        {
            self.first = next;
            self.proved = next;
            self.segments.pop_front();
        }
    }

    /// Makes the walk check that the log still holds what a checkpoint from elsewhere covers.
    pub fn expect(&mut self, path: &Path) -> Result<(), Problem> {
        let mark = Checkpoint::read(path, &self.key)?;
        if mark.size < self.first {
            let cause = format_args!(
                "this covers {} records, and all before record {} have expired",
                mark.size, self.first
            );
            return Err(
                Problem::in_file(path, cause).help("check it against the archive, or use a later checkpoint")
            );
        }
        self.marks.push((mark, path.into()));
        Ok(())
    }

    /// The next record that the checkpoint covers.
    pub fn record(&mut self) -> Result<Option<&[u8]>, Problem> {
        if self.size() >= self.head.size {
            self.check_end()?;
            return Ok(None);
        }
        if !self.read()? || self.line.last() != Some(&b'\n') {
            let size = self.size();
            let last = self.head.size - 1;
            return Err(match self.line.len() {
                length if length > MAX_RECORD_BYTES => self
                    .fault(0, format_args!("this line is over the limit of {} MiB", MAX_RECORD_BYTES >> 20)),
                1.. if !self.segments.is_empty() => self.fault(0, format_args!("record {size} is cut short")),
                _ => self.fault(
                    0,
                    format_args!("the tail is cut: records {size} to {last} were signed, and are missing"),
                ),
            });
        }
        self.take()?;
        Ok(Some(&self.line))
    }

    /// Reads to the end of the files.
    pub fn finish(mut self) -> Result<Summary, Problem> {
        while self.record()?.is_some() {}
        let mut summary = Summary::default();
        while self.read()? {
            if self.is_torn() {
                summary.torn =
                    Some(self.fault(0, "this record is torn, as by a crash; it was never signed").warning());
                break;
            }
            self.take()?;
            summary.unsigned += 1;
        }
        Ok(summary)
    }

    /// Reads to the checkpoint, and gives a record with its audit path (RFC 6962, 2.1.1).
    pub fn prove(mut self, wanted: u64) -> Result<Option<(String, Vec<String>)>, Problem> {
        self.chain.tree.prepare(wanted, self.head.size);
        let mut found = None;
        let mut at = self.first;
        if at > 0
            && let Some(segment) = self.segments.front()
        {
            self.chain = header_of(&segment.path)?
                .open(&self.key)
                .map_err(|cause| Problem::in_file(&segment.path, cause))?
                .0;
            self.chain.tree.prepare(wanted, self.head.size);
        }
        while let Some(line) = self.record()? {
            found = found.or_else(|| (at == wanted).then(|| String::from_utf8_lossy(line).into_owned()));
            at += 1;
        }
        Ok(found
            .zip(self.chain.tree.prove(wanted).map(|path| path.iter().map(ToString::to_string).collect())))
    }

    /// Whether the line was written only in part. After a loss of power, what had not reached the disk reads as zeros.
    fn is_torn(&self) -> bool {
        self.line.last() != Some(&b'\n') || self.line.contains(&0)
    }

    fn size(&self) -> u64 {
        self.chain.tree.size().max(self.first)
    }

    fn fault(&self, lines_back: usize, cause: impl Display) -> Problem {
        match &self.place {
            Some(place) => {
                Problem::at_line(&place.path, place.line.saturating_sub(lines_back).max(1), 1, cause)
            }
            None => Problem::in_file(&self.folder.segment(self.first), cause),
        }
    }

    /// Reads a line, from the next segment if need be, and says whether there was one.
    fn read(&mut self) -> Result<bool, Problem> {
        if let Some(Place { reader, path, line, .. }) = &mut self.place {
            *line += 1;
            if read_line(reader, path, &mut self.line)? > 0 {
                return Ok(true);
            }
        }
        let Some(Segment { first, path, .. }) = self.segments.pop_front() else { return Ok(false) };
        let size = self.size();
        if first > size {
            let is_whole = self.place.is_none() || first - size > 1;
            let how = if is_whole { ": a segment is missing, or the one before is cut" } else { "" };
            return Err(Problem::in_file(
                &path,
                format_args!("records {size} to {} are missing before this{how}", first - 1),
            ));
        }
        if !path.exists() {
            return Err(Problem::in_file(
                &path,
                "this expired, or was removed, while the log was being read",
            )
            .help("try again, or read a copy"));
        }
        let mut reader = BufReader::with_capacity(
            64 << 10,
            File::open(&path).map_err(|error| Problem::in_file(&path, error))?,
        );
        read_line(&mut reader, &path, &mut self.line)?;
        if size >= self.head.size && self.is_torn() {
            self.place = Some(Place { path, offset: 0, opened: String::new(), reader, line: 1 });
            return Ok(!self.line.is_empty());
        }
        let at = |cause| Problem::at_line(&path, 1, 1, cause);
        if self.line.ends_with(b"\r\n")
            || self.line.starts_with("\u{feff}".as_bytes())
            || self.line.get(..4).is_some_and(|start| start.contains(&0))
        {
            return Err(Problem::in_file(
                &path,
                "this was saved again, with other line ends or another encoding",
            )
            .help("copy segments byte for byte"));
        }
        let header = Header::parse(&self.line).map_err(at)?;
        let (chain, checkpoint) = header.open(&self.key).map_err(at)?;
        if checkpoint.size != size {
            return Err(Problem::at_line(
                &path,
                1,
                1,
                format_args!(
                    "record {size} belongs here, and this is record {}: segments were moved or added",
                    checkpoint.size
                ),
            ));
        }
        if self.place.is_none() && self.chain.tree.size() < size {
            self.chain = chain;
        }
        self.check(&checkpoint)?;
        self.place = Some(Place { path, offset: 0, opened: header.time, reader, line: 1 });
        Ok(true)
    }

    /// Adds the line that was read to the chain, or says what was done to the log.
    fn take(&mut self) -> Result<(), Problem> {
        self.check_marks()?;
        if let Some(place) = &mut self.place {
            place.offset += self.line.len() as u64;
        }
        self.line.pop();
        let size = self.size();
        let Err(broken) = self.chain.take(&self.line) else { return Ok(()) };
        Err(match broken {
            Break::NoRecord => self.fault(
                0,
                format_args!("record {size} belongs here, and this is no record: it was edited or added"),
            ),
            Break::Link => self.fault(
                1,
                format_args!(
                    "record {} was edited: the next one names another hash for it",
                    size.saturating_sub(1)
                ),
            ),
            Break::Number(found) if found < size => self.fault(
                0,
                format_args!("record {found} is repeated or out of order: record {size} belongs here"),
            ),
            Break::Number(found) => match self.later_line(size) {
                Some(line) => self.fault(
                    0,
                    format_args!(
                        "records are out of order: record {size} belongs here, and is on line {line}"
                    ),
                ),
                None if found == size + 1 => {
                    self.fault(0, format_args!("record {size} was removed from before this line"))
                }
                None => self.fault(
                    0,
                    format_args!("records {size} to {} were removed from before this line", found - 1),
                ),
            },
        })
    }

    /// Searches the rest of the segment for a record, and returns its line's number.
    fn later_line(&mut self, wanted: u64) -> Option<usize> {
        let Place { reader, path, line, .. } = self.place.as_mut()?;
        let mut at = *line;
        while read_line(reader, path, &mut self.line).ok()? > 0 {
            at += 1;
            if number(&self.line).is_some_and(|(found, _)| found == wanted) {
                return Some(at);
            }
        }
        None
    }

    fn check(&mut self, checkpoint: &Checkpoint) -> Result<(), Problem> {
        if !checkpoint.fits(&self.chain.tree) {
            let from = self.proved;
            let last = self.size().saturating_sub(1);
            let cause = format_args!(
                "records {from} to {last} are not what was signed: record {last} was edited, or an earlier one and all the hashes after it"
            );
            return Err(self.fault(usize::from(self.size() < self.head.size), cause));
        }
        self.proved = checkpoint.size;
        Ok(())
    }

    fn check_marks(&self) -> Result<(), Problem> {
        match self.marks.iter().find(|(mark, _)| mark.size == self.size() && !mark.fits(&self.chain.tree)) {
            Some((mark, path)) => Err(Problem::in_file(
                path,
                format_args!(
                    "the log's first {} records are not those that this checkpoint covers",
                    mark.size
                ),
            )),
            None => Ok(()),
        }
    }

    fn check_end(&mut self) -> Result<(), Problem> {
        if self.size() == self.head.size {
            self.check(&self.head.clone())?;
            self.check_marks()?;
        }
        let later = self
            .marks
            .iter()
            .map(|(mark, path)| (mark.size, path.clone()))
            .chain([(self.first, self.folder.file(crate::folder::START))]);
        match later.filter(|(size, _)| *size > self.head.size).max() {
            Some((size, path)) => Err(Problem::in_file(
                &path,
                format_args!(
                    "the tail is cut: this shows {size} records, and the log ends at {}",
                    self.head.size
                ),
            )),
            None => Ok(()),
        }
    }
}

pub(crate) fn header_of(path: &Path) -> Result<Header, Problem> {
    let mut reader = BufReader::new(File::open(path).map_err(|error| Problem::in_file(path, error))?);
    let mut line = Vec::new();
    read_line(&mut reader, path, &mut line)?;
    Header::parse(&line).map_err(|cause| Problem::at_line(path, 1, 1, cause))
}
