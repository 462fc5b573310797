//! Issues credentials, and revokes them.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use attrium_jose::Keyring;
use attrium_model::{Invalid, Problem};
use attrium_system::clock::unix_seconds;
use jsonwebtoken::jwk::Jwk;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::credential::Credential;
use crate::refusal::refuse;
use crate::status::Status;
use crate::{credential, status};

/// Half the length of a status list, so that a random free place is soon found.
const MAX_ISSUED: usize = 1 << 19;

/// What an issuer's key file holds besides its keys.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Issuer {
    issuer: Option<String>,
    status_url: Option<String>,
    /// The places in the status list that have been given out.
    issued: BTreeSet<u32>,
    revoked: BTreeSet<u32>,
}

/// What a credential is to say.
pub struct IssueRequest {
    /// The issuer's name and the URL of its status list are needed only for its first credential.
    pub issuer: Option<String>,
    pub status_url: Option<String>,
    pub holder: Jwk,
    pub type_name: String,
    pub claims: Map<String, Value>,
    pub lasts: Duration,
}

/// Returns a setting that the issuer's first credential fixes for good. `flag` is its name on the command line.
fn fixed_setting(
    stored: &mut Option<String>,
    given: Option<String>,
    default: Option<String>,
    flag: &str,
) -> Result<String, Invalid> {
    match (&*stored, given) {
        (Some(stored), Some(given)) if *stored != given => {
            refuse(format_args!("this issuer's {flag} is `{stored}`, and cannot change"))
        }
        (Some(stored), _) => Ok(stored.clone()),
        (None, given) => match given.or(default) {
            Some(first) => Ok(stored.insert(first).clone()),
            None => refuse(format_args!("its first credential needs {flag}")),
        },
    }
}

impl Issuer {
    fn take_free_place(&mut self) -> Result<u32, Invalid> {
        loop {
            let place = status::random_place()?;
            if self.issued.insert(place) {
                return Ok(place);
            }
        }
    }

    pub fn issue(path: &Path, request: IssueRequest) -> Result<String, Problem> {
        let IssueRequest { issuer, status_url, holder, type_name, claims, lasts } = request;
        Keyring::<Self>::update(path, |keyring| {
            let own = &mut keyring.contents;
            let in_file = |cause| Problem::in_file(path, cause);
            let issuer = fixed_setting(&mut own.issuer, issuer, None, "--issuer").map_err(in_file)?;
            let default_url = format!("urn:attrium:status:{issuer}");
            let uri = fixed_setting(&mut own.status_url, status_url, Some(default_url), "--status-url")
                .map_err(in_file)?;
            if own.issued.len() >= MAX_ISSUED {
                return Err(Problem::in_file(
                    path,
                    format_args!("this has issued the limit of {MAX_ISSUED} credentials"),
                ));
            }
            let idx = own.take_free_place().map_err(Problem::new)?;
            let plain = [
                ("iss", json!(issuer)),
                ("vct", json!(type_name)),
                ("iat", json!(unix_seconds())),
                ("exp", json!(unix_seconds() + lasts.as_secs().cast_signed())),
                ("cnf", json!({"jwk": holder})),
                ("status", json!({"status_list": {"idx": idx, "uri": uri}})),
            ];
            credential::issue(
                keyring.signing_key(),
                plain.into_iter().map(|(name, value)| (name.into(), value)).collect(),
                &claims,
            )
            .map_err(Problem::new)
        })
    }

    pub fn revoke(path: &Path, credential: &Credential) -> Result<(), Problem> {
        Keyring::<Self>::update(path, |keyring| {
            let own = &mut keyring.contents;
            let place = credential
                .jwt
                .claims()
                .get("status")
                .and_then(|status| Status::deserialize(status).ok())
                .map(|status| status.status_list);
            let place = place.filter(|place| {
                Some(&place.uri) == own.status_url.as_ref() && own.issued.contains(&place.idx)
            });
            let place = place.ok_or_else(|| Problem::in_file(path, "this did not issue that credential"))?;
            own.revoked.insert(place.idx);
            Ok(())
        })
    }

    /// Signs the status list, for verifiers to read.
    pub fn status(path: &Path, lasts: Duration) -> Result<String, Problem> {
        let keyring = Keyring::<Self>::read(path)?;
        let Self { status_url, revoked, .. } = &keyring.contents;
        let uri =
            status_url.as_ref().ok_or_else(|| Problem::in_file(path, "this has issued no credential"))?;
        status::sign(keyring.signing_key(), uri, revoked.iter().copied(), lasts.as_secs().cast_signed())
            .map_err(Problem::new)
    }
}
