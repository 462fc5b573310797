//! A provider's part for its members: comparing their values blindly, and stating them for a service.

use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_model::{Attributes, EntityKey};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::blinding::Secret;
use super::messages::{Blinded, Item, Order, Report, SignIn, Statement, Step, Wish, account, kind};
use super::normal::normalise;
use crate::jwt::{self, Unchecked};
use crate::messages::{MESSAGE_SECONDS, Signed};
use crate::provider::forbidden;
use crate::provider::records::{attribute, live};
use crate::{Provider, now, refuse};

/// By member, when they were lately compared.
const COMPARED: (&str, &str) = ("__compared", "times");
const COMPARISONS: usize = 10;
const DAY: i64 = 86_400;

/// A comparison between its two steps: each concept, and its secret.
pub type Secrets = Vec<(String, Secret)>;

/// By its name, or else by a path with dots.
fn value(attributes: &Attributes, name: &str) -> Option<Value> {
    live(attributes, name).or_else(|| {
        let (first, rest) = name.split_once('.')?;
        rest.split('.').try_fold(live::<Value>(attributes, first)?, |value, step| value.get(step).cloned())
    })
}

impl Provider {
    /// Checks that a member of ours made a sign-in, for `audience`, and returns their attributes too.
    async fn signed_in(&self, token: &str, audience: &str) -> Result<(SignIn, Attributes), Error> {
        let (sign_in, holder) = Unchecked::parse(token, kind::SIGN_IN)
            .and_then(|token| token.verify_holder::<SignIn>())
            .map_err(forbidden("the sign-in"))?;
        let known = self.known(&sign_in.sub).await?;
        let is_member =
            self.member(&sign_in.sub).is_some() && self.vouch(&sign_in.sub, &known, &holder).await?.is_some();
        let checked = match is_member {
            _ if sign_in.aud != audience => refuse("it was made to another party"),
            false => refuse("no member has that id and that key"),
            true => Ok((sign_in, known.local)),
        };
        checked.map_err(forbidden("the sign-in"))
    }

    pub(crate) async fn obey(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Signed, Error> {
        let read = async {
            match self.of_peer::<Order>(&Unchecked::parse(&jwt, kind::ORDER)?).await? {
                (order, _) if !self.settings.linking.aggregators.contains(&order.iss) => {
                    refuse("its sender is not among `linking.aggregators`")
                }
                (order, _) if order.aud != self.url() => refuse("it is for another provider"),
                read => Ok(read),
            }
        };
        let (order, aggregator) = read.await.map_err(forbidden("the order"))?;
        let mut report =
            Report { iss: self.settings.name.clone(), digest: jwt::digest(&jwt), ..Report::default() };
        match order.step {
            Step::Describe { sign_in } => {
                if let Some(token) = sign_in {
                    self.signed_in(&token, &aggregator.id).await?;
                }
                report.names = self.settings.linking.compare.clone();
            }
            Step::Blind { sign_in, peer, items } => {
                let signed_in = self.signed_in(&sign_in, &aggregator.id).await?;
                report.blinded = Some(self.blind(&order.iss, signed_in, peer, items).await?);
            }
            Step::Finish { report: theirs } => {
                report.points = self.finish(&theirs).await.map_err(forbidden("the peer's report"))?
            }
            Step::Undo { pseudonym } => self.dismiss(&order.iss, &pseudonym).await?,
        }
        Ok(Signed { jwt: self.sign(kind::REPORT, &report)? })
    }

    async fn blind(
        &self,
        aggregator: &str,
        (sign_in, attributes): (SignIn, Attributes),
        peer: String,
        items: Vec<Item>,
    ) -> Result<Blinded, Error> {
        let (linking, mut names) = (&self.settings.linking, BTreeSet::new());
        let allowed = match &sign_in.wish {
            // A peer that is the aggregator could try a value of its own.
            _ if !self.settings.providers.contains_key(&peer) || peer == aggregator => {
                refuse(format_args!("{} does not trust {peer}", self.settings.name))
            }
            _ if !items
                .iter()
                .all(|item| linking.compare.contains_key(&item.name) && names.insert(&item.name)) =>
            {
                refuse("it names an attribute twice, or one that is not compared")
            }
            Wish::Link { with } if with.contains(&peer) => {
                self.once(jwt::digest(&json!([sign_in.nonce, peer]).to_string()), sign_in.iat)
            }
            _ => refuse("the user has not consented to it"),
        };
        allowed.map_err(forbidden("the comparison"))?;
        self.count_comparison(&sign_in.sub).await?;
        let subject = self.subject(&sign_in.sub)?;
        self.authority.record_release(&json!({"to": format!("provider:{aggregator}"), "entity": {"type": subject.type_name(), "id": subject.id()}, "compared_with": peer, "names": names}))?;

        let (mut secrets, mut points) = (Secrets::new(), Vec::new());
        for Item { name, concept, form } in &items {
            let (secret, normal) = (
                Secret::new()?,
                value(&attributes, name).and_then(|value| normalise(&value, *form, linking.date_order)),
            );
            points.push(normal.map(|normal| secret.blind(&sign_in.nonce, concept, &normal)));
            secrets.push((concept.clone(), secret));
        }
        self.comparisons.insert((sign_in.nonce.clone(), peer.clone()), secrets);
        Ok(Blinded {
            peer,
            session: sign_in.nonce,
            concepts: items.into_iter().map(|item| item.concept).collect(),
            points,
        })
    }

    /// Each comparison lets whoever controls the other account try one value, so there are few.
    async fn count_comparison(&self, id: &str) -> Result<(), Error> {
        let limit = self.settings.linking.comparisons.unwrap_or(COMPARISONS);
        let count = move |old: &Attributes| {
            let times = live::<Vec<i64>>(old, COMPARED.1)
                .unwrap_or_default()
                .into_iter()
                .filter(|time| *time > now() - DAY);
            let over = || {
                Error::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    format_args!("this account has had the limit of {limit} comparisons in a day"),
                )
            };
            let times = Some(Vec::from_iter(times.chain([now()])))
                .filter(|times| times.len() <= limit)
                .ok_or_else(over)?;
            Ok([attribute(COMPARED.1, &times, Some(now() + DAY))].into_iter().collect())
        };
        self.update(EntityKey::new(COMPARED.0, id), count).await.map(drop)
    }

    async fn finish(&self, token: &str) -> Result<Vec<Option<String>>, attrium_model::Invalid> {
        let (Report { iss, blinded, .. }, _) = self.of_peer(&Unchecked::parse(token, kind::REPORT)?).await?;
        let Some(Blinded { session, concepts, points, .. }) =
            blinded.filter(|blinded| blinded.peer == self.settings.name)
        else {
            return refuse("it is for another provider");
        };
        let key = (session, iss);
        let secrets = self.comparisons.get(&key).and_then(|_| self.comparisons.remove(&key));
        let Some(secrets) =
            secrets.filter(|secrets| secrets.iter().map(|(concept, _)| concept).eq(&concepts))
        else {
            return refuse("it belongs to no comparison that is under way");
        };
        Ok(secrets.iter().zip(points).map(|((_, secret), point)| secret.blind_again(&point?)).collect())
    }

    /// It is not told which service this is for.
    pub(crate) async fn state(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Signed, Error> {
        let (sign_in, attributes) = self.signed_in(&jwt, self.url()).await?;
        self.resume(&sign_in.aud, &sign_in.nonce).map_err(forbidden("the sign-in"))?;
        let Wish::Release { names, jkt, salt } = sign_in.wish else {
            return Ok(refuse("the sign-in asks for no release")?);
        };
        let state = |name: &String| {
            Some((
                name.clone(),
                (
                    value(&attributes, name)?,
                    attributes
                        .get(name.split('.').next()?)
                        .or(attributes.get(name))?
                        .expires
                        .map(|end| end / 1000),
                ),
            ))
        };
        let values = self
            .settings
            .linking
            .release
            .iter()
            .filter(|name| names.contains(name))
            .filter_map(state)
            .collect();
        let (statement, subject) = (
            Statement {
                iss: self.settings.name.clone(),
                exp: now() + MESSAGE_SECONDS,
                account: account(&salt, &sign_in.sub),
                jkt,
                values,
            },
            self.subject(&sign_in.sub)?,
        );
        self.authority.record_release(&json!({"to": "holder", "entity": {"type": subject.type_name(), "id": subject.id()}, "names": Vec::from_iter(statement.values.keys())}))?;
        Ok(Signed { jwt: self.sign(kind::STATEMENT, &statement)? })
    }
}
