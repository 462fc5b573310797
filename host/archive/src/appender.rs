//! Adds records to a folder, all of them or none: first the lines, and then their checkpoint.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::{fs, io};

use attrium_model::Problem;
use attrium_system::disk;

use crate::chain::Chain;
use crate::folder::{CHECKPOINT, Folder};
use crate::format::MAX_SEGMENT_BYTES;
use crate::keys::{Checkpoint, PublicKey};
use crate::walk::Walk;

pub struct Appender {
    pub folder: Folder,
    pub key: PublicKey,
    pub chain: Chain,
    pub head: Checkpoint,
    /// The last segment's path and length.
    pub segment: Option<(PathBuf, u64)>,
    /// When the last segment was opened, in milliseconds since 1970.
    pub opened: i64,
}

impl Appender {
    /// Checks the last segment. Also returns the unsigned bytes that follow the checkpoint, which the next
    /// [`Self::append`] removes.
    pub fn open(folder: Folder) -> Result<(Self, Vec<u8>), Problem> {
        let mut walk = Walk::open(&folder)?;
        walk.skip_to_last();
        while walk.record()?.is_some() {}
        let opened = walk
            .place
            .as_ref()
            .and_then(|place| place.opened.parse().ok())
            .map_or(0, jiff::Timestamp::as_millisecond);
        let segment = walk.place.map(|place| (place.path, place.offset));
        let mut unsigned = Vec::new();
        for (path, offset) in
            segment.iter().cloned().chain(walk.segments.into_iter().map(|later| (later.path, 0)))
        {
            let mut read = || {
                let mut file = File::open(&path)?;
                file.seek(SeekFrom::Start(offset))?;
                file.take(2 * MAX_SEGMENT_BYTES).read_to_end(&mut unsigned)
            };
            read().map_err(|error| Problem::in_file(&path, error))?;
            // Only the segment that comes next can be begun before its checkpoint.
            if offset == 0 && path != folder.segment(walk.head.size) {
                return Err(Problem::in_file(
                    &path,
                    "this is far past the checkpoint, so that has been put back",
                ));
            }
        }
        Ok((Self { folder, key: walk.key, chain: walk.chain, head: walk.head, segment, opened }, unsigned))
    }

    /// Appends lines, which must lead to `chain` and be covered by `head`. After an error nothing has changed, and
    /// the call may be repeated.
    pub fn append(
        &mut self,
        opens_segment: bool,
        lines: &[u8],
        chain: Chain,
        head: Checkpoint,
    ) -> io::Result<()> {
        let next = self.folder.segment(self.head.size);
        let (path, length) = self.segment.clone().filter(|_| !opens_segment).unwrap_or((next.clone(), 0));
        // An earlier attempt may have left lines in the segment that this one does not write to.
        match &self.segment {
            Some((last, length)) if opens_segment => {
                File::options().write(true).open(last).and_then(|last| trim(&last, *length))?
            }
            _ if next.exists() => fs::remove_file(&next)?,
            _ => {}
        }
        let mut file = File::options().append(true).create(length == 0).open(&path)?;
        trim(&file, length)?;
        if let Err(error) = file.write_all(lines).and_then(|()| file.sync_data()) {
            // On a full disk, this gives the room back.
            file.set_len(length).ok();
            return Err(error);
        }
        if length == 0 {
            disk::sync_folder_of(&path);
        }
        self.folder.put(CHECKPOINT, &head.note)?;
        self.chain = chain;
        self.head = head;
        self.segment = Some((path, length + lines.len() as u64));
        Ok(())
    }
}

fn trim(file: &File, length: u64) -> io::Result<()> {
    match file.metadata()?.len() {
        found if found < length => Err(io::Error::other("the last segment has been cut short")),
        found if found > length => file.set_len(length).and_then(|()| file.sync_data()),
        _ => Ok(()),
    }
}
