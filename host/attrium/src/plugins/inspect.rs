//! Checks a plugin's file by itself, outside any project.

use std::path::{Path, PathBuf};

use attrium_decision::Logged;
use attrium_model::Problem;
use attrium_registry::{Reference, Registry, TRANSFER_TIME, TransferError, signature};
use attrium_runtime::{
    Code, File, LoadError, MAX_COMPONENT_BYTES, Policy, PolicyRole, PolicySettings, Predictor, Similarity,
    VERSION, World,
};
use attrium_system::text;
use attrium_transport::Client;

use crate::config::root::Config;
use crate::failure::Failure;
use crate::project::runtime;

/// What a core module begins with. A component has another version in the last four bytes.
const CORE_MODULE: &[u8] = b"\0asm\x01\0\0\0";

/// A plugin that fits one of the worlds, and starts.
pub struct Inspected {
    pub bytes: Vec<u8>,
    pub world: World,
    pub warnings: Vec<Problem>,
    code: Code,
}

/// Loads a policy with the settings in the file beside it, if there is one, and returns its warnings.
fn load_policy(code: Code, path: &Path, config: &Config) -> Result<Vec<Problem>, Failure> {
    let settings = Some(path.with_extension("json")).filter(|path| path.exists());
    let read = |path: PathBuf| {
        text::read(&path, 4 << 20)
            .map(|text| File { name: path.file_name().unwrap_or_default().to_string_lossy().into(), text })
    };
    let files = Vec::from_iter(settings.map(read).transpose()?);
    let settings =
        PolicySettings { limits: config.policies.limits(), isolate: false, role: PolicyRole::Live };
    let (_, warnings) = Policy::<Logged>::load(code, &path.with_file_name(""), files, settings)?;
    Ok(warnings)
}

impl Inspected {
    /// Compiles a file and starts it, under the default settings.
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let bytes = text::read_bytes(path, MAX_COMPONENT_BYTES)?;
        let config = Config::default();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let code = runtime()?.compile(&name, &bytes).map_err(|cause| {
            Problem::in_file(path, cause).help("`attrium plugin new` makes a project that builds one")
        })?;
        let world = code.world().map_err(|error| Problem::in_file(path, &error).help(error.help()))?;
        let misfit = |cause: LoadError| {
            Problem::in_file(path, cause).help(format_args!(
                "build it against the `{}` world of attrium:plugin@{VERSION}",
                world.name()
            ))
        };
        let mut warnings = Vec::new();
        match world {
            World::Predictor => {
                Predictor::load(code.clone(), config.prices(), config.consistency.statistics.0)
                    .map_err(misfit)?;
            }
            World::Similarity => {
                Similarity::load(code.clone()).map_err(misfit)?;
            }
            World::Policy => warnings = load_policy(code.clone(), path, &config)?,
        }
        Ok(Self { bytes, world, warnings, code })
    }

    /// The earliest version of the WIT package that the plugin fits.
    pub fn wit_version(&self) -> &'static str {
        self.code.wit_version()
    }

    /// Puts the plugin, which is in the file `path`, in a registry. Returns the reference that pins it.
    pub async fn push(
        self,
        path: &Path,
        reference: &Reference,
        client: &Client,
    ) -> Result<Reference, Problem> {
        if let Some(name) = signature::claimed_name(&self.bytes).filter(|name| name != reference.name()) {
            let problem = Problem::in_file(
                path,
                format_args!("it is signed as {name:?}, so it would be refused from {reference}"),
            );
            return Err(problem.help(format_args!("sign it with --name {}", reference.name())));
        }
        let interface = (!self.bytes.starts_with(CORE_MODULE)).then(|| self.code.interface());
        let mut registry = Registry::new(client, reference);
        let pushed = tokio::time::timeout(TRANSFER_TIME, registry.push(self.bytes, interface)).await;
        let pushed = pushed.unwrap_or(Err(TransferError::TooSlow(TRANSFER_TIME)));
        pushed.map_err(|cause| Problem::new(format_args!("cannot push to {reference}: {cause}")))
    }
}
