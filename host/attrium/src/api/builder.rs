//! The choices that the command line makes with flags.

use std::path::PathBuf;

use super::instance::Options;

/// Opens a project with other choices than the defaults. [`Attrium::builder`](crate::Attrium::builder) makes one.
#[must_use]
pub struct Builder(pub(super) Options);

impl Builder {
    /// Sets the folder for what Attrium writes. The default is `.attrium` in the project.
    pub fn state(mut self, folder: impl Into<PathBuf>) -> Self {
        self.0.state = Some(folder.into());
        self
    }

    /// Sets the folder for compiled plugins. The default is `attrium` in the user's cache folder.
    pub fn code_cache(mut self, folder: impl Into<PathBuf>) -> Self {
        self.0.code_cache = Some(folder.into());
        self
    }

    /// Sets the store, as `sqlite://PATH` or `postgres://USER@HOST/DATABASE`. The default is SQLite in the state folder.
    ///
    /// Only one process can have a SQLite store open. Any number can share one in PostgreSQL.
    pub fn store(mut self, url: impl Into<String>) -> Self {
        self.0.store_url = Some(url.into());
        self
    }

    /// Takes attributes from a running authority or relay, and keeps no store. If this is called more than once, the
    /// nearest one that is ready is used. The token comes from `ATTRIUM_SIDECAR_TOKEN`, as for a sidecar.
    ///
    /// Opening does not wait for the connection. Until there is one, requests are denied.
    pub fn authority(mut self, url: impl Into<String>) -> Self {
        self.0.authorities.push(url.into());
        self
    }
}
