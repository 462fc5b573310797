//! The one way out for whole files: a reader, or a restart after a crash, finds the old one or the new one.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

/// Who may read a file, as far as the umask lets them.
#[derive(Clone, Copy)]
pub enum Readers {
    Anyone = 0o666,
    Owner = 0o600,
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn replace(path: &Path, bytes: impl AsRef<[u8]>, readers: Readers) -> io::Result<()> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(readers as u32));
    let mut file = builder.tempfile_in(folder_of(path))?;
    file.as_file_mut().write_all(bytes.as_ref())?;
    file.as_file().sync_data()?;
    file.persist(path)?;
    sync_folder_of(path);
    Ok(())
}

/// Not every system can, and by now the change is made.
pub fn sync_folder_of(path: &Path) {
    File::open(folder_of(path)).and_then(|folder| folder.sync_all()).ok();
}
