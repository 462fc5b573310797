//! A service's part: taking what a user releases under a link, and dropping it when that is undone.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_jose::{CLOCK_SKEW_SECONDS, UnverifiedToken};
use attrium_model::reserved::{LINK, UNDONE};
use attrium_model::terms::Proof;
use attrium_model::{Attributes, Invalid, reserved};
use attrium_system::clock::unix_seconds;
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::json;

use super::messages::{Admitted, Arrival, Introduction, Statement, kind};
use crate::messages::{MESSAGE_SECONDS, Signed, Subject, verify_holder};
use crate::provider::state::Provider;
use crate::provider::user_record::{Proofs, UserRecord, attribute, read_live};
use crate::refusal::{forbidden, refuse};

/// What a pseudonym begins with. A negotiation refuses such an id, so an aggregator cannot vouch for one there.
pub const PSEUDONYM: char = '=';

/// An arrival whose every signature has been checked.
struct CheckedArrival {
    service: String,
    introduction: Introduction,
    proofs: Proofs,
}

impl Provider {
    /// Takes what a user releases under a link, and gives them an access token.
    pub(crate) async fn handle_arrival(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Admitted, Error> {
        let CheckedArrival { service, introduction, proofs } =
            self.check_arrival(&jwt).await.map_err(forbidden("the release"))?;
        self.service(&service)?;
        let sources: BTreeMap<_, _> =
            proofs.values().map(|(proof, _)| (proof.test.attribute.clone(), proof.source.clone())).collect();
        let Some(end) = proofs.values().map(|(_, end)| *end).max() else {
            return Ok(refuse("nothing that was released is asked for here, from that provider")?);
        };
        let link = json!({"aggregator": introduction.iss, "assurance": introduction.assurance, "strength": introduction.strength, "sources": sources});
        let record: Attributes = UserRecord { proofs, ..UserRecord::default() }
            .to_attributes()
            .iter()
            .cloned()
            .chain([attribute(LINK, &link, Some(end))])
            .collect();

        let id = format!("{PSEUDONYM}{}@{}", introduction.pseudonym, introduction.iss);
        let subject = self.subject(&id)?;
        let undone = || Error::new(StatusCode::FORBIDDEN, "the link has been undone");
        self.update(reserved::proofs_key(&subject), move |old| {
            read_live::<bool>(old, UNDONE).map_or(Ok(record), |_| Err(undone()))
        })
        .await?;
        Ok(Admitted {
            subject: Subject { r#type: subject.type_name().into(), id: id.clone() },
            access_token: self.access_token(&id, &service, end)?,
            sources,
        })
    }

    async fn check_arrival(&self, token: &str) -> Result<CheckedArrival, Invalid> {
        let (arrival, holder) = verify_holder::<Arrival>(token, kind::ARRIVAL)?;
        self.resume(&arrival.aud, &arrival.nonce)?;
        let (introduction, _) = self
            .verify_from_peer::<Introduction>(&UnverifiedToken::parse_typed(
                &arrival.introduction,
                kind::INTRODUCTION,
            )?)
            .await?;
        if !self.settings.linking.aggregators.contains(&introduction.iss) {
            return refuse("its aggregator is not among `linking.aggregators`");
        }
        if introduction.aud != self.url() || introduction.jkt != holder {
            return refuse("its introduction is for another service or another holder");
        }
        let mut proofs = Proofs::new();
        for token in arrival.statements.iter().take(2) {
            let (statement, trust) = self
                .verify_from_peer::<Statement>(&UnverifiedToken::parse_typed(token, kind::STATEMENT)?)
                .await?;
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
                let proof = Proof::firsthand(&condition.test, &statement.iss, value, false);
                Some((name.clone(), (proof, self.settings.proof_end(name, end.unwrap_or(i64::MAX)))))
            }));
        }
        Ok(CheckedArrival { service: arrival.service, introduction, proofs })
    }

    /// Replaces a pseudonym's proofs by a mark, which stays for as long as an earlier introduction could be shown.
    pub(super) async fn dismiss(&self, aggregator: &str, pseudonym: &str) -> Result<(), Error> {
        let mark = attribute(UNDONE, &true, Some(unix_seconds() + MESSAGE_SECONDS + 2 * CLOCK_SKEW_SECONDS));
        let subject = self.subject(&format!("{PSEUDONYM}{pseudonym}@{aggregator}"))?;
        self.update(reserved::proofs_key(&subject), |_| Ok(Attributes::from_iter([mark]))).await?;
        Ok(())
    }
}
