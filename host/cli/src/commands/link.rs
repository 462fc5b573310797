//! `attrium link`.

use std::path::PathBuf;

use attrium::internal::Failure;
use attrium::internal::config::Url;
use attrium_federation::linking::messages::{Link, Linked};
use attrium_federation::{Account, Linker};
use attrium_model::json::quoted;
use attrium_model::{EntityKey, Invalid, Problem};
use clap::{Args, Subcommand};
use serde_json::json;

use super::negotiate::Dialogue;
use crate::report::{exit_by, say};

#[derive(Subcommand)]
pub enum Command {
    /// Have an aggregator find out that two accounts are yours
    Create {
        #[command(flatten)]
        shared: Shared,
        /// A wallet for a further provider, used only if the aggregator asks for it
        #[arg(long, value_name = "FILE", value_parser = crate::arguments::input())]
        bridge: Vec<PathBuf>,
    },
    /// Give a service attributes from two linked accounts, under a pseudonym
    Release {
        #[command(flatten)]
        shared: Shared,
        /// The service, or a provider that has only one
        #[arg(long, value_name = "URL")]
        to: Url,
        /// As their providers call them
        #[arg(long, value_name = "NAME,…", value_delimiter = ',', required = true)]
        attributes: Vec<String>,
    },
    /// List an account's links
    List(Shared),
    /// Undo a link, and take back all that was released under it
    Undo {
        #[command(flatten)]
        shared: Shared,
        /// Its id, as `list` shows it
        #[arg(value_name = "ID")]
        link: String,
    },
}

#[derive(Args)]
pub struct Shared {
    /// The aggregator
    url: Url,
    /// A member's wallet: two for `create` and `release`, and one otherwise
    #[arg(long, value_name = "FILE", required = true, value_parser = crate::arguments::input())]
    wallet: Vec<PathBuf>,
    #[command(flatten)]
    dialogue: Dialogue,
}

impl Shared {
    async fn run<T, const WALLETS: usize>(
        &self,
        work: impl AsyncFnOnce(&mut Linker, [Account; WALLETS]) -> Result<T, Invalid>,
    ) -> Result<T, Failure> {
        let wrong = |_| {
            Failure::Usage(Problem::new(format_args!(
                "give --wallet {}",
                if WALLETS == 1 { "once" } else { "twice" }
            )))
        };
        let accounts = Account::read_all(&self.wallet)?.try_into().map_err(wrong)?;
        let url = &self.url.to_string();
        Ok(self
            .dialogue
            .talk(async |client, user| {
                work(&mut Linker { url, client, user }, accounts).await.map_err(Problem::new)
            })
            .await?)
    }

    fn say(&self, outcome: &impl serde::Serialize, text: String) {
        say(if self.dialogue.json { json!(outcome).to_string() } else { text });
    }
}

fn describe(Link { id, accounts, path, assurance, strength, services, is_undone, .. }: &Link) -> String {
    let list = |names: &[String]| Vec::from_iter(names.iter().map(|name| quoted(name))).join(" and ");
    let bridges = path
        .get(1..path.len().saturating_sub(1))
        .filter(|bridges| !bridges.is_empty())
        .map(|bridges| format!(" by way of {}", list(bridges)));
    let used = if services.is_empty() {
        String::new()
    } else {
        format!("; {} {}", if *is_undone { "still to be undone at" } else { "released to" }, list(services))
    };
    format!(
        "{}: {}{}, with assurance {assurance} and strength {strength}{used}",
        id.escape_debug(),
        list(accounts),
        bridges.unwrap_or_default()
    )
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Create { shared, bridge } => {
                let bridges = Account::read_all(&bridge)?;
                let outcome =
                    shared.run(async |linker, ends: [_; 2]| linker.link(&ends, &bridges).await).await?;
                let Linked { link, cause, sign_in_at, .. } = &outcome;
                let hint = if sign_in_at.is_empty() {
                    String::new()
                } else {
                    format!(
                        " An account at {} might bridge them; give it with --bridge.",
                        sign_in_at.join(" or ")
                    )
                };
                let unlinked = || format!("Not linked: {}.{hint}", cause.as_deref().unwrap_or_default());
                shared.say(
                    &outcome,
                    link.as_ref().map_or_else(unlinked, |link| format!("Linked as {}.", describe(link))),
                );
                return exit_by(outcome.linked);
            }
            Self::Release { shared, to, attributes } => {
                let admitted = shared
                    .run(async |linker, ends: [_; 2]| {
                        linker.release(&ends, &attributes, &to.to_string()).await
                    })
                    .await?;
                let kept = Vec::from_iter(
                    admitted.sources.iter().map(|(name, source)| format!("{name} from {source}")),
                )
                .join(", ");
                shared.say(
                    &admitted,
                    format!(
                        "The service knows you as {}, with {kept}.",
                        EntityKey::new(&admitted.subject.r#type, &admitted.subject.id)
                    ),
                );
            }
            Self::List(shared) => {
                let links = shared.run(async |linker, [own]| linker.list(&own).await).await?;
                shared.say(
                    &links,
                    if links.is_empty() {
                        "There are no links.".into()
                    } else {
                        Vec::from_iter(links.iter().map(describe)).join("\n")
                    },
                );
            }
            Self::Undo { shared, link } => {
                let undone = shared.run(async |linker, [own]| linker.undo(&own, link).await).await?;
                shared.say(
                    &json!({"undone": undone}),
                    "It is undone, and no service decides on what was released under it.".into(),
                );
            }
        }
        Ok(())
    }
}
