//! Compiled code on disk. An entry is the code, and then a SHA-256 of it.
//!
//! An entry is mapped and not copied, so a process holds only the parts that it runs, and shares them with others.
//!
//! The cache only ever saves time: whatever is wrong with an entry, the plugin is compiled again.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::Component;

/// Past this, the entries that were used longest ago are deleted.
const MAX_BYTES: u64 = 512 << 20;

#[derive(Clone)]
pub struct CodeCache(PathBuf);

impl CodeCache {
    pub fn open(folder: PathBuf) -> Option<Self> {
        if let Err(error) = make_folder(&folder, 0o700).and_then(|()| check_writers(&folder, false)) {
            tracing::warn!("compiled code is not cached in {}: {error}", folder.display());
            return None;
        }
        Some(Self(folder))
    }

    /// Opens a folder of code that this user or root has compiled.
    pub fn open_shared(folder: PathBuf) -> Option<Self> {
        if let Err(error) = check_writers(&folder, true) {
            tracing::warn!("the compiled code in {} is not used: {error}", folder.display());
            return None;
        }
        Some(Self(folder))
    }

    /// Makes a folder whose code other users may run.
    pub fn create_shared(folder: PathBuf) -> io::Result<Self> {
        make_folder(&folder, 0o755)?;
        check_writers(&folder, false)?;
        Ok(Self(folder))
    }

    pub fn load(&self, engine: &Engine, key: &str) -> Option<Component> {
        let path = self.entry(key);
        let mut file = File::open(&path).ok()?;
        let is_whole = is_whole(key, &mut file).unwrap_or(false);
        // SAFETY: only this user or root can write to the folder, and the checksum shows that the bytes are those
        // which `write` got from `Component::serialize`. An entry is only ever replaced whole, by a new file.
        #[expect(unsafe_code)]
        let component =
            is_whole.then(|| unsafe { Component::deserialize_file(engine, &path) }.ok()).flatten();
        if component.is_some() {
            file.set_modified(SystemTime::now()).ok();
        } else {
            tracing::warn!("{} is damaged; compiling it again", path.display());
        }
        component
    }

    pub fn save(&self, key: &str, component: &Component) {
        if let Err(error) = self.write(key, component).and_then(|()| self.prune()) {
            tracing::warn!("compiled code is not cached in {}: {error}", self.0.display());
        }
    }

    /// Writes an entry that anyone can read who can enter the folder.
    pub fn write(&self, key: &str, component: &Component) -> io::Result<()> {
        let code = component.serialize().map_err(|error| io::Error::other(error.to_string()))?;
        let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
        file.write_all(&code)?;
        file.write_all(&checksum(key).chain_update(&code).finalize())?;
        #[cfg(unix)]
        file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
        file.persist(self.entry(key))?;
        Ok(())
    }

    fn entry(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.v2"))
    }

    fn prune(&self) -> io::Result<()> {
        let describe = |entry: fs::DirEntry| {
            let found = entry.metadata().ok()?;
            Some((found.modified().ok()?, found.len(), entry.path()))
        };
        let mut entries: Vec<_> = fs::read_dir(&self.0)?.flatten().filter_map(describe).collect();
        entries.sort();
        let mut total = 0;
        for (_, size, path) in entries.iter().rev() {
            total += size;
            if total > MAX_BYTES {
                fs::remove_file(path).ok();
            }
        }
        Ok(())
    }
}

/// Begins an entry's checksum. It covers the key too, so that one plugin's code under another's name counts as damage.
fn checksum(key: &str) -> Sha256 {
    Sha256::new_with_prefix(key)
}

/// Whether an entry ends in the checksum of all that comes before.
fn is_whole(key: &str, file: &mut File) -> io::Result<bool> {
    let mut stated = [0; 32];
    let code_bytes = file.metadata()?.len().saturating_sub(stated.len() as u64);
    let mut code = Read::take(&mut *file, code_bytes);
    let mut sum = checksum(key);
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = code.read(&mut buffer)? {
        sum.update(buffer.get(..length).unwrap_or_default());
    }
    file.read_exact(&mut stated)?;
    Ok(sum.finalize() == stated)
}

fn make_folder(folder: &Path, #[cfg_attr(not(unix), expect(unused_variables))] mode: u32) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, mode);
    builder.recursive(true).create(folder)
}

/// Checks that no other user can write to the folder, since its code is run unchecked.
#[cfg(unix)]
fn check_writers(folder: &Path, may_be_root: bool) -> io::Result<()> {
    use std::os::unix::fs::MetadataExt;
    let found = folder.metadata()?;
    let is_trusted = found.uid() == rustix::process::geteuid().as_raw() || (may_be_root && found.uid() == 0);
    if !is_trusted || found.mode() & 0o022 != 0 {
        return Err(io::Error::other("other users can write there"));
    }
    Ok(())
}

#[cfg(not(unix))]
fn check_writers(_: &Path, _: bool) -> io::Result<()> {
    Ok(())
}
