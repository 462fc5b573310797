//! The person at a wallet, who is asked before anything is disclosed.

use attrium_model::Invalid;
use attrium_transport::Client;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::messages::{self, PREFIX};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Sent,
    Received,
}

pub struct User<'a> {
    /// Asks whether something may be disclosed.
    pub agrees: &'a mut dyn FnMut(&str) -> bool,
    /// Shows the user each message.
    pub sees: &'a mut dyn FnMut(Direction, serde_json::Value),
}

impl User<'_> {
    pub(super) async fn send<T: DeserializeOwned + Serialize>(
        &mut self,
        client: &Client,
        url: &str,
        route: &str,
        message: &impl Serialize,
    ) -> Result<T, Invalid> {
        (self.sees)(Direction::Sent, json!({route: message}));
        let reply = messages::post(client, &format!("{url}{PREFIX}/{route}"), message).await?;
        (self.sees)(Direction::Received, json!(reply));
        Ok(reply)
    }
}
