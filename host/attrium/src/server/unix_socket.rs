//! The Unix socket that `server.socket` names.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use attrium_model::Problem;
use tokio::net::UnixListener;

/// The socket's file, which is removed when this is dropped.
pub struct SocketFile(PathBuf);

/// Listens at a path, in place of any socket that a process has left there.
pub fn bind(path: PathBuf) -> Result<(UnixListener, SocketFile), Problem> {
    let failed = |error: io::Error| {
        Problem::new(format_args!("cannot listen on {}: {error}", path.display()))
            .help("set `server.socket` to a short path that is free, in a folder that can be written")
    };
    if is_abandoned(&path) {
        fs::remove_file(&path).map_err(failed)?;
    }
    if path.symlink_metadata().is_ok_and(|found| !found.file_type().is_socket()) {
        return Err(failed(io::Error::other("a file or a folder is there")));
    }
    let listener = UnixListener::bind(&path).map_err(failed)?;
    // As on loopback, any local user may connect. The folder's permissions can narrow that.
    fs::set_permissions(&path, Permissions::from_mode(0o666)).map_err(failed)?;
    Ok((listener, SocketFile(path)))
}

fn is_abandoned(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket())
        && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

impl Drop for SocketFile {
    /// A successor may have taken the path while this process finished its requests.
    fn drop(&mut self) {
        if is_abandoned(&self.0) {
            fs::remove_file(&self.0).ok();
        }
    }
}
