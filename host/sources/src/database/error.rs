//! Why a source is not being followed.

use attrium_authority::errors::store_failed;
use attrium_model::{Invalid, Problem};

#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error("cannot reach the database: {0}")]
    Io(#[from] std::io::Error),
    #[error("the database did not answer in time")]
    TimedOut,
    #[error("the database says: {message}")]
    Database { code: String, message: String },
    #[error("{0}")]
    Login(&'static str),
    #[error("the database broke its protocol: {0}")]
    Protocol(&'static str),
    #[error("the database has restarted, or another server has taken its address")]
    Moved,
    #[error("{}", Vec::from_iter(.0.iter().map(Problem::one_line)).join("; "))]
    Lacks(Vec<Problem>),
    /// What is stored no longer leads to what the tables hold, so a new snapshot is needed.
    #[error("{0}")]
    Outdated(String),
    #[error("the slot is of no further use: {0}")]
    UnusableSlot(String),
    #[error("another authority has taken over, or a new snapshot was asked for")]
    Replaced,
    #[error(
        "an authority that started later has other settings for this source; restart this one with the same"
    )]
    OtherSettings,
    #[error("{0}")]
    Store(#[from] attrium_transport::Error),
}

impl SourceError {
    /// Whether it is an error of the database with this SQLSTATE.
    pub fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Database { code, .. } if code == wanted)
    }

    /// Whether the same settings may well work a moment later.
    pub fn is_passing(&self) -> bool {
        match self {
            // These classes are about resources, and about a server that is starting or stopping.
            Self::Database { code, .. } => code.starts_with("53") || code.starts_with("57"),
            // A failure of TLS has the kind `Other`.
            Self::Io(error) => error.kind() != std::io::ErrorKind::Other,
            Self::TimedOut | Self::Moved => true,
            _ => false,
        }
    }
}

impl From<attrium_store::Error> for SourceError {
    fn from(error: attrium_store::Error) -> Self {
        Self::Store(store_failed(error))
    }
}

impl From<Invalid> for SourceError {
    fn from(damage: Invalid) -> Self {
        attrium_store::Error::Damaged(damage).into()
    }
}
