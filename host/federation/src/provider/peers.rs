//! Negotiation between providers: asking one that knows a user, and answering.

use std::sync::Arc;

use attrium_model::terms::{Proof, Test};
use attrium_model::{Invalid, clock};
use attrium_transport::Error;
use serde_json::{Value, json};

use super::records::{Known, Proofs, live};
use super::{Provider, count, forbidden};
use crate::jwt::{self, Unchecked};
use crate::messages::{self, Answer, Asking, Consulted, MESSAGE_SECONDS, PREFIX, Query, Signed, kind};
use crate::published::PATIENCE;
use crate::{now, refuse};

const MAX_TESTS: usize = 256;

/// What came of asking.
#[derive(Default)]
pub struct Heard {
    pub vouched: Option<i64>,
    pub proofs: Proofs,
}

impl Provider {
    /// Those of `unmet` that a provider is trusted for, with each in its names. It is never asked for a value.
    pub(super) fn askable<'n>(
        &self,
        provider: &str,
        unmet: impl Iterator<Item = &'n str>,
    ) -> Vec<(&'n str, Test)> {
        let ask = |name: &'n str| {
            let test = &self
                .settings
                .terms
                .conditions
                .get(name)
                .filter(|condition| condition.test.is.is_some())?
                .test;
            Some((name, self.settings.providers.get(provider)?.translate(test)?))
        };
        unmet.filter_map(ask).collect()
    }

    /// One that is down, or refuses, is as one that knows nothing.
    pub(super) async fn ask(
        &self,
        provider: &str,
        request: &str,
        asked: Vec<(&str, Test)>,
    ) -> (Heard, Consulted) {
        let tests: Vec<Test> = asked.iter().map(|(_, test)| test.clone()).collect();
        let mut messages = Vec::new();
        let answer =
            tokio::time::timeout(PATIENCE, self.query(provider, request, tests.clone(), &mut messages))
                .await
                .unwrap_or_else(|_| refuse("there was no answer in time"));
        count("asked", answer.is_ok());
        let answer = answer
            .inspect_err(|cause| tracing::warn!(provider, "cannot ask about a user: {cause}"))
            .ok()
            .filter(|answer| answer.known.is_some());
        let (mut heard, mut holds) = (
            Heard { vouched: answer.as_ref().and_then(|answer| answer.known), ..Heard::default() },
            Vec::new(),
        );
        for ((name, theirs), until) in asked.into_iter().zip(answer.iter().flat_map(|answer| &answer.holds)) {
            if let Some((until, condition)) =
                until.filter(|until| *until > now()).zip(self.settings.terms.conditions.get(name))
            {
                heard.proofs.insert(
                    name.into(),
                    (Proof::secondhand(&condition.test, provider), self.settings.end(name, until)),
                );
                holds.push(theirs);
            }
        }
        (heard, Consulted { provider: provider.into(), asked: tests, holds: answer.map(|_| holds), messages })
    }

    async fn query(
        &self,
        provider: &str,
        request: &str,
        tests: Vec<Test>,
        passed: &mut Vec<String>,
    ) -> Result<Answer, Invalid> {
        let Some(trust) = self.settings.providers.get(provider) else { return refuse("it is not trusted") };
        let query = Query {
            iss: self.settings.name.clone(),
            aud: trust.id.clone(),
            exp: now() + MESSAGE_SECONDS,
            request: request.into(),
            tests,
        };
        let query = Signed { jwt: self.sign(kind::QUERY, &query).or_else(|error| refuse(error.message))? };
        let Signed { jwt } =
            messages::post(&self.published.client, &format!("{}{PREFIX}/query", trust.id), &query).await?;
        let (answer, _) = self.of_peer::<Answer>(&Unchecked::parse(&jwt, kind::ANSWER)?).await?;
        if answer.iss == provider && answer.digest == jwt::digest(&query.jwt) {
            passed.extend([query.jwt, jwt]);
            Ok(answer)
        } else {
            refuse("it answered another question")
        }
    }

    pub(super) async fn answer(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Signed, Error> {
        let answer = self.consider(&jwt).await;
        count("answered", answer.is_ok());
        Ok(Signed { jwt: self.sign(kind::ANSWER, &answer?)? })
    }

    async fn consider(&self, token: &str) -> Result<Answer, Error> {
        let read = async {
            match self.of_peer::<Query>(&Unchecked::parse(token, kind::QUERY)?).await? {
                (query, _) if query.aud != self.url() => refuse("it is for another provider"),
                (query, _) if query.tests.len() > MAX_TESTS => {
                    refuse(format_args!("it has more than the limit of {MAX_TESTS} tests"))
                }
                read => Ok(read),
            }
        };
        let (query, asker) = read.await.map_err(forbidden("the query"))?;
        let read = || match Unchecked::parse(&query.request, kind::REQUEST)?.verify_holder::<Asking>()? {
            (request, _) if request.aud != asker.id => refuse("it was made to another provider"),
            (request, holder) => self
                .once(jwt::digest(&format!("{holder} {}", request.nonce)), request.iat)
                .map(|()| (request, holder)),
        };
        let (request, holder) = read().map_err(forbidden("the user's request"))?;

        let id = request.sub.unwrap_or_default();
        let known = self.known(&id).await?;
        let vouched = self.vouch(&id, &known, &holder).await?;
        let shared = vouched.map(|_| self.shared(&id, &known, &holder)).unwrap_or_default();
        let until = |test: &Test| {
            shared
                .iter()
                .filter(|(own, _)| asker.attributes.contains(&own.attribute) && own.implies(test))
                .map(|(_, until)| *until)
                .max()
        };
        let holds: Vec<Option<i64>> = query.tests.iter().map(until).collect();
        let told: Vec<&Test> =
            query.tests.iter().zip(&holds).filter_map(|(test, until)| until.map(|_| test)).collect();
        let subject = self.subject(&id)?;
        let release = json!({"to": format!("provider:{}", query.iss), "entity": {"type": subject.type_name(), "id": subject.id()}, "service": request.service, "known": vouched.is_some(), "holds": told});
        self.authority.record_release(&release)?;
        Ok(Answer { iss: self.settings.name.clone(), digest: jwt::digest(token), known: vouched, holds })
    }

    /// All that any question is answered from: the conditions that the user proved and let be federated,
    /// and for a member those that the organisation shares. So no series of questions can learn more.
    fn shared(&self, id: &str, known: &Known, holder: &str) -> Vec<(Test, i64)> {
        let stands =
            |test: &Test| live::<Value>(&known.local, &test.attribute).map(|value| test.passes(&value));
        let proofs = known.proofs.values().filter(|(proof, _)| {
            proof.federate && known.is_held_by(holder).is_some() && stands(&proof.test) != Some(false)
        });
        let always = self.settings.share.iter().filter(|_| self.member(id).is_some()).filter_map(|name| {
            let test = Some(&self.settings.terms.conditions.get(name)?.test)
                .filter(|test| stands(test) == Some(true))?;
            let expires = known.local.get(&test.attribute)?.expires.filter(|end| *end > clock::unix_millis());
            Some((test.clone(), self.settings.end(name, expires.map_or(i64::MAX, |end| end / 1000))))
        });
        proofs.map(|(proof, until)| (proof.test.clone(), *until)).chain(always).collect()
    }
}
