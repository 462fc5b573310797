//! Writes whole files. A reader, or a restart after a crash, finds either the old content or the new.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

/// Who may read a file, as far as the umask lets them.
#[derive(Clone, Copy)]
pub enum Readers {
    Anyone = 0o666,
    Owner = 0o600,
}

/// The folder that holds `path`, which is `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Creates or replaces a file in one step, and returns when it is on the disk.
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

/// Makes a change to a folder's entries durable. Failure is ignored: some systems cannot sync a folder, and the
/// change has been made either way.
pub fn sync_folder_of(path: &Path) {
    File::open(folder_of(path)).and_then(|folder| folder.sync_all()).ok();
}
