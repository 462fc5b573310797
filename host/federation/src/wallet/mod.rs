//! A user's key, credentials, tickets and rules for disclosing, in one file.

mod link;
mod negotiate;

use std::collections::BTreeMap;
use std::path::Path;

use attrium_model::{Invalid, Problem};
use attrium_transport::Client;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Keyring;
use crate::credential::Credential;
use crate::messages::{self, PREFIX};
use crate::published::is_url;
pub use link::{Account, Linker};
pub use negotiate::Outcome;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wallet {
    /// `name@provider`, for a member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// By the names that the user knows them by.
    pub credentials: BTreeMap<String, Held>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust_ticket: Option<String>,
    /// By provider's URL, and then by service.
    session_tickets: BTreeMap<String, BTreeMap<String, String>>,
    /// By provider's URL, the latest ids that it has proofs under. They are shown only to have those removed.
    ids: BTreeMap<String, Vec<String>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Held {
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

/// The person at the wallet.
pub struct User<'a> {
    /// Asks whether something may be disclosed.
    pub agrees: &'a mut dyn FnMut(&str) -> bool,
    /// Is shown each message, and whether the wallet sent it.
    pub sees: &'a mut dyn FnMut(bool, serde_json::Value),
}

impl User<'_> {
    async fn send<T: DeserializeOwned + Serialize>(
        &mut self,
        client: &Client,
        url: &str,
        route: &str,
        message: &impl Serialize,
    ) -> Result<T, Invalid> {
        (self.sees)(true, json!({route: message}));
        messages::post(client, &format!("{url}{PREFIX}/{route}"), message)
            .await
            .inspect(|reply| (self.sees)(false, json!(reply)))
    }
}

impl Wallet {
    /// Takes a credential, in place of any of that name, and returns the name.
    pub fn add(path: &Path, name: Option<String>, held: Held) -> Result<String, Problem> {
        Keyring::<Self>::update(path, |keyring| {
            let credential = Credential::parse(&held.sd_jwt)
                .map_err(|cause| Problem::new(format_args!("the credential cannot be used: {cause}")))?;
            if credential.holder().ok().as_ref() != Some(&keyring.key.id) {
                return Err(Problem::in_file(path, "the credential is not bound to this wallet's key"));
            }
            if !held.sd_jwt.ends_with('~') || credential.has_expired() {
                return Err(Problem::new(format_args!(
                    "the credential {}",
                    if credential.has_expired() {
                        "has expired"
                    } else {
                        "is cut short, or is a presentation: it must end in ~"
                    }
                )));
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
            keyring.rest.credentials.insert(name.clone(), held);
            Ok(name)
        })
    }
}
