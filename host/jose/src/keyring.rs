//! A file of private keys. An issuer's file and a wallet also hold the rest of their owner's state.

use std::fs::File;
use std::path::{Path, PathBuf};

use attrium_model::Problem;
use attrium_system::disk::Readers;
use attrium_system::{disk, text};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::key_set::KeySet;
use crate::signing_key::SigningKey;

const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 16 << 20;
/// Earlier keys are published so that what they signed stays good.
const MAX_KEYS: usize = 16;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    /// Newest first.
    private_keys: Vec<String>,
    #[serde(flatten)]
    contents: T,
}

pub struct Keyring<T = Map<String, Value>> {
    path: PathBuf,
    /// The keys as they are stored, newest first.
    texts: Vec<String>,
    signing_key: SigningKey,
    earlier: Vec<SigningKey>,
    /// What the file holds besides its keys.
    pub contents: T,
}

/// What to do to a keyring's keys.
#[derive(Clone, Copy)]
pub struct Renewal {
    /// Add a key that signs from now on.
    pub rotate: bool,
    /// Remove all keys but the one that signs.
    pub retire: bool,
}

impl<T: Serialize + DeserializeOwned> Keyring<T> {
    /// Reads the file. No error quotes any of it.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let document = text::read_json(path, MAX_BYTES).map_err(Problem::without_excerpt)?;
        let at = |cause: &dyn std::fmt::Display| Problem::in_file(path, cause);
        match document.get("format").and_then(Value::as_u64) {
            Some(format) if format > FORMAT.into() => {
                return Err(at(&format_args!("this has format {format}, from a later release of Attrium")));
            }
            _ if document.get("private_keys").is_none() => {
                return Err(
                    at(&"there is no private key here").help("`attrium key FILE` makes a file with one")
                );
            }
            _ => {}
        }
        // The parser's message quotes any string that it did not expect, and that could be a key.
        let unquoted = |cause: serde_json::Error| {
            at(&cause.to_string().split('"').step_by(2).collect::<Vec<_>>().join("…"))
        };
        // This takes two steps, since `flatten` would drop unknown members, and so another kind of file's contents.
        let Stored { private_keys: texts, contents, .. }: Stored<Map<String, Value>> =
            serde_json::from_value(document).map_err(unquoted)?;
        let contents = serde_json::from_value(contents.into()).map_err(|cause| {
            unquoted(cause).help("an issuer's file is no wallet, and a wallet issues nothing")
        })?;
        let mut keys = texts
            .iter()
            .map(|text| SigningKey::from_pkcs8(text))
            .collect::<Result<Vec<_>, _>>()
            .map_err(|cause| at(&cause))?
            .into_iter();
        Ok(Self {
            path: path.into(),
            signing_key: keys.next().ok_or_else(|| at(&"`private_keys` is empty"))?,
            earlier: keys.collect(),
            texts,
            contents,
        })
    }

    /// Reads, changes and replaces the file, while no other process does.
    pub fn update<R>(
        path: &Path,
        change: impl FnOnce(&mut Self) -> Result<R, Problem>,
    ) -> Result<R, Problem> {
        let _lock = lock(path)?;
        let mut keyring = Self::read(path)?;
        let result = change(&mut keyring)?;
        write(path, &Stored { format: FORMAT, private_keys: keyring.texts, contents: keyring.contents })?;
        Ok(result)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn signing_key(&self) -> &SigningKey {
        &self.signing_key
    }

    /// The key that signs, and then the earlier ones.
    pub fn keys(&self) -> impl Iterator<Item = &SigningKey> {
        [&self.signing_key].into_iter().chain(&self.earlier)
    }

    pub fn public_keys(&self) -> KeySet {
        KeySet::from_jwks(self.keys().map(|key| key.public().clone()))
    }

    /// The public keys as a JWK set, to be published.
    pub fn jwks(&self) -> Value {
        json!({"keys": Vec::from_iter(self.keys().map(SigningKey::public))})
    }
}

impl Keyring {
    /// Reads the file, after making it if there is none.
    pub fn read_or_create(path: &Path) -> Result<Self, Problem> {
        if path.symlink_metadata().is_err() {
            let _lock = lock(path)?;
            if !path.exists() {
                write(
                    path,
                    &Stored {
                        format: FORMAT,
                        private_keys: vec![SigningKey::generate_pkcs8().map_err(Problem::new)?],
                        contents: Map::new(),
                    },
                )?;
            }
        }
        Self::read(path)
    }

    pub fn renew(path: &Path, Renewal { rotate, retire }: Renewal) -> Result<(), Problem> {
        Self::update(path, |keyring| {
            if rotate {
                keyring.texts.insert(0, SigningKey::generate_pkcs8().map_err(Problem::new)?);
            }
            if retire {
                keyring.texts.truncate(1);
            }
            if keyring.texts.len() > MAX_KEYS {
                return Err(Problem::in_file(path, format_args!("this has the limit of {MAX_KEYS} keys"))
                    .help("remove the earlier ones with --retire"));
            }
            Ok(())
        })
    }
}

/// Locks a file's folder, where the system allows it. A lock on the file itself would end when it is replaced.
fn lock(path: &Path) -> Result<Option<File>, Problem> {
    let Ok(folder) = File::open(disk::folder_of(path)) else { return Ok(None) };
    folder.lock().map_err(|error| Problem::in_file(path, error))?;
    Ok(Some(folder))
}

fn write(path: &Path, stored: &impl Serialize) -> Result<(), Problem> {
    let replace = || -> std::io::Result<()> {
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        disk::replace(&real, serde_json::to_string_pretty(stored)? + "\n", Readers::Owner)
    };
    replace().map_err(|error| Problem::in_file(path, error))
}
