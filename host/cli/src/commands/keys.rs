//! `attrium key`.

use std::path::{Path, PathBuf};

use attrium::internal::Failure;
use attrium_jose::{Keyring, Renewal};
use attrium_model::Problem;
use clap::Args;

use crate::report::say;

#[derive(Args)]
pub struct Options {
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

pub fn run(Options { file, rotate, retire, member, thumbprint }: Options) -> Result<(), Failure> {
    if member.as_ref().is_some_and(|id| {
        id.rsplit_once('@').is_none_or(|(name, provider)| name.is_empty() || provider.is_empty())
    }) {
        return Err(Failure::Usage(Problem::new("--member names the provider too, as in nora@health")));
    }
    if rotate || retire {
        if is_used_wallet(&file) {
            return Err(Failure::Usage(
                Problem::in_file(&file, "a wallet's credentials are bound to its key")
                    .help("make a new wallet"),
            ));
        }
        Keyring::renew(&file, Renewal { rotate, retire })?;
    }
    let keyring = Keyring::read_or_create(&file)?;
    if let Some(member) = member {
        set_member(&file, member)?;
    }
    say(if thumbprint { keyring.signing_key().id().into() } else { keyring.jwks().to_string() });
    Ok(())
}

/// Whether a file is a wallet with a member or a credential. This works in a build without federation too.
fn is_used_wallet(file: &Path) -> bool {
    let Ok::<Keyring, _>(keyring) = Keyring::read(file) else { return false };
    let has_member = keyring.contents.get("member").is_some_and(|member| !member.is_null());
    let credentials = keyring.contents.get("credentials").and_then(|all| all.as_object());
    has_member || credentials.is_some_and(|all| !all.is_empty())
}

#[cfg(feature = "federation")]
fn set_member(file: &Path, member: String) -> Result<(), Problem> {
    Keyring::<attrium_federation::Wallet>::update(file, |wallet| {
        wallet.contents.member = Some(member);
        Ok(())
    })
}

#[cfg(not(feature = "federation"))]
fn set_member(_: &Path, _: String) -> Result<(), Problem> {
    Err(Problem::new("this build has no federation").help("build Attrium with the feature `federation`"))
}
