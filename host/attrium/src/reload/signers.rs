//! Whose signature a published set must have, by `policies.jwks` and `policies.signed_as`.

use std::path::PathBuf;

use attrium_jose::{KeySet, KeySource};
use attrium_model::Problem;
use attrium_registry::Seal;
use attrium_system::text;
use serde_json::Value;
use tokio::sync::watch;

use super::settings::{Change, Part};
use crate::project::Project;

#[derive(Clone, Default, PartialEq)]
pub struct Signers {
    /// A JWK set. With none, any set is taken.
    keys: Option<Value>,
    name: Option<String>,
}

impl Signers {
    pub fn read(project: &Project) -> Result<Self, Problem> {
        let Some(path) = keys_file(project) else { return Ok(Self::default()) };
        let keys = text::read_json(&path, 1 << 20)?;
        // Removing the last key revokes it, so an empty set is no fault.
        if keys.get("keys") != Some(&Value::Array(Vec::new())) {
            KeySet::from_json(&keys, KeySource::PublicKeys)
                .map_err(|cause| Problem::in_file(&path, cause))?;
        }
        Ok(Self { keys: Some(keys), name: project.config.policies.signed_as.clone() })
    }

    pub fn check(&self, seal: &Seal) -> Result<(), String> {
        let Some(keys) = &self.keys else { return Ok(()) };
        seal.verify(self.name.as_deref(), keys)
            .map(drop)
            .map_err(|cause| format!("by `policies.jwks`, {cause}"))
    }
}

fn keys_file(project: &Project) -> Option<PathBuf> {
    project.config.policies.jwks.as_ref().map(|file| project.folder.join(file))
}

pub struct SignerReloader(pub watch::Sender<Signers>);

impl Part for SignerReloader {
    const NAME: &str = "signers";

    fn files(&self, project: &Project) -> Vec<PathBuf> {
        keys_file(project).into_iter().collect()
    }

    fn prepare(&self, project: &Project) -> Result<Change, Problem> {
        // Settings for another source cannot name keys, and until the restart this one is still in use.
        if !project.config.policies.are_published() {
            return Ok(Box::new(|| {}));
        }
        let signers = Signers::read(project)?;
        let sender = self.0.clone();
        Ok(Box::new(move || {
            sender.send_if_modified(|known| std::mem::replace(known, signers.clone()) != signers);
        }))
    }
}
