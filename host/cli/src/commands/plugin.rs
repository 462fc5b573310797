//! `attrium plugin`.

use std::path::{Path, PathBuf};

use attrium_decision::Logged;
use attrium_federation::Keyring;
use attrium_model::{Problem, text};
use attrium_runtime::{
    Code, File, Limits, MAX_COMPONENT_BYTES, Policy, Predictor, Similarity, VERSION, World,
};
use attrium_transport::{Client, tls};
use clap::Subcommand;

use super::scaffold::{self, Kind, Language};
use crate::config::{Config, Digest, Remote, Source};
use crate::plugin::registry::{Reference, Registry, TRANSFER_TIME};
use crate::plugin::{digest, replace, signature};
use crate::report::{Failure, say, show};

#[derive(Subcommand)]
pub enum Command {
    /// Make a plugin's project, with an example and its test
    New {
        /// A folder that is new or empty
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// The world that it is for
        #[arg(long, default_value = "policy")]
        kind: Kind,
        /// Its language; Python and JavaScript are for policies
        #[arg(long = "lang", default_value = "rust")]
        language: Language,
    },
    /// Say which world a file fits, or else how to mend it
    Check {
        /// A component, or a core module with its WIT embedded
        #[arg(value_name = "PLUGIN.wasm", value_parser = crate::config::input())]
        file: PathBuf,
    },
    /// Sign a file, in place
    Sign {
        /// A component, or a core module with its WIT embedded
        #[arg(value_name = "PLUGIN.wasm", value_parser = crate::config::input())]
        file: PathBuf,
        /// Your keys, from `attrium key`
        #[arg(long, value_name = "FILE", value_parser = crate::config::input())]
        key: PathBuf,
        /// The last part of the repository or the URL that it will have [default: the file's, without .wasm]
        #[arg(long)]
        name: Option<String>,
    },
    /// Check a file, and put it in an OCI registry
    Push {
        /// A component, or a core module with its WIT embedded
        #[arg(value_name = "PLUGIN.wasm", value_parser = crate::config::input())]
        file: PathBuf,
        /// Such as registry.example.com/team/policy:1.0
        reference: Reference,
        /// A PEM file of certificates to trust [default: the system's]
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// Get a plugin from an OCI registry or a URL
    Pull {
        /// Such as registry.example.com/team/policy:1.0, or a URL
        #[arg(value_name = "REFERENCE", value_parser = |text: &str| Source::try_from(text.to_owned()))]
        from: Source,
        /// The file to write or replace [default: NAME.wasm, if there is none]
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Refuse a file with any other digest
        #[arg(long, value_parser = |text: &str| Digest::try_from(text.to_owned()))]
        digest: Option<Digest>,
        /// Refuse a file that none of these public keys has signed
        #[arg(long, value_name = "FILE")]
        jwks: Option<PathBuf>,
        /// A PEM file of certificates to trust [default: the system's]
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
}

/// Compiles a file and starts it, under the default settings.
fn check(path: &Path) -> Result<(Vec<u8>, Code, World), Failure> {
    let (bytes, config) = (text::read_bytes(path, MAX_COMPONENT_BYTES)?, Config::default());
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let code = crate::project::runtime()?.compile(&name, &bytes).map_err(|cause| {
        Problem::in_file(path, cause).help("`attrium plugin new` makes a project that builds one")
    })?;
    let world = code.world().map_err(|(cause, help)| Problem::in_file(path, cause).help(help))?;
    let misfit = |cause: String| {
        Problem::in_file(path, cause)
            .help(format_args!("build it against the `{}` world of attrium:plugin@{VERSION}", world.name()))
    };
    match world {
        World::Predictor => drop(
            Predictor::load(code.clone(), config.consistency.prices(), config.consistency.statistics.0)
                .map_err(misfit)?,
        ),
        World::Similarity => drop(Similarity::load(code.clone()).map_err(misfit)?),
        World::Policy => {
            let settings = Some(path.with_extension("json")).filter(|path| path.exists());
            let read = |path: PathBuf| {
                text::read(&path, 4 << 20).map(|text| File {
                    name: path.file_name().unwrap_or_default().to_string_lossy().into(),
                    text,
                })
            };
            let (files, limits) = (
                Vec::from_iter(settings.map(read).transpose()?),
                Limits {
                    time: config.policies.time_limit.0,
                    memory: config.policies.memory_limit.0 as usize,
                },
            );
            Policy::<Logged>::load(code.clone(), &path.with_file_name(""), files, limits, false, "policy")?
                .1
                .iter()
                .for_each(show);
        }
    }
    Ok((bytes, code, world))
}

fn client(ca: Option<&Path>) -> Result<Client, Problem> {
    tls::trust(ca).map(Client::for_documents)
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::New { folder, kind, language } => scaffold::plugin(&folder, kind, language)?,
            Self::Check { file } => {
                let (bytes, _, world) = check(&file)?;
                say(format_args!(
                    "{} fits the world `{}` of attrium:plugin@{VERSION}.",
                    file.display(),
                    world.name()
                ));
                let signed = signature::claimed_name(&bytes)
                    .map_or("no signature".into(), |name| format!("a signature for the name {name:?}"));
                say(format_args!(
                    "It has {} bytes, the digest {}, and {signed}.",
                    bytes.len(),
                    digest(&bytes)
                ));
            }
            Self::Sign { file, key, name } => {
                let (keyring, name): (Keyring, _) = (
                    Keyring::read(&key)?,
                    name.unwrap_or_else(|| file.file_stem().unwrap_or_default().to_string_lossy().into()),
                );
                let signed = signature::sign(&check(&file)?.0, &name, &keyring.key).map_err(Problem::new)?;
                replace(&file, &signed)?;
                say(format_args!(
                    "Signed {} as {name:?}. Its digest is now {}.",
                    file.display(),
                    digest(&signed)
                ));
            }
            Self::Push { reference, .. } if reference.is_pinned() => {
                return Err(Failure::Usage(Problem::new("push to a tag, and not to a digest")));
            }
            Self::Push { file, reference, ca } => {
                let ((bytes, code, _), client) = (check(&file)?, client(ca.as_deref())?);
                if let Some(name) = signature::claimed_name(&bytes).filter(|name| name != reference.name()) {
                    let problem = Problem::in_file(
                        &file,
                        format_args!("it is signed as {name:?}, so it would be refused from {reference}"),
                    );
                    return Err(problem
                        .help(format_args!("sign it with --name {}", reference.name()))
                        .into());
                }
                let (own, names, mut registry) = (
                    digest(&bytes),
                    (!bytes.starts_with(b"\0asm\x01\0\0\0")).then(|| code.names()),
                    Registry::new(&client, &reference),
                );
                let pinned = tokio::time::timeout(TRANSFER_TIME, registry.push(bytes, names))
                    .await
                    .unwrap_or_else(|late| Err(late.to_string()));
                let pinned = pinned
                    .map_err(|cause| Problem::new(format_args!("cannot push to {reference}: {cause}")))?;
                say(format_args!("Pushed {reference}, which is {pinned}.\nThe file's digest is {own}."));
            }
            Self::Pull { from, output, digest: pin, jwks, ca } => {
                let usual = PathBuf::from(format!("{}.wasm", from.name()));
                if output.is_none() && usual.exists() {
                    return Err(Failure::Usage(
                        Problem::in_file(&usual, "this file exists")
                            .help("to replace it, name it with --output"),
                    ));
                }
                let (remote, output) =
                    (Remote { from, digest: pin, jwks, refresh: None, ca }, output.unwrap_or(usual));
                let bytes = remote
                    .from
                    .download(&client(remote.ca.as_deref())?, None)
                    .await
                    .and_then(|bytes| remote.verify(&bytes, Path::new("")).map(|_| bytes));
                let bytes = bytes
                    .map_err(|cause| Problem::new(format_args!("cannot pull {}: {cause}", remote.from)))?;
                replace(&output, &bytes)?;
                say(format_args!("Wrote {}, with the digest {}.", output.display(), digest(&bytes)));
            }
        }
        Ok(())
    }
}
