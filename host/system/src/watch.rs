//! Notices when files change.
//!
//! It polls, because file watchers miss the swap of a link further up the path, which is how
//! Kubernetes updates a ConfigMap.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::text;

/// Some files, or folders with all below them.
pub struct Watch {
    /// Gives the paths to watch. It is called for each look, since one file may name another.
    paths: Box<dyn Fn() -> Vec<PathBuf> + Send>,
    /// How the files looked when they were last loaded, or refused.
    handled: u64,
}

impl Watch {
    /// Notes the files as they are now. Call this before the first load, so that a change during it is noticed.
    pub fn new(paths: impl Fn() -> Vec<PathBuf> + Send + 'static) -> Self {
        Self { handled: fingerprint(&paths()), paths: Box::new(paths) }
    }

    /// Blocks until the files have changed, and returns what `load` made of them. They must keep
    /// still for one interval and while they are loaded, so that a copy in progress is not taken for
    /// a finished one. It is `None` only if they have not changed by the time that is `due`.
    pub fn next_before<T>(
        &mut self,
        due: Option<Instant>,
        interval: Duration,
        mut load: impl FnMut() -> T,
    ) -> Option<T> {
        let mut before = self.handled;
        while before != self.handled || due.is_none_or(|due| Instant::now() < due) {
            std::thread::sleep(interval);
            let now = fingerprint(&(self.paths)());
            if now == before && now != self.handled {
                let loaded = load();
                if fingerprint(&(self.paths)()) == now {
                    self.handled = now;
                    return Some(loaded);
                }
            }
            before = now;
        }
        None
    }
}

fn fingerprint(paths: &[PathBuf]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for path in paths {
        describe(path, &mut hasher);
    }
    hasher.finish()
}

fn describe(path: &Path, hasher: &mut DefaultHasher) {
    let files = if path.is_dir() { text::files_in(path) } else { Ok(vec![path.into()]) };
    files.as_ref().map_err(ToString::to_string).hash(hasher);
    for found in files.iter().flatten().map(|file| file.metadata().ok()) {
        found.as_ref().map(|found| (found.len(), found.modified().ok())).hash(hasher);
        // Some tools preserve the modification time, but none can preserve the inode and the change time.
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            found.map(|found| (found.ino(), found.ctime(), found.ctime_nsec())).hash(hasher);
        }
    }
}
