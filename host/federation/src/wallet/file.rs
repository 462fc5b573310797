//! A user's key, credentials, tickets and rules for disclosing, in one file.

use std::collections::BTreeMap;
use std::path::Path;

use attrium_jose::Keyring;
use attrium_model::Problem;
use serde::{Deserialize, Serialize};

use crate::credential::Credential;
use crate::peer_documents::is_url;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wallet {
    /// `name@provider`, for a member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// The credentials, by the names that the user knows them by.
    pub credentials: BTreeMap<String, HeldCredential>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) trust_ticket: Option<String>,
    /// The session tickets, by the provider's URL and then by service.
    pub(super) session_tickets: BTreeMap<String, BTreeMap<String, String>>,
    /// The latest ids that each provider has proofs under, by its URL. They are shown only to have those removed.
    pub(super) ids: BTreeMap<String, Vec<String>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HeldCredential {
    pub sd_jwt: String,
    /// Whether a provider may tell others of the conditions that it proves.
    #[serde(default)]
    pub federate: bool,
    /// What a provider must show first.
    #[serde(default)]
    pub requires: Vec<Requirement>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Requirement {
    #[serde(rename = "type")]
    pub type_name: String,
    /// The issuer's keys and, if it is not where the credential says, its status list: each a URL, or
    /// a file beside the wallet.
    pub keys: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<String>,
}

impl Wallet {
    /// Stores a credential in place of any of that name, and returns the name.
    pub fn add(path: &Path, name: Option<String>, held: HeldCredential) -> Result<String, Problem> {
        Keyring::<Self>::update(path, |keyring| {
            let credential = Credential::parse(&held.sd_jwt)
                .map_err(|cause| Problem::new(format_args!("the credential cannot be used: {cause}")))?;
            if !credential.holder().is_ok_and(|holder| holder == keyring.signing_key().id()) {
                return Err(Problem::in_file(path, "the credential is not bound to this wallet's key"));
            }
            if credential.has_expired() {
                return Err(Problem::new("the credential has expired"));
            }
            if !held.sd_jwt.ends_with('~') {
                return Err(Problem::new(
                    "the credential is cut short, or is a presentation: it must end in ~",
                ));
            }
            let mut files = held
                .requires
                .iter()
                .filter(|required| !is_url(&required.keys))
                .map(|required| path.with_file_name("").join(&required.keys));
            if let Some(missing) = files.find(|file| !file.is_file()) {
                return Err(Problem::in_file(&missing, "there is no such file of keys"));
            }
            let name = name.or(Some(credential.type_name().to_owned()).filter(|name| !name.is_empty()));
            let name =
                name.ok_or_else(|| Problem::new("the credential has no type").help("give it a --name"))?;
            keyring.contents.credentials.insert(name.clone(), held);
            Ok(name)
        })
    }
}
