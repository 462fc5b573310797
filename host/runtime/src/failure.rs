//! The ways in which a plugin fails.

use std::time::Duration;

use wasmtime::Trap;

/// Why a call has no result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("ran past its time limit of {0:?}")]
    Timeout(Duration),
    #[error("went past its memory limit of {} MiB", .0 >> 20)]
    Memory(usize),
    #[error("trapped: {0}")]
    Trap(String),
    /// The guest itself said that it could not answer.
    #[error("{0}")]
    Error(String),
}

impl Failure {
    /// Its name in metrics and in answers.
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Timeout(_) => "timeout",
            Self::Memory(_) => "memory",
            Self::Trap(_) => "trap",
            Self::Error(_) => "error",
        }
    }
}

impl From<wasmtime::Error> for Failure {
    fn from(error: wasmtime::Error) -> Self {
        match (error.downcast_ref::<Self>(), error.downcast_ref::<Trap>()) {
            (Some(failure), _) => failure.clone(),
            // wasmtime's wording begins with a prefix that the message of `Trap` would repeat.
            (_, Some(trap)) => Self::Trap(trap.to_string().trim_start_matches("wasm trap: ").into()),
            _ => Self::Trap(error.root_cause().to_string()),
        }
    }
}

/// Why a compiled predictor or similarity plugin cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("this is no {0} plugin: {1:#}")]
    OtherWorld(&'static str, wasmtime::Error),
    #[error("while it was being configured, the plugin {0}")]
    Configuring(Failure),
    #[error("the plugin {0}")]
    Starting(Failure),
}
