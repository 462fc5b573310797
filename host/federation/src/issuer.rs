//! Issues credentials, and revokes them.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use attrium_model::Problem;
use jsonwebtoken::jwk::Jwk;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::credential::{self, Credential};
use crate::status::{self, Status};
use crate::{Keyring, now};

/// Half of a status list, so that a free place is soon found.
const MAX_ISSUED: usize = 1 << 19;

/// What an issuer's key file holds besides its keys.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Issuer {
    issuer: Option<String>,
    status_url: Option<String>,
    /// Places in the status list.
    issued: BTreeSet<u32>,
    revoked: BTreeSet<u32>,
}

pub struct Issue {
    /// These two are needed only the first time.
    pub issuer: Option<String>,
    pub status_url: Option<String>,
    pub holder: Jwk,
    pub type_name: String,
    pub claims: Map<String, Value>,
    pub lasts: Duration,
}

impl Issuer {
    pub fn issue(
        path: &Path,
        Issue { issuer, status_url, holder, type_name, claims, lasts }: Issue,
    ) -> Result<String, Problem> {
        Keyring::<Self>::update(path, |Keyring { key, rest: own, .. }| {
            let at = |cause: &str| Problem::in_file(path, cause);
            let settle =
                |kept: &mut Option<String>, given: Option<String>, usual: Option<String>, flag| match (
                    &*kept, given,
                ) {
                    (Some(kept), Some(given)) if *kept != given => {
                        Err(at(&format!("this issuer's {flag} is `{kept}`, and cannot change")))
                    }
                    (_, given) => Ok(kept
                        .insert(
                            kept.clone()
                                .or(given)
                                .or(usual)
                                .ok_or_else(|| at(&format!("its first credential needs {flag}")))?,
                        )
                        .clone()),
                };
            let issuer = settle(&mut own.issuer, issuer, None, "--issuer")?;
            let uri = settle(
                &mut own.status_url,
                status_url,
                Some(format!("urn:attrium:status:{issuer}")),
                "--status-url",
            )?;
            if own.issued.len() >= MAX_ISSUED {
                return Err(at(&format!("this has issued the limit of {MAX_ISSUED} credentials")));
            }
            let mut places = std::iter::repeat_with(status::random_place);
            let idx = places
                .find(|place| !place.as_ref().is_ok_and(|place| own.issued.contains(place)))
                .unwrap_or(Ok(0))
                .map_err(Problem::new)?;
            own.issued.insert(idx);
            let plain = [
                ("iss", json!(issuer)),
                ("vct", json!(type_name)),
                ("iat", json!(now())),
                ("exp", json!(now() + lasts.as_secs().cast_signed())),
                ("cnf", json!({"jwk": holder})),
                ("status", json!({"status_list": {"idx": idx, "uri": uri}})),
            ];
            credential::issue(
                key,
                plain.into_iter().map(|(name, value)| (name.into(), value)).collect(),
                &claims,
            )
            .map_err(Problem::new)
        })
    }

    pub fn revoke(path: &Path, credential: &Credential) -> Result<(), Problem> {
        Keyring::<Self>::update(path, |Keyring { rest: own, .. }| {
            let place = credential
                .jwt
                .claims
                .get("status")
                .and_then(|status| Status::deserialize(status).ok())
                .map(|status| status.status_list);
            let place = place.filter(|place| {
                Some(&place.uri) == own.status_url.as_ref() && own.issued.contains(&place.idx)
            });
            place
                .map(|place| _ = own.revoked.insert(place.idx))
                .ok_or_else(|| Problem::in_file(path, "this did not issue that credential"))
        })
    }

    /// The list for verifiers to read.
    pub fn status(path: &Path, lasts: Duration) -> Result<String, Problem> {
        let Keyring { key, rest: own, .. } = Keyring::<Self>::read(path)?;
        let uri = own.status_url.ok_or_else(|| Problem::in_file(path, "this has issued no credential"))?;
        status::sign(&key, &uri, own.revoked.into_iter(), lasts.as_secs().cast_signed()).map_err(Problem::new)
    }
}
