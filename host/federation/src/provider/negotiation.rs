//! Negotiation with a user, in the order of the paper's Algorithm 1: a session ticket, a trust
//! ticket, the providers that know the user, and only then the user.

use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_model::Invalid;
use attrium_model::json::quoted;
use attrium_model::terms::{Proof, Service};
use attrium_transport::Error;
use axum::http::StatusCode;

use super::records::{GUEST, Known, Proofs};
use super::tickets::History;
use super::{Provider, count, forbidden, own_credential};
use crate::credential::Credential;
use crate::jwt::{self, Unchecked};
use crate::linking::PSEUDONYM;
use crate::messages::{Asking, MAX_ROUNDS, Need, Offer, Opening, Reply, Signed, Turn, kind};
use crate::{now, refuse};

/// How many providers are asked in one negotiation, and how many credentials one message may have or ask for.
const MAX_ASKED: usize = 4;
const MAX_CREDENTIALS: usize = 16;

/// A negotiation between two of the user's messages.
#[derive(Clone)]
pub struct Talk {
    service: String,
    holder: String,
    id: String,
    /// Until when the id holds.
    until: i64,
    /// What was stored at the start, and what has been proved since.
    stored: Known,
    proved: Proofs,
    visits: Vec<String>,
    /// The conditions that the user has been told of. No others are taken from a credential.
    named: BTreeSet<String>,
    /// The types of credential that the user has asked for, and our own that have been shown.
    wanted: BTreeSet<String>,
    shown: BTreeSet<usize>,
    rounds: usize,
}

impl Talk {
    fn known(&self) -> Known {
        let mut known = self.stored.clone();
        known.proofs.extend(self.proved.clone());
        known
    }

    /// It grows with every round that is worth another.
    fn progress(&self) -> usize {
        self.proved.len() + self.named.len() + self.shown.len() + self.wanted.len()
    }
}

impl Provider {
    pub(crate) fn service(&self, name: &str) -> Result<&Service, Error> {
        self.settings.terms.services.get(name).ok_or_else(|| {
            Error::new(StatusCode::NOT_FOUND, format_args!("there is no service {}", quoted(name)))
        })
    }

    fn request(&self, token: &str) -> Result<(Asking, String), Error> {
        let read = || {
            let (request, holder) = Unchecked::parse(token, kind::REQUEST)?.verify_holder::<Asking>()?;
            self.resume(&request.aud, &request.nonce)?
                .map_or(Ok((request, holder)), |_| refuse("it comes out of turn"))
        };
        read().map_err(forbidden("the request"))
    }

    pub(super) async fn open(self: Arc<Self>, opening: Opening) -> Result<Reply, Error> {
        let ((request, holder), mut reply) = (self.request(&opening.request)?, Reply::default());
        let service = self.service(&request.service)?;
        if let Some(token) = &opening.session_ticket {
            match self.session(token, &request.service, &holder).await {
                Ok(ticket) => {
                    let known = self.known(&ticket.sub).await?;
                    if self.vouch(&ticket.sub, &known, &holder).await?.is_some()
                        && self.unmet(service, &known).is_none()
                    {
                        count("negotiated", true);
                        return Ok(Reply {
                            granted: Some(self.grant(
                                &ticket.sub,
                                (&request.service, service),
                                &known,
                                Vec::new(),
                                Some(ticket.exp),
                            )?),
                            ..reply
                        });
                    }
                    reply.refused.push("the session ticket: what it rested on no longer holds".into());
                }
                Err(cause) => reply.refused.push(format!("the session ticket: {cause}")),
            }
        }

        let longest = now() + self.settings.guests_last.as_secs().cast_signed();
        let (stored, proved, visits, named, wanted, shown) = Default::default();
        let id = format!("{GUEST}{}@{}", jwt::nonce()?, self.settings.name);
        let mut talk = Talk {
            service: request.service,
            holder,
            id,
            until: longest,
            stored,
            proved,
            visits,
            named,
            wanted,
            shown,
            rounds: 0,
        };
        if let Some(id) = request.sub.filter(|id| !id.starts_with(PSEUDONYM)) {
            self.recognise(&mut talk, id, &opening, &mut reply).await?;
        }
        self.go_on(talk, reply, None).await
    }

    /// Takes the id that a user claims if its provider vouches for it, and gathers what is known of them.
    async fn recognise(
        &self,
        talk: &mut Talk,
        id: String,
        opening: &Opening,
        reply: &mut Reply,
    ) -> Result<(), Error> {
        let (service, home) =
            (self.service(&talk.service)?, id.rsplit_once('@').map_or("", |(_, home)| home));
        let mut history = History::default();
        if let Some(token) = &opening.trust_ticket {
            match self.history(token, &id, &talk.holder, &mut reply.refused).await {
                Ok(checked) => history = checked,
                Err(cause) => reply.refused.push(format!("the trust ticket: {cause}")),
            }
        }
        history.visits.iter().for_each(|visit| talk.proved.extend(self.implied(visit)));
        let stored = self.known(&id).await?;
        let mut vouched = if home == self.settings.name {
            self.vouch(&id, &stored, &talk.holder).await?
        } else {
            history.vouched
        };
        talk.stored = Some(stored.clone())
            .filter(|stored| stored.is_held_by(&talk.holder).is_some())
            .unwrap_or_default();

        let mut asked = BTreeSet::new();
        for provider in [home].into_iter().chain(history.visits.iter().map(|visit| visit.iss.as_str())) {
            let unmet = self.unmet(service, &talk.known()).unwrap_or_default();
            let (tests, is_home) = (
                self.askable(provider, BTreeSet::from_iter(unmet.into_iter().flatten()).into_iter()),
                provider == home,
            );
            let is_needed = !tests.is_empty() || (is_home && vouched.is_none());
            if is_needed
                && self.settings.providers.contains_key(provider)
                && asked.len() < MAX_ASKED
                && asked.insert(provider)
            {
                let (heard, consulted) = self.ask(provider, &opening.request, tests).await;
                talk.proved.extend(heard.proofs);
                vouched = vouched.or(heard.vouched.filter(|_| is_home));
                reply.consulted.push(consulted);
            }
            if vouched.is_none() {
                break;
            }
        }
        match vouched.filter(|until| *until > now()) {
            Some(until) => {
                (talk.until, talk.visits, talk.id, talk.stored.local) =
                    (talk.until.min(until), history.unexpired, id, stored.local)
            }
            None => {
                (talk.stored, talk.proved) = Default::default();
                reply.is_stranger = home != self.settings.name && !self.settings.providers.contains_key(home);
                reply.refused.push(format!(
                    "the id: its provider {}",
                    if reply.is_stranger { "is not trusted" } else { "does not vouch for it" }
                ));
            }
        }
        Ok(())
    }

    pub(super) async fn turn(self: Arc<Self>, Signed { jwt }: Signed) -> Result<Reply, Error> {
        let read = || {
            let (turn, holder) = Unchecked::parse(&jwt, kind::TURN)?.verify_holder::<Turn>()?;
            match self.resume(&turn.aud, &turn.nonce)?.filter(|talk| talk.holder == holder) {
                _ if turn.credentials.len().max(turn.wants.len()) > MAX_CREDENTIALS => {
                    refuse(format_args!("it has more than the limit of {MAX_CREDENTIALS} credentials"))
                }
                talk => {
                    talk.map_or_else(|| refuse("it is another holder's negotiation"), |talk| Ok((turn, talk)))
                }
            }
        };
        let ((turn, mut talk), mut reply) = (read().map_err(forbidden("the message"))?, Reply::default());
        let before = talk.progress();
        for offer in &turn.credentials {
            match self.take(offer, &talk, &turn.nonce).await {
                Ok(proofs) => talk.proved.extend(proofs),
                Err(cause) => reply.refused.push(format!("a credential: {cause}")),
            }
        }
        talk.rounds += 1;
        self.show(&mut talk, &turn, &mut reply)?;
        self.go_on(talk, reply, Some(before)).await
    }

    /// The conditions that a credential proves. A value is kept only where the condition is the value itself.
    async fn take(
        &self,
        Offer { presentation, proves, federate }: &Offer,
        talk: &Talk,
        nonce: &str,
    ) -> Result<Proofs, Invalid> {
        let shown = Credential::parse(presentation)?;
        let Some((issuer, trust)) =
            self.settings.issuers.iter().find(|(_, trust)| trust.id == shown.issuer())
        else {
            return refuse("its issuer is not trusted");
        };
        let plain =
            self.published.verify(&shown, &trust.keys, trust.status.as_deref(), self.url(), nonce).await?;
        if shown.holder()? != talk.holder {
            return refuse("it is another holder's");
        }
        let named = self
            .settings
            .terms
            .conditions
            .iter()
            .filter(|(name, _)| talk.named.contains(*name) && proves.contains(name));
        let proofs = named.filter_map(|(name, condition)| {
            let proof =
                Proof::firsthand(&condition.test, issuer, trust.proof(&condition.test, &shown)?, *federate);
            Some((name.clone(), (proof, self.settings.end(name, plain.exp))))
        });
        Some(proofs.collect::<Proofs>())
            .filter(|proofs| !proofs.is_empty())
            .map_or_else(|| refuse("it proves nothing that was asked for"), Ok)
    }

    /// Shows those of our credentials that the user wants and has earned, and asks for what the rest take.
    fn show(&self, talk: &mut Talk, turn: &Turn, reply: &mut Reply) -> Result<(), Error> {
        let (terms, keyring) = (&self.settings.terms, self.keyring()?);
        let holding = talk.known().holding(terms);
        for (at, (file, after)) in self.settings.credentials.iter().enumerate() {
            let Ok(text) = own_credential(&self.folder.join(file))
                .inspect_err(|problem| tracing::error!("{}", problem.one_line()))
            else {
                continue;
            };
            let credential = Credential::parse(&text)?;
            if !turn.wants.iter().any(|wanted| wanted == credential.type_name()) || talk.shown.contains(&at) {
                continue;
            }
            talk.wanted.insert(credential.type_name().into());
            let (unmet, holder) = (
                terms.unmet(&Vec::from_iter(after.iter().map(|name| vec![name.clone()])), &holding),
                credential.holder()?,
            );
            match (unmet, keyring.keys().find(|key| key.id == holder)) {
                (Some(unmet), _) => reply.needs.extend(self.needs(&unmet)),
                (None, Some(key)) => {
                    reply.credentials.push(credential.present(&[], key, self.url(), &turn.challenge)?);
                    talk.shown.insert(at);
                }
                (None, None) => {
                    tracing::error!("{} is bound to none of this provider's keys", file.display())
                }
            }
        }
        Ok(())
    }

    pub(crate) fn unmet<'a>(&'a self, service: &'a Service, known: &Known) -> Option<Vec<Vec<&'a str>>> {
        self.settings.terms.unmet(&service.needs, &known.holding(&self.settings.terms))
    }

    fn needs(&self, unmet: &[Vec<&str>]) -> Vec<Vec<Need>> {
        let need = |name: &&str| {
            let test = self.settings.terms.conditions.get(*name)?.test.clone();
            let mut ways: Vec<_> =
                self.settings.issuers.values().flat_map(|trust| trust.ways(&test)).collect();
            ways.sort_by_key(|way| !way.claim.is_flag());
            Some(Need { name: (*name).into(), test, ways })
        };
        unmet.iter().map(|any| any.iter().filter_map(need).collect()).collect()
    }

    /// Grants, or says what is lacking. A round that brought nothing since `before` is the last.
    async fn go_on(&self, mut talk: Talk, mut reply: Reply, before: Option<usize>) -> Result<Reply, Error> {
        let service = self.service(&talk.service)?;
        let Some(unmet) = self.unmet(service, &talk.known()) else {
            let known = self.keep(&talk.id, talk.stored, talk.holder, talk.until, talk.proved).await?;
            let granted = self
                .unmet(service, &known)
                .is_none()
                .then(|| self.grant(&talk.id, (&talk.service, service), &known, talk.visits, None))
                .transpose()?;
            count("negotiated", granted.is_some());
            return Ok(Reply { granted, needs: Vec::new(), ..reply });
        };
        reply.needs.extend(self.needs(&unmet));
        talk.named.extend(reply.needs.iter().flatten().map(|need| need.name.clone()));
        if talk.rounds < MAX_ROUNDS && before.is_none_or(|before| talk.progress() > before) {
            self.talks.insert(reply.nonce.insert(jwt::nonce()?).clone(), Some(talk));
        } else {
            count("negotiated", false);
        }
        Ok(reply)
    }

    /// A user takes back all that they proved here.
    pub(super) async fn forget(self: Arc<Self>, Signed { jwt }: Signed) -> Result<bool, Error> {
        let (request, holder) = self.request(&jwt)?;
        let id = request.sub.filter(|_| request.service.is_empty()).unwrap_or_default();
        let is_known = self.known(&id).await?.is_held_by(&holder).is_some();
        if is_known { self.revoke(&id).await.map(|()| true) } else { Ok(false) }
    }
}
