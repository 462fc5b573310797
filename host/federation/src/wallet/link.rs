//! The user's side of linking: signing in at each provider with its wallet, and consenting.

use std::path::PathBuf;

use attrium_jose::{Keyring, SigningKey, UnverifiedToken, encoding};
use attrium_model::json::quoted;
use attrium_model::{Invalid, Problem};
use attrium_system::clock::unix_seconds;
use attrium_transport::Client;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::file::Wallet;
use super::user::User;
use crate::linking::messages::{Admitted, Arrival, Intent, Link, Linked, SignIn, SignIns, home, kind};
use crate::messages;
use crate::messages::{Hello, MESSAGE_SECONDS, Signed};
use crate::refusal::refuse;

/// A member's wallet.
pub struct Account {
    id: String,
    key: SigningKey,
}

pub struct Linker<'a, 'u> {
    /// The aggregator's URL.
    pub url: &'a str,
    pub client: &'a Client,
    pub user: &'a mut User<'u>,
}

impl Account {
    pub fn read_all(paths: &[PathBuf]) -> Result<Vec<Self>, Problem> {
        let read = |path: &PathBuf| {
            let keyring = Keyring::<Wallet>::read(path)?;
            let help = "`attrium key FILE --member NAME@PROVIDER` says whose it is";
            Ok(Self {
                id: keyring
                    .contents
                    .member
                    .clone()
                    .ok_or_else(|| Problem::in_file(path, "this is no member's wallet").help(help))?,
                key: keyring.signing_key().clone(),
            })
        };
        paths.iter().map(read).collect()
    }

    fn sign_in(&self, audience: &str, nonce: &str, intent: Intent) -> Result<String, Invalid> {
        self.key.sign_with_embedded_key(
            kind::SIGN_IN,
            &SignIn {
                aud: audience.into(),
                nonce: nonce.into(),
                iat: unix_seconds(),
                exp: unix_seconds() + MESSAGE_SECONDS,
                sub: self.id.clone(),
                intent,
            },
        )
    }
}

impl Linker<'_, '_> {
    async fn ask<T: DeserializeOwned + Serialize>(
        &mut self,
        accounts: &[&Account],
        intent: Intent,
    ) -> Result<T, Invalid> {
        let Hello { nonce, .. } = self.user.send(self.client, self.url, "hello", &json!({})).await?;
        let sign_ins = accounts
            .iter()
            .map(|account| account.sign_in(self.url, &nonce, intent.clone()))
            .collect::<Result<_, _>>()?;
        self.user.send(self.client, self.url, "links", &SignIns { sign_ins }).await
    }

    /// Links two accounts. A bridge is used only if the aggregator asks for its provider.
    pub async fn link(&mut self, ends: &[Account], bridges: &[Account]) -> Result<Linked, Invalid> {
        let mut accounts: Vec<&Account> = ends.iter().collect();
        loop {
            let ids = Vec::from_iter(accounts.iter().map(|account| quoted(&account.id))).join(", ");
            if !(self.user.agrees)(&format!(
                "Let {} have {ids} compared, without seeing their attributes, and link the first two?",
                self.url
            )) {
                return Ok(Linked { cause: Some("you did not consent".into()), ..Linked::default() });
            }
            let linked: Linked = self
                .ask(
                    &accounts,
                    Intent::Link { with: accounts.iter().map(|account| home(&account.id).into()).collect() },
                )
                .await?;
            let before = accounts.len();
            accounts.extend(bridges.iter().filter(|bridge| {
                before == ends.len() && linked.sign_in_at.iter().any(|provider| provider == home(&bridge.id))
            }));
            if accounts.len() == before {
                return Ok(linked);
            }
        }
    }

    pub async fn list(&mut self, account: &Account) -> Result<Vec<Link>, Invalid> {
        self.ask(&[account], Intent::List).await
    }

    pub async fn undo(&mut self, account: &Account, link: String) -> Result<bool, Invalid> {
        self.ask(&[account], Intent::Undo { link }).await
    }

    /// Has each provider state those of `names` that it has, and with the user's consent shows them to a service.
    pub async fn release(
        &mut self,
        accounts: &[Account],
        names: &[String],
        url: &str,
    ) -> Result<Admitted, Invalid> {
        let (url, service) = messages::split_service(url);
        let key = SigningKey::generate()?;
        let salt = encoding::nonce()?;
        let mut statements = Vec::new();
        let mut stated = Vec::new();
        let Hello { providers, .. } = self.user.send(self.client, self.url, "hello", &json!({})).await?;
        for account in accounts {
            let Some(provider) = providers.get(home(&account.id)) else {
                return refuse(format_args!(
                    "{} does not know the provider of {}",
                    self.url,
                    quoted(&account.id)
                ));
            };
            let Hello { nonce, .. } = self.user.send(self.client, provider, "hello", &json!({})).await?;
            let sign_in = account.sign_in(
                provider,
                &nonce,
                Intent::Release { names: names.into(), jkt: key.id().into(), salt: salt.clone() },
            )?;
            let Signed { jwt } =
                self.user.send(self.client, provider, "statement", &Signed { jwt: sign_in }).await?;
            let values = UnverifiedToken::parse_typed(&jwt, kind::STATEMENT)?
                .claims()
                .get("values")
                .and_then(|values| values.as_object().cloned())
                .unwrap_or_default();
            stated.extend(values.into_iter().map(|(name, _)| (name, home(&account.id))));
            statements.push(jwt);
        }
        if let Some(name) = names.iter().find(|name| stated.iter().all(|(other, _)| other != *name)) {
            return refuse(format_args!("neither provider has a {} of yours that it releases", quoted(name)));
        }
        if stated.iter().any(|(name, _)| !names.contains(name)) {
            return refuse("a provider stated more than you asked it to");
        }
        if !(self.user.agrees)(&format!(
            "Show {url} {}?",
            Vec::from_iter(stated.iter().map(|(name, source)| format!("{name} from {source}"))).join(", ")
        )) {
            return refuse("you did not consent");
        }
        let intent = Intent::Introduce { service: url.into(), jkt: key.id().into(), salt };
        let Signed { jwt: introduction } = self.ask(&Vec::from_iter(accounts), intent).await?;
        let hello: Hello = self.user.send(self.client, url, "hello", &json!({})).await?;
        let arrival = Arrival {
            aud: url.into(),
            service: hello.service(url, service)?,
            nonce: hello.nonce,
            exp: unix_seconds() + MESSAGE_SECONDS,
            introduction,
            statements,
        };
        self.user
            .send(
                self.client,
                url,
                "arrive",
                &Signed { jwt: key.sign_with_embedded_key(kind::ARRIVAL, &arrival)? },
            )
            .await
    }
}
