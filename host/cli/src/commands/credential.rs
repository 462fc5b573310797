//! `attrium credential`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use attrium::internal::Failure;
use attrium::internal::config::{Url, length_of_time};
use attrium_federation::credential::Credential;
use attrium_federation::{HeldCredential, IssueRequest, Issuer, Requirement, Wallet};
use attrium_jose::{KeySet, KeySource, Keyring};
use attrium_model::{Invalid, Problem, json};
use attrium_system::text;
use clap::Subcommand;
use serde_json::Value;

use crate::report::say;

const MAX_BYTES: u64 = 1 << 20;

#[derive(Subcommand)]
pub enum Command {
    /// Print a new SD-JWT, each of whose claims can be shown by itself
    Issue {
        /// The issuer's file, from `attrium key`
        #[arg(long, value_name = "FILE", value_parser = crate::arguments::input())]
        key: PathBuf,
        /// The holder's public key, as `attrium key` prints it, or their wallet
        #[arg(long, value_name = "FILE", value_parser = crate::arguments::input())]
        holder: PathBuf,
        /// What kind of credential it is
        #[arg(long = "type", value_name = "TYPE")]
        type_name: String,
        /// A JSON object, or a file that holds one
        #[arg(long)]
        claims: String,
        /// How long until it expires
        #[arg(long, value_name = "TIME", default_value = "365d", value_parser = lasting)]
        lasts: Duration,
        /// The issuer's name, the first time
        #[arg(long, value_name = "NAME")]
        issuer: Option<String>,
        /// Where its status list will be, the first time
        #[arg(long, value_name = "URL")]
        status_url: Option<Url>,
    },
    /// Mark a credential as revoked in the status lists that are made from now on
    Revoke {
        /// Its file
        #[arg(value_parser = crate::arguments::input())]
        credential: PathBuf,
        /// The issuer's file
        #[arg(long, value_name = "FILE", value_parser = crate::arguments::input())]
        key: PathBuf,
    },
    /// Print the issuer's signed status list, to be published
    Status {
        /// The issuer's file
        #[arg(long, value_name = "FILE", value_parser = crate::arguments::input())]
        key: PathBuf,
        /// After this, verifiers take none of its credentials until they have a new list
        #[arg(long, value_name = "TIME", default_value = "30d", value_parser = lasting)]
        lasts: Duration,
    },
    /// Put a credential in a wallet
    Add {
        /// Its file, or - for standard input
        #[arg(value_parser = crate::arguments::input())]
        credential: PathBuf,
        /// The wallet to keep it in
        #[arg(long, value_name = "FILE")]
        wallet: PathBuf,
        /// What to call it [default: its type]
        #[arg(long)]
        name: Option<String>,
        /// Let a provider tell others which conditions it proved
        #[arg(long)]
        federate: bool,
        /// Show it only to a provider that shows a credential of this type, under these keys (a URL, or a file beside the wallet)
        #[arg(long, value_name = "TYPE=JWKS[,STATUS]", value_parser = requirement)]
        requires: Vec<Requirement>,
    },
}

fn lasting(text: &str) -> Result<Duration, Invalid> {
    length_of_time(text)
        .filter(|time| time.as_secs() > 0)
        .ok_or_else(|| Invalid("expected a time like 12h or 365d".into()))
}

fn requirement(text: &str) -> Result<Requirement, Invalid> {
    let (type_name, places) = text
        .split_once('=')
        .filter(|(type_name, places)| !type_name.is_empty() && !places.is_empty())
        .ok_or_else(|| Invalid("expected a type and its issuer's keys, as in licence=board.jwks".into()))?;
    let (keys, status) =
        places.split_once(',').map_or((places, None), |(keys, status)| (keys, Some(status.into())));
    Ok(Requirement { type_name: type_name.into(), keys: keys.into(), status })
}

/// Reads a credential without its white space. Mail and terminals break long lines, and it has no spaces of its own.
fn read(path: &Path) -> Result<String, Problem> {
    let mut typed = String::new();
    if path == Path::new("-") {
        text::decode(std::io::stdin())
            .and_then(|input| input.take(MAX_BYTES).read_to_string(&mut typed))
            .map_err(Problem::new)?;
    } else {
        typed = text::read(path, MAX_BYTES).map_err(Problem::without_excerpt)?;
    }
    Ok(typed.split_whitespace().collect())
}

/// Reads `--claims`, which is a JSON object or a file that holds one.
fn read_claims(argument: &str) -> Result<serde_json::Map<String, Value>, Problem> {
    let claims = if argument.trim_start().starts_with('{') {
        json::parse(argument.as_bytes())
            .map_err(|cause| Problem::new(format_args!("in --claims, {cause}")))?
    } else {
        text::read_json(Path::new(argument), MAX_BYTES)?
    };
    match claims {
        Value::Object(claims) => Ok(claims),
        _ => Err(Problem::new("--claims must be a JSON object")),
    }
}

/// Reads `--holder`, which is a file of public keys or a wallet.
fn read_holder(path: &Path) -> Result<attrium_jose::Jwk, Problem> {
    let mut document = text::read_json(path, 16 * MAX_BYTES).map_err(Problem::without_excerpt)?;
    if document.get("private_keys").is_some() {
        document = Keyring::read_or_create(path)?.jwks();
    }
    let keys =
        KeySet::from_json(&document, KeySource::PublicKeys).map_err(|cause| Problem::in_file(path, cause))?;
    keys.jwks().next().cloned().ok_or_else(|| Problem::in_file(path, "there is no key here"))
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Issue { key, holder, type_name, claims, lasts, issuer, status_url } => {
                let claims = read_claims(&claims).map_err(Failure::Usage)?;
                let holder = read_holder(&holder)?;
                let status_url = status_url.map(|url| url.0.to_string());
                say(Issuer::issue(
                    &key,
                    IssueRequest { issuer, status_url, holder, type_name, claims, lasts },
                )?);
            }
            Self::Revoke { credential: path, key } => {
                Issuer::revoke(
                    &key,
                    &Credential::parse(&read(&path)?).map_err(|cause| Problem::in_file(&path, cause))?,
                )?;
                say("It is revoked once you publish a new list from `attrium credential status`.");
            }
            Self::Status { key, lasts } => say(Issuer::status(&key, lasts)?),
            Self::Add { credential, wallet, name, federate, requires } => {
                let held = HeldCredential { sd_jwt: read(&credential)?, federate, requires };
                say(format_args!("Added {}.", Wallet::add(&wallet, name, held)?));
            }
        }
        Ok(())
    }
}
