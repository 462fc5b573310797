//! A file of private keys. A provider's has no more, and an issuer's and a wallet's have the rest of their state.

use std::fs::File;
use std::path::{Path, PathBuf};

use attrium_model::disk::{self, Readers};
use attrium_model::{Problem, text};
use jsonwebtoken::jwk::Jwk;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::jwt::Key;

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
    rest: T,
}

pub struct Keyring<T = Map<String, Value>> {
    pub path: PathBuf,
    texts: Vec<String>,
    /// The one that signs, and those before it.
    pub key: Key,
    earlier: Vec<Key>,
    pub rest: T,
}

impl<T: Serialize + DeserializeOwned> Keyring<T> {
    /// No error shows any of the file.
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
        // The parser quotes a text that it did not expect.
        let unquoted = |cause: serde_json::Error| {
            at(&cause.to_string().split('"').step_by(2).collect::<Vec<_>>().join("…"))
        };
        // In two steps, since `flatten` would drop unknown members, and with them another kind of file's content.
        let Stored { private_keys: texts, rest, .. }: Stored<Map<String, Value>> =
            serde_json::from_value(document).map_err(unquoted)?;
        let rest = serde_json::from_value(rest.into()).map_err(|cause| {
            unquoted(cause).help("an issuer's file is no wallet, and a wallet issues nothing")
        })?;
        let mut keys = texts
            .iter()
            .map(|text| Key::parse(text))
            .collect::<Result<Vec<_>, _>>()
            .map_err(|cause| at(&cause))?
            .into_iter();
        Ok(Self {
            path: path.into(),
            key: keys.next().ok_or_else(|| at(&"`private_keys` is empty"))?,
            earlier: keys.collect(),
            texts,
            rest,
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
        write(path, &Stored { format: FORMAT, private_keys: keyring.texts, rest: keyring.rest })
            .map(|()| result)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        [&self.key].into_iter().chain(&self.earlier)
    }

    pub fn public(&self) -> Vec<Jwk> {
        self.keys().map(|key| key.public.clone()).collect()
    }

    pub fn published(&self) -> Value {
        json!({"keys": self.public()})
    }
}

impl Keyring {
    /// Makes the file if there is none.
    pub fn open(path: &Path) -> Result<Self, Problem> {
        if path.symlink_metadata().is_err() {
            let _lock = lock(path)?;
            if !path.exists() {
                write(
                    path,
                    &Stored {
                        format: FORMAT,
                        private_keys: vec![Key::generate().map_err(Problem::new)?],
                        rest: Map::new(),
                    },
                )?;
            }
        }
        Self::read(path)
    }

    /// `rotate` adds a key that signs from now on, and `retire` removes all but the one that signs.
    pub fn renew(path: &Path, rotate: bool, retire: bool) -> Result<(), Problem> {
        Self::update(path, |keyring| {
            if rotate {
                keyring.texts.insert(0, Key::generate().map_err(Problem::new)?);
            }
            keyring.texts.truncate(if retire { 1 } else { usize::MAX });
            let is_within = keyring.texts.len() <= MAX_KEYS;
            is_within.then_some(()).ok_or_else(|| {
                Problem::in_file(path, format_args!("this has the limit of {MAX_KEYS} keys"))
                    .help("remove the earlier ones with --retire")
            })
        })
    }
}

/// The file is replaced, so it is its folder that is locked, where the system can.
fn lock(path: &Path) -> Result<Option<File>, Problem> {
    let folder = File::open(disk::folder_of(path)).ok();
    folder.iter().try_for_each(File::lock).map_err(|error| Problem::in_file(path, error)).map(|()| folder)
}

fn write(path: &Path, stored: &impl Serialize) -> Result<(), Problem> {
    let replace = || -> std::io::Result<()> {
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        disk::replace(&real, serde_json::to_string_pretty(stored)? + "\n", Readers::Owner)
    };
    replace().map_err(|error| Problem::in_file(path, error))
}
