//! A service's part: taking what a user releases under a link, and dropping it when that is undone.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_model::terms::{LINK, Proof, Terms};
use attrium_model::{Attributes, Invalid};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::json;

use super::messages::{Admitted, Arrival, Introduction, Statement, kind};
use crate::jwt::{SKEW, Unchecked};
use crate::messages::{MESSAGE_SECONDS, Signed, Subject};
use crate::provider::forbidden;
use crate::provider::records::{Known, Proofs, attribute, live};
use crate::{Provider, now, refuse};

/// Stays for as long as an introduction from before could still be shown.
const UNDONE: &str = "__undone";

/// No id that an aggregator vouches for in a negotiation is taken to be of this form.
pub const PSEUDONYM: char = '=';

impl Provider {
    pub(crate) async fn admit(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Admitted, Error> {
        let (service, introduction, proofs) = self.examine(&jwt).await.map_err(forbidden("the release"))?;
        self.service(&service)?;
        let sources: BTreeMap<_, _> =
            proofs.values().map(|(proof, _)| (proof.test.attribute.clone(), proof.source.clone())).collect();
        let Some(end) = proofs.values().map(|(_, end)| *end).max() else {
            return Ok(refuse("nothing that was released is asked for here, from that provider")?);
        };
        let link = json!({"aggregator": introduction.iss, "assurance": introduction.assurance, "strength": introduction.strength, "sources": sources});
        let record: Attributes = Known { proofs, ..Known::default() }
            .to_attributes()
            .iter()
            .cloned()
            .chain([attribute(LINK, &link, Some(end))])
            .collect();

        let id = format!("{PSEUDONYM}{}@{}", introduction.pseudonym, introduction.iss);
        let (subject, undone) =
            (self.subject(&id)?, || Error::new(StatusCode::FORBIDDEN, "the link has been undone"));
        self.update(Terms::record(&subject), move |old| {
            live::<bool>(old, UNDONE).map_or(Ok(record), |_| Err(undone()))
        })
        .await?;
        Ok(Admitted {
            subject: Subject { r#type: subject.type_name().into(), id: id.clone() },
            access_token: self.access_token(&id, &service, end)?,
            sources,
        })
    }

    async fn examine(&self, token: &str) -> Result<(String, Introduction, Proofs), Invalid> {
        let (arrival, holder) = Unchecked::parse(token, kind::ARRIVAL)?.verify_holder::<Arrival>()?;
        self.resume(&arrival.aud, &arrival.nonce)?;
        let (introduction, _) = self
            .of_peer::<Introduction>(&Unchecked::parse(&arrival.introduction, kind::INTRODUCTION)?)
            .await?;
        if !self.settings.linking.aggregators.contains(&introduction.iss) {
            return refuse("its aggregator is not among `linking.aggregators`");
        }
        if introduction.aud != self.url() || introduction.jkt != holder {
            return refuse("its introduction is for another service or another holder");
        }
        let mut proofs = Proofs::new();
        for token in arrival.statements.iter().take(2) {
            let (statement, trust) =
                self.of_peer::<Statement>(&Unchecked::parse(token, kind::STATEMENT)?).await?;
            if statement.jkt != holder
                || introduction.accounts.get(&statement.iss) != Some(&statement.account)
            {
                return refuse("a statement is of an account that is not in the link");
            }
            proofs.extend(self.settings.terms.conditions.iter().filter_map(|(name, condition)| {
                let (value, end) = statement
                    .values
                    .get(&trust.translate(&condition.test)?.attribute)
                    .filter(|(value, _)| condition.test.passes(value))?;
                Some((
                    name.clone(),
                    (
                        Proof::firsthand(&condition.test, &statement.iss, value, false),
                        self.settings.end(name, end.unwrap_or(i64::MAX)),
                    ),
                ))
            }));
        }
        Ok((arrival.service, introduction, proofs))
    }

    pub(super) async fn dismiss(&self, aggregator: &str, pseudonym: &str) -> Result<(), Error> {
        let mark = attribute(UNDONE, &true, Some(now() + MESSAGE_SECONDS + 2 * SKEW));
        self.update(Terms::record(&self.subject(&format!("{PSEUDONYM}{pseudonym}@{aggregator}"))?), |_| {
            Ok([mark].into_iter().collect())
        })
        .await
        .map(drop)
    }
}
