//! The user's side of a negotiation. It discloses nothing while it can see that it must fail.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use attrium_model::json::quoted;
use attrium_model::{Invalid, Problem};
use attrium_transport::Client;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{Held, Requirement, User, Wallet};
use crate::credential::Credential;
use crate::jwt::{self, Unchecked};
use crate::messages::{
    self, Asking, Hello, MAX_ROUNDS, MESSAGE_SECONDS, Need, Offer, Opening, Reply, Signed, Subject, Turn,
    kind,
};
use crate::published::Published;
use crate::{Keyring, now, refuse};

const MAX_IDS: usize = 1000;

#[derive(Default, Serialize)]
pub struct Outcome {
    pub granted: bool,
    /// The names of the credentials.
    pub disclosed: Vec<String>,
    /// How many other providers were asked.
    pub provider_rounds: usize,
    pub refused: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<Subject>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
}

/// An exchange between a wallet and one provider.
pub(crate) struct Visit<'a, 'u> {
    pub keyring: Keyring<Wallet>,
    pub url: &'a str,
    pub client: &'a Client,
    pub user: &'a mut User<'u>,
    /// Whether the provider was shown the wallet's id, and could judge it.
    has_tried_id: bool,
}

/// What has passed so far.
#[derive(Default)]
struct Memory {
    met: Vec<Requirement>,
    failed: Vec<Requirement>,
    asked_for: BTreeSet<String>,
    /// Credentials that the user would not show, and claims of credentials that have been shown.
    declined: BTreeSet<String>,
    sent: BTreeSet<(String, String, String)>,
}

/// By credential: each claim to show, and the need that it meets.
type Plan<'a> = BTreeMap<&'a String, (&'a Held, Vec<(&'a str, &'a Need)>)>;

fn subject_of(ticket: &str, kind: &str) -> Option<String> {
    let ticket = Unchecked::parse(ticket, kind)
        .ok()
        .filter(|ticket| ticket.claims.get("exp").and_then(|end| end.as_i64()) > Some(now()))?;
    Some(ticket.text("sub").into())
}

impl Wallet {
    /// `url` is a provider's, or a service's as a denial names it. With `is_anonymous`, no id or ticket is shown, and no ticket kept.
    pub async fn negotiate(
        path: &Path,
        url: &str,
        is_anonymous: bool,
        client: &Client,
        user: &mut User<'_>,
    ) -> Result<Outcome, Problem> {
        let (url, service) = messages::split_service(url);
        let (mut visit, mut outcome) = (
            Visit { keyring: Keyring::read(path)?, url, client, user, has_tried_id: false },
            Outcome::default(),
        );
        let (service, reply) =
            visit.negotiate(service, is_anonymous, &mut outcome).await.map_err(Problem::new)?;
        if let Some(grant) = reply.granted {
            let id = subject_of(&grant.session_ticket, kind::SESSION);
            (outcome.granted, outcome.subject, outcome.access_token) =
                (true, Some(grant.subject), grant.access_token);
            Keyring::<Self>::update(path, |Keyring { rest: wallet, .. }| {
                let ids = wallet.ids.entry(url.into()).or_default();
                *ids = id
                    .iter()
                    .chain(ids.iter().filter(|other| Some(*other) != id.as_ref()))
                    .take(MAX_IDS)
                    .cloned()
                    .collect();
                if !is_anonymous {
                    wallet
                        .session_tickets
                        .entry(url.into())
                        .or_default()
                        .insert(service, grant.session_ticket);
                    let held =
                        wallet.trust_ticket.as_ref().and_then(|ticket| subject_of(ticket, kind::TRUST));
                    if grant.trust_ticket.is_some() && (held.is_none() || held == id || visit.has_tried_id) {
                        wallet.trust_ticket = grant.trust_ticket;
                    }
                }
                Ok(())
            })?;
        }
        Ok(outcome)
    }

    /// Has a provider remove what was proved to it under any of the wallet's ids, and says whether it had anything.
    pub async fn forget(
        path: &Path,
        url: &str,
        client: &Client,
        user: &mut User<'_>,
    ) -> Result<bool, Problem> {
        let (url, _) = messages::split_service(url);
        let (mut visit, mut was_known) =
            (Visit { keyring: Keyring::read(path)?, url, client, user, has_tried_id: false }, false);
        for id in visit.keyring.rest.ids.get(url).cloned().unwrap_or_default() {
            let forget = async {
                let hello = visit.hello().await?;
                visit.send::<bool>("forget", &Signed { jwt: visit.request("", hello.nonce, Some(id))? }).await
            };
            was_known |= forget.await.map_err(Problem::new)?;
        }
        Keyring::<Self>::update(path, |keyring| {
            Ok((keyring.rest.session_tickets.remove(url), keyring.rest.ids.remove(url)))
        })
        .map(|_| was_known)
    }
}

impl Visit<'_, '_> {
    pub async fn send<T: DeserializeOwned + Serialize>(
        &mut self,
        route: &str,
        message: &impl Serialize,
    ) -> Result<T, Invalid> {
        self.user.send(self.client, self.url, route, message).await
    }

    pub async fn hello(&mut self) -> Result<Hello, Invalid> {
        self.send("hello", &json!({})).await
    }

    fn request(&self, service: &str, nonce: String, sub: Option<String>) -> Result<String, Invalid> {
        self.keyring.key.sign_showing(
            kind::REQUEST,
            &Asking {
                aud: self.url.into(),
                service: service.into(),
                nonce,
                iat: now(),
                exp: now() + MESSAGE_SECONDS,
                sub,
            },
        )
    }

    async fn negotiate(
        &mut self,
        service: Option<&str>,
        is_anonymous: bool,
        outcome: &mut Outcome,
    ) -> Result<(String, Reply), Invalid> {
        let mut hello = self.hello().await?;
        let service = hello.service(self.url, service)?;
        let wallet = &self.keyring.rest;
        let session_ticket = wallet
            .session_tickets
            .get(self.url)
            .and_then(|tickets| tickets.get(&service))
            .filter(|_| !is_anonymous)
            .cloned();
        if let session_ticket @ Some(_) =
            session_ticket.filter(|ticket| subject_of(ticket, kind::SESSION).is_some())
        {
            let opening = Opening {
                request: self.request(&service, hello.nonce, None)?,
                session_ticket,
                trust_ticket: None,
            };
            let mut reply: Reply = self.send("open", &opening).await?;
            if reply.granted.is_some() {
                return Ok((service, reply));
            }
            outcome.refused.append(&mut reply.refused);
            hello = self.hello().await?;
        }
        let wallet = &self.keyring.rest;
        let trust_ticket = wallet.trust_ticket.clone().filter(|_| wallet.member.is_none());
        let id = wallet
            .member
            .clone()
            .or_else(|| subject_of(trust_ticket.as_ref()?, kind::TRUST))
            .filter(|_| !is_anonymous);
        let visits = if trust_ticket.is_some() { " and which services you have used" } else { "" };
        let id = id.filter(|id| {
            (self.user.agrees)(&format!(
                "Tell {} that you are {}{visits}, and let it ask those who know you?",
                self.url,
                quoted(id)
            ))
        });
        let has_shown_id = id.is_some();
        let opening = Opening {
            trust_ticket: trust_ticket.filter(|_| id.is_some()),
            request: self.request(&service, hello.nonce, id)?,
            session_ticket: None,
        };

        let (mut reply, mut memory) = (self.send::<Reply>("open", &opening).await?, Memory::default());
        (outcome.provider_rounds, self.has_tried_id) =
            (reply.consulted.len(), has_shown_id && !reply.is_stranger);
        for _ in 0..MAX_ROUNDS {
            outcome.refused.append(&mut reply.refused);
            let Some(nonce) = reply.nonce.clone().filter(|_| reply.granted.is_none()) else { break };
            let turn = match self.turn(&reply.needs, nonce, &mut memory, outcome) {
                Ok(turn) => turn,
                Err(Invalid(cause)) => return Ok((outcome.cause = Some(cause), (service, reply)).1),
            };
            reply =
                self.send("turn", &Signed { jwt: self.keyring.key.sign_showing(kind::TURN, &turn)? }).await?;
            self.examine(&reply.credentials, &turn.challenge, &mut memory, outcome).await;
        }
        outcome.refused.append(&mut reply.refused);
        let waits =
            memory.asked_for.iter().find(|wanted| memory.met.iter().all(|met| met.type_name != **wanted));
        let cause = waits.map_or("the provider ended the negotiation".into(), |wanted| {
            format!("the provider showed no good credential of the type {}", quoted(wanted))
        });
        outcome.cause = reply.granted.is_none().then_some(cause);
        Ok((service, reply))
    }

    /// For each need, the credential that waits for nothing if there is one, and otherwise discloses least.
    fn plan<'a>(wallet: &'a Wallet, needs: &'a [Vec<Need>], memory: &Memory) -> Result<Plan<'a>, Invalid> {
        let mut plan = Plan::new();
        let waits = |held: &Held| held.requires.iter().any(|required| !memory.met.contains(required));
        for any in needs {
            let ways = any.iter().flat_map(|need| need.ways.iter().map(move |way| (need, way)));
            let options = ways
                .flat_map(|(need, way)| {
                    wallet.credentials.iter().map(move |(name, held)| (need, way, name, held))
                })
                .filter(|(need, way, name, held)| {
                    let fits = Credential::parse(&held.sd_jwt).is_ok_and(|credential| {
                        credential.issuer() == way.issuer
                            && !credential.has_expired()

                            // Asking for the provider's credential must not tell it whether a guarded value passes.
                            && if waits(held) { way.claim_in(&credential) } else { way.value(&credential) }.is_some()
                    });
                    fits && !memory.declined.contains(*name) && held.requires.iter().all(|required| memory.met.contains(required) || !memory.failed.contains(required))
                        && !memory.sent.contains(&(
                            (*name).clone(),
                            way.claim.attribute.clone(),
                            need.name.clone(),
                        ))
                });
            let Some((need, way, name, held)) = options.min_by_key(|(_, way, name, held)| {
                (waits(held), !way.claim.is_flag(), !plan.contains_key(name))
            }) else {
                let tests: Vec<String> = any.iter().map(|need| need.test.to_string()).collect();
                return refuse(format_args!(
                    "nothing more that you would disclose proves {}",
                    tests.join(", or ")
                ));
            };
            plan.entry(name).or_insert((held, Vec::new())).1.push((&way.claim.attribute, need));
        }
        Ok(plan)
    }

    /// The provider is asked for its credentials before any of ours is shown.
    fn turn(
        &mut self,
        needs: &[Vec<Need>],
        nonce: String,
        memory: &mut Memory,
        outcome: &mut Outcome,
    ) -> Result<Turn, Invalid> {
        'planning: loop {
            let mut plan = Self::plan(&self.keyring.rest, needs, memory)?;
            let required = plan
                .values()
                .flat_map(|(held, _)| &held.requires)
                .filter(|required| !memory.met.contains(required));
            let wants: BTreeSet<String> = required.map(|required| required.type_name.clone()).collect();
            let is_first_asking = !wants.is_subset(&memory.asked_for);
            plan.retain(|_, (held, _)| {
                !is_first_asking && held.requires.iter().all(|required| memory.met.contains(required))
            });
            if plan.is_empty() && !is_first_asking {
                return refuse(format_args!(
                    "both sides wait: the provider has shown no good {}",
                    Vec::from_iter(wants.iter().map(|name| quoted(name))).join(" or ")
                ));
            }

            let mut credentials = Vec::new();
            for (name, (held, uses)) in &plan {
                let (credential, claims) =
                    (Credential::parse(&held.sd_jwt)?, Vec::from_iter(uses.iter().map(|(claim, _)| *claim)));
                let (revealed, tests) = (
                    credential.revealed(&claims).join(", "),
                    Vec::from_iter(uses.iter().map(|(_, need)| quoted(&need.test.to_string()))).join(", "),
                );
                let onward =
                    if held.federate { ", which it may tell other providers that you visit" } else { "" };
                if !(self.user.agrees)(&format!(
                    "Show {} {revealed} from {name}, to prove {tests}{onward}?",
                    self.url
                )) {
                    memory.declined.insert((*name).clone());
                    continue 'planning;
                }
                credentials.push(Offer {
                    presentation: credential.present(&claims, &self.keyring.key, self.url, &nonce)?,
                    proves: uses.iter().map(|(_, need)| need.name.clone()).collect(),
                    federate: held.federate,
                });
            }
            for (name, (_, uses)) in plan {
                memory.sent.extend(
                    uses.iter().map(|(claim, need)| (name.clone(), (*claim).into(), need.name.clone())),
                );
                outcome.disclosed.extend((!outcome.disclosed.contains(name)).then(|| name.clone()));
            }
            memory.asked_for.extend(wants.clone());
            return Ok(Turn {
                aud: self.url.into(),
                nonce,
                exp: now() + MESSAGE_SECONDS,
                credentials,
                wants: wants.into_iter().collect(),
                challenge: jwt::nonce()?,
            });
        }
    }

    /// A provider presents to its own URL, so no other can pass its credential on.
    async fn examine(
        &mut self,
        shown: &[String],
        challenge: &str,
        memory: &mut Memory,
        outcome: &mut Outcome,
    ) {
        let published =
            Published::new(self.client.clone(), self.keyring.path.with_file_name(""), Duration::ZERO);
        for credential in shown.iter().take(16).filter_map(|text| Credential::parse(text).ok()) {
            let requirements = self.keyring.rest.credentials.values().flat_map(|held| &held.requires);
            for required in requirements.filter(|required| required.type_name == credential.type_name()) {
                match published
                    .verify(&credential, &required.keys, required.status.as_deref(), self.url, challenge)
                    .await
                {
                    Ok(_) => memory.met.push(required.clone()),
                    Err(cause) => {
                        memory.failed.push(required.clone());
                        outcome.refused.push(format!("the provider's {}: {cause}", required.type_name))
                    }
                }
            }
        }
    }
}
