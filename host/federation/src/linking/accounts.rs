//! A provider's part for its members: comparing their values blindly, and stating them for a service.

use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_jose::{UnverifiedToken, encoding};
use attrium_model::Attributes;
use attrium_model::reserved::COMPARISONS;
use attrium_system::clock::unix_seconds;
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::blinding::{Secret, Secrets};
use super::messages::{Blinded, Intent, Item, Order, Report, SignIn, Statement, Step, account, kind};
use super::normal::normalise;
use crate::messages::{MESSAGE_SECONDS, Signed, verify_holder};
use crate::provider::state::Provider;
use crate::provider::user_record::{attribute, read_live};
use crate::refusal::{forbidden, refuse};

/// How many times one account may be compared in a day, unless the settings say otherwise.
const DEFAULT_COMPARISONS: usize = 10;
const DAY: i64 = 86_400;

/// Finds an attribute's value by its name, or else by a path with dots.
fn value(attributes: &Attributes, name: &str) -> Option<Value> {
    read_live(attributes, name).or_else(|| {
        let (first, rest) = name.split_once('.')?;
        rest.split('.')
            .try_fold(read_live::<Value>(attributes, first)?, |value, step| value.get(step).cloned())
    })
}

impl Provider {
    /// Checks that one of our members made a sign-in for `audience`. Returns it, with the member's attributes.
    async fn signed_in(&self, token: &str, audience: &str) -> Result<(SignIn, Attributes), Error> {
        let (sign_in, holder) =
            verify_holder::<SignIn>(token, kind::SIGN_IN).map_err(forbidden("the sign-in"))?;
        let known = self.read_record(&sign_in.sub).await?;
        let is_member =
            self.member(&sign_in.sub).is_some() && self.vouch(&sign_in.sub, &known, &holder).await?.is_some();
        let checked = if sign_in.aud != audience {
            refuse("it was made to another party")
        } else if is_member {
            Ok((sign_in, known.local))
        } else {
            refuse("no member has that id and that key")
        };
        checked.map_err(forbidden("the sign-in"))
    }

    /// Carries out an aggregator's order, and reports on it.
    pub(crate) async fn handle_order(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Signed, Error> {
        let read = async {
            match self.verify_from_peer::<Order>(&UnverifiedToken::parse_typed(&jwt, kind::ORDER)?).await? {
                (order, _) if !self.settings.linking.aggregators.contains(&order.iss) => {
                    refuse("its sender is not among `linking.aggregators`")
                }
                (order, _) if order.aud != self.url() => refuse("it is for another provider"),
                read => Ok(read),
            }
        };
        let (order, aggregator) = read.await.map_err(forbidden("the order"))?;
        let mut report =
            Report { iss: self.settings.name.clone(), digest: encoding::digest(&jwt), ..Report::default() };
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
        let linking = &self.settings.linking;
        let mut names = BTreeSet::new();
        let is_compared_once =
            items.iter().all(|item| linking.compare.contains_key(&item.name) && names.insert(&item.name));
        // A peer that was also the aggregator could try values of its own against the member's.
        let allowed = if !self.settings.providers.contains_key(&peer) || peer == aggregator {
            refuse(format_args!("{} does not trust {peer}", self.settings.name))
        } else if !is_compared_once {
            refuse("it names an attribute twice, or one that is not compared")
        } else if matches!(&sign_in.intent, Intent::Link { with } if with.contains(&peer)) {
            self.accept_once(encoding::digest(&json!([sign_in.nonce, peer]).to_string()), sign_in.iat)
        } else {
            refuse("the user has not consented to it")
        };
        allowed.map_err(forbidden("the comparison"))?;
        self.count_comparison(&sign_in.sub).await?;
        let subject = self.subject(&sign_in.sub)?;
        self.authority.record_release(&json!({"to": format!("provider:{aggregator}"), "entity": {"type": subject.type_name(), "id": subject.id()}, "compared_with": peer, "names": names}))?;

        let mut secrets = Secrets::new();
        let mut points = Vec::new();
        for Item { name, concept, form } in &items {
            let secret = Secret::new()?;
            let normal =
                value(&attributes, name).and_then(|value| normalise(&value, *form, linking.date_order));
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

    /// Counts a comparison against its daily limit. Each lets whoever controls the other account guess one value.
    async fn count_comparison(&self, id: &str) -> Result<(), Error> {
        let limit = self.settings.linking.comparisons.unwrap_or(DEFAULT_COMPARISONS);
        let count = move |old: &Attributes| {
            let mut times: Vec<i64> = read_live(old, COMPARISONS.attribute).unwrap_or_default();
            times.retain(|time| *time > unix_seconds() - DAY);
            times.push(unix_seconds());
            if times.len() > limit {
                return Err(Error::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    format_args!("this account has had the limit of {limit} comparisons in a day"),
                ));
            }
            Ok(Attributes::from_iter([attribute(COMPARISONS.attribute, &times, Some(unix_seconds() + DAY))]))
        };
        self.update(COMPARISONS.key(id), count).await?;
        Ok(())
    }

    /// Blinds the points in a peer's report a second time, with the secrets of our first step.
    async fn finish(&self, token: &str) -> Result<Vec<Option<String>>, attrium_model::Invalid> {
        let (Report { iss, blinded, .. }, _) =
            self.verify_from_peer(&UnverifiedToken::parse_typed(token, kind::REPORT)?).await?;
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

    /// States some of a member's attributes to the member. The provider is not told which service they are for.
    pub(crate) async fn handle_statement(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Signed, Error> {
        let (sign_in, attributes) = self.signed_in(&jwt, self.url()).await?;
        self.resume(&sign_in.aud, &sign_in.nonce).map_err(forbidden("the sign-in"))?;
        let Intent::Release { names, jkt, salt } = sign_in.intent else {
            return Ok(refuse("the sign-in asks for no release")?);
        };
        let state = |name: &String| {
            let stored = attributes.get(name.split('.').next()?).or(attributes.get(name))?;
            let expires = stored.expires.map(|millis| millis / 1000);
            Some((name.clone(), (value(&attributes, name)?, expires)))
        };
        let values = self
            .settings
            .linking
            .release
            .iter()
            .filter(|name| names.contains(name))
            .filter_map(state)
            .collect();
        let statement = Statement {
            iss: self.settings.name.clone(),
            exp: unix_seconds() + MESSAGE_SECONDS,
            account: account(&salt, &sign_in.sub),
            jkt,
            values,
        };
        let subject = self.subject(&sign_in.sub)?;
        self.authority.record_release(&json!({"to": "holder", "entity": {"type": subject.type_name(), "id": subject.id()}, "names": Vec::from_iter(statement.values.keys())}))?;
        Ok(Signed { jwt: self.sign(kind::STATEMENT, &statement)? })
    }
}
