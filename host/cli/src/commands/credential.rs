//! `attrium key` and `attrium credential`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use attrium_federation::credential::Credential;
use attrium_federation::{Held, Issue, Issuer, Keyring, Requirement, Wallet, public_keys};
use attrium_model::{Problem, json, text};
use clap::{Args, Subcommand};
use serde_json::Value;

use crate::config::{Url, length_of_time};
use crate::report::{Failure, say};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub struct KeyOptions {
    /// The file with the private keys
    file: PathBuf,
    /// Add a key that signs from now on. The earlier ones stay published
    #[arg(long)]
    rotate: bool,
    /// Remove the earlier ones, and with them all that they signed
    #[arg(long)]
    retire: bool,
    /// For a wallet: its owner's id at their own organisation
    #[arg(long, value_name = "NAME@PROVIDER", conflicts_with_all = ["rotate", "retire"])]
    member: Option<String>,
    /// Print only the thumbprint, which is a member's `holder_key`
    #[arg(long)]
    thumbprint: bool,
}

pub fn key(KeyOptions { file, rotate, retire, member, thumbprint }: KeyOptions) -> Result<(), Failure> {
    if member.as_ref().is_some_and(|id| {
        id.rsplit_once('@').is_none_or(|(name, provider)| name.is_empty() || provider.is_empty())
    }) {
        return Err(Failure::Usage(Problem::new("--member names the provider too, as in nora@health")));
    }
    if rotate || retire {
        if Keyring::<Wallet>::read(&file)
            .is_ok_and(|wallet| wallet.rest.member.is_some() || !wallet.rest.credentials.is_empty())
        {
            return Err(Failure::Usage(
                Problem::in_file(&file, "a wallet's credentials are bound to its key")
                    .help("make a new wallet"),
            ));
        }
        Keyring::renew(&file, rotate, retire)?;
    }
    let keyring = Keyring::open(&file)?;
    if member.is_some() {
        Keyring::<Wallet>::update(&file, |wallet| Ok(std::mem::replace(&mut wallet.rest.member, member)))?;
    }
    say(if thumbprint { keyring.key.id } else { keyring.published().to_string() });
    Ok(())
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a new SD-JWT, each of whose claims can be shown by itself
    Issue {
        /// The issuer's file, from `attrium key`
        #[arg(long, value_name = "FILE", value_parser = crate::config::input())]
        key: PathBuf,
        /// The holder's public key, as `attrium key` prints it, or their wallet
        #[arg(long, value_name = "FILE", value_parser = crate::config::input())]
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
        #[arg(value_parser = crate::config::input())]
        credential: PathBuf,
        /// The issuer's file
        #[arg(long, value_name = "FILE", value_parser = crate::config::input())]
        key: PathBuf,
    },
    /// Print the issuer's signed status list, to be published
    Status {
        /// The issuer's file
        #[arg(long, value_name = "FILE", value_parser = crate::config::input())]
        key: PathBuf,
        /// After this, verifiers take none of its credentials until they have a new list
        #[arg(long, value_name = "TIME", default_value = "30d", value_parser = lasting)]
        lasts: Duration,
    },
    /// Put a credential in a wallet
    Add {
        /// Its file, or - for standard input
        #[arg(value_parser = crate::config::input())]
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

fn lasting(text: &str) -> Result<Duration, &'static str> {
    length_of_time(text).filter(|time| time.as_secs() > 0).ok_or("expected a time like 12h or 365d")
}

fn requirement(text: &str) -> Result<Requirement, &'static str> {
    let (type_name, places) = text
        .split_once('=')
        .filter(|(type_name, places)| !type_name.is_empty() && !places.is_empty())
        .ok_or("expected a type and its issuer's keys, as in licence=board.jwks")?;
    let (keys, status) =
        places.split_once(',').map_or((places, None), |(keys, status)| (keys, Some(status.into())));
    Ok(Requirement { type_name: type_name.into(), keys: keys.into(), status })
}

/// Mail and terminals break long lines, and a credential has no spaces of its own.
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

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Issue { key, holder, type_name, claims, lasts, issuer, status_url } => {
                let claims = match claims.trim_start().starts_with('{') {
                    true => json::parse(claims.as_bytes())
                        .map_err(|cause| Problem::new(format_args!("in --claims, {cause}"))),
                    false => text::read_json(Path::new(&claims), MAX_BYTES),
                };
                let Value::Object(claims) = claims.map_err(Failure::Usage)? else {
                    return Err(Failure::Usage(Problem::new("--claims must be a JSON object")));
                };
                let mut document =
                    text::read_json(&holder, 16 * MAX_BYTES).map_err(Problem::without_excerpt)?;
                if document.get("private_keys").is_some() {
                    document = Keyring::open(&holder)?.published();
                }
                let first = public_keys(&document)
                    .map_err(|cause| Problem::in_file(&holder, cause))?
                    .into_iter()
                    .next();
                let holder = first.ok_or_else(|| Problem::in_file(&holder, "there is no key here"))?;
                say(Issuer::issue(
                    &key,
                    Issue {
                        issuer,
                        status_url: status_url.map(|url| url.0.to_string()),
                        holder,
                        type_name,
                        claims,
                        lasts,
                    },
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
                say(format_args!(
                    "Added {}.",
                    Wallet::add(&wallet, name, Held { sd_jwt: read(&credential)?, federate, requires })?
                ));
            }
        }
        Ok(())
    }
}
