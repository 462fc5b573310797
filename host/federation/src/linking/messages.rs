//! What a wallet, an aggregator, the providers and a service say. docs/linking.md has the order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::normal::Form;

/// The `typ` of each JWT.
pub mod kind {
    pub const SIGN_IN: &str = "attrium-sign-in+jwt";
    pub const ORDER: &str = "attrium-order+jwt";
    pub const REPORT: &str = "attrium-report+jwt";
    pub const STATEMENT: &str = "attrium-statement+jwt";
    pub const INTRODUCTION: &str = "attrium-introduction+jwt";
    pub const ARRIVAL: &str = "attrium-arrival+jwt";
}

/// A member's word, under their wallet's key, on what an aggregator or their provider may do this once.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignIn {
    pub aud: String,
    pub nonce: String,
    pub iat: i64,
    pub exp: i64,
    pub sub: String,
    #[serde(flatten)]
    pub wish: Wish,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "to", rename_all = "snake_case")]
pub enum Wish {
    /// The account may be compared with accounts at these providers.
    Link {
        with: Vec<String>,
    },
    List,
    Undo {
        link: String,
    },
    /// `jkt` is a key made for this once, and `salt` hides the accounts' ids from the service.
    Introduce {
        service: String,
        jkt: String,
        salt: String,
    },
    /// Said to the account's own provider.
    Release {
        names: Vec<String>,
        jkt: String,
        salt: String,
    },
}

/// The first two are the accounts in question, and any others are bridges.
#[derive(Serialize, Deserialize)]
pub struct SignIns {
    pub sign_ins: Vec<String>,
}

/// From an aggregator to a provider.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub iss: String,
    pub aud: String,
    pub exp: i64,
    #[serde(flatten)]
    pub step: Step,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Step {
    /// Asks which names it compares, and with a sign-in, whether that is good.
    Describe {
        sign_in: Option<String>,
    },
    Blind {
        sign_in: String,
        peer: String,
        items: Vec<Item>,
    },
    /// `report` is the peer's answer to `Blind`.
    Finish {
        report: String,
    },
    /// To a service.
    Undo {
        pseudonym: String,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Item {
    pub name: String,
    pub concept: String,
    pub form: Form,
}

/// A provider's signed answer to an order.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub iss: String,
    /// Of the order.
    pub digest: String,
    /// Each with its assurance.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub names: BTreeMap<String, u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blinded: Option<Blinded>,
    /// The peer's points, blinded again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub points: Vec<Option<String>>,
}

#[derive(Serialize, Deserialize)]
pub struct Blinded {
    pub peer: String,
    /// The aggregator's nonce, which both sign-ins have.
    pub session: String,
    pub concepts: Vec<String>,
    pub points: Vec<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Way {
    Direct,
    Ontology,
    Bridged,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub id: String,
    pub accounts: Vec<String>,
    pub way: Way,
    /// The providers from one end to the other.
    pub path: Vec<String>,
    pub assurance: u8,
    /// That of each attribute that matched, at each provider.
    pub path_assurance: Vec<u8>,
    pub strength: u32,
    pub services: Vec<String>,
    /// It has been undone, and these services have yet to hear of it.
    pub is_undone: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Linked {
    pub linked: bool,
    #[serde(flatten)]
    pub link: Option<Link>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// An account at these providers could bridge the two.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sign_in_at: Vec<String>,
}

/// A provider's word on a member's attributes.
#[derive(Serialize, Deserialize)]
pub struct Statement {
    pub iss: String,
    pub exp: i64,
    pub jkt: String,
    /// The account's id, hashed with the salt.
    pub account: String,
    /// Each with its expiry, if it has one.
    pub values: BTreeMap<String, (Value, Option<i64>)>,
}

/// An aggregator's word to one service that two accounts are linked.
#[derive(Serialize, Deserialize)]
pub struct Introduction {
    pub iss: String,
    pub aud: String,
    pub exp: i64,
    pub jkt: String,
    pub pseudonym: String,
    pub assurance: u8,
    pub strength: u32,
    /// By provider, as in a statement.
    pub accounts: BTreeMap<String, String>,
}

/// From the user to the service, under the key that was made for this once.
#[derive(Serialize, Deserialize)]
pub struct Arrival {
    pub aud: String,
    pub nonce: String,
    pub exp: i64,
    pub service: String,
    pub introduction: String,
    pub statements: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Admitted {
    pub subject: crate::messages::Subject,
    pub access_token: String,
    /// By attribute, its provider.
    pub sources: BTreeMap<String, String>,
}

pub(crate) fn account(salt: &str, id: &str) -> String {
    crate::jwt::digest(&serde_json::json!([salt, id]).to_string())
}

pub(crate) fn home(id: &str) -> &str {
    id.rsplit_once('@').map_or("", |(_, home)| home)
}
