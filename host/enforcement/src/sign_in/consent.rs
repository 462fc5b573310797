//! The page at which a user gives and withdraws consent.

use attrium_model::Invalid;
use attrium_transport::Error;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Response;

use super::consent_store::{ConsentChange, ConsentStore};
use super::exchange::Form;
use super::pages;
use super::sessions::SignIn;
use super::urls::{CONSENT_PATH, PREFIX, with_query};
use crate::identity::issuers::Proof;

impl SignIn {
    pub(super) async fn consent(
        &self,
        store: &dyn ConsentStore,
        request: &Parts,
        form: &Form,
    ) -> Result<Response, Error> {
        let identity = self.identity(&request.headers).filter(|identity| {
            identity.check().is_ok() && !matches!(&identity.proof, Proof::Session(id) if self.has_ended(id))
        });
        let Some(user) = identity.map(|identity| identity.subject) else {
            return Ok(pages::redirect(&with_query(
                &format!("{}{PREFIX}sign-in", self.site),
                [("return", CONSENT_PATH)],
            )));
        };
        let choices = store.choices(&user).await?;
        if request.method != Method::POST {
            return Ok(pages::consent(user.id(), &choices));
        }
        // Not even a trusted origin's page may post this, since its service could be the very recipient.
        if self.is_from_elsewhere(&request.headers, &[]) {
            return Err(Error::new(StatusCode::FORBIDDEN, "only this page may give or withdraw consent"));
        }
        let (is_given, name) = match (form.get("give"), form.get("withdraw")) {
            (Some(name), None) => (true, name),
            (None, Some(name)) => (false, name),
            _ => return Err(Invalid("the form must have either `give` or `withdraw`".into()).into()),
        };
        let recipient = form.get("recipient").map_or("", String::as_str);
        let offered = choices.get(recipient).into_iter().flat_map(|names| names.keys());
        let names: Vec<String> =
            offered.filter(|offered| name.is_empty() || *offered == name).cloned().collect();
        if !names.is_empty() {
            store
                .change(&user, ConsentChange { recipient: recipient.into(), attributes: names, is_given })
                .await?;
        } else if is_given {
            return Err(Invalid("that consent is not asked for; load the page again".into()).into());
        }
        Ok(pages::redirect(&format!("{}{CONSENT_PATH}", self.site)))
    }
}
