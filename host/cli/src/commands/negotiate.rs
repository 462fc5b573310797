//! `attrium negotiate`.

use std::io::{Write, stderr, stdin};
use std::path::PathBuf;

use attrium_federation::{Outcome, User, Wallet};
use attrium_model::text::harmless;
use attrium_model::{EntityKey, Problem};
use attrium_transport::{Client, tls};
use clap::Args;
use serde_json::{Value, json};

use crate::config::Url;
use crate::report::{Failure, count, say, show};

#[derive(Args)]
pub struct Options {
    /// The service, as a denial names it, or a provider that has only one
    url: Url,
    /// The file with your key, your credentials and your tickets
    #[arg(long, value_name = "FILE")]
    wallet: PathBuf,
    /// Show no id or ticket, and keep none
    #[arg(long)]
    anonymous: bool,
    /// Have the provider remove what you proved to it, and void its tickets
    #[arg(long, conflicts_with = "anonymous")]
    forget: bool,
    #[command(flatten)]
    manner: Manner,
}

/// How a wallet talks with its user.
#[derive(Args)]
pub struct Manner {
    /// Agree to each step without being asked, within the wallet's own rules
    #[arg(long, short)]
    yes: bool,
    /// Print the outcome as JSON
    #[arg(long)]
    pub json: bool,
    /// Show each message on standard error
    #[arg(long, short)]
    verbose: bool,
    /// A PEM file of certificates to trust [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Manner {
    pub async fn talk<T>(
        &self,
        exchange: impl AsyncFnOnce(&Client, &mut User<'_>) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        // No answer is a no.
        let mut agrees = |question: &str| {
            self.yes || {
                let mut answer = String::new();
                write!(stderr(), "{} [y/N] ", harmless(&question.replace('\n', " "))).ok();
                if !matches!(stdin().read_line(&mut answer), Ok(1..)) {
                    writeln!(stderr(), "no answer came; --yes would agree").ok();
                }
                matches!(&*answer.trim().to_lowercase(), "y" | "yes")
            }
        };
        let mut sees = |is_sent: bool, message: Value| {
            if self.verbose {
                writeln!(
                    stderr(),
                    "{} {}",
                    if is_sent { "->" } else { "<-" },
                    harmless(&attrium_federation::messages::legible(message).to_string())
                )
                .ok();
            }
        };
        exchange(
            &Client::for_documents(tls::trust(self.ca.as_deref())?),
            &mut User { agrees: &mut agrees, sees: &mut sees },
        )
        .await
    }
}

pub async fn negotiate(Options { url, wallet, anonymous, forget, manner }: Options) -> Result<(), Failure> {
    if forget {
        let was_known = manner
            .talk(async |client, user| Wallet::forget(&wallet, &url.to_string(), client, user).await)
            .await?;
        let said = if was_known {
            "The provider has removed what you proved to it."
        } else {
            "The provider has nothing of this wallet."
        };
        say(if manner.json { json!({"forgotten": was_known}).to_string() } else { said.into() });
        return Ok(());
    }
    let outcome = manner
        .talk(async |client, user| {
            Wallet::negotiate(&wallet, &url.to_string(), anonymous, client, user).await
        })
        .await?;
    let Outcome { granted, disclosed, provider_rounds, refused, cause, subject, .. } = &outcome;
    if manner.json {
        say(json!(outcome));
    } else {
        refused.iter().for_each(|refused| show(&Problem::new(format_args!("refused {refused}")).warning()));
        match subject {
            Some(subject) => {
                say(format_args!("Granted, as {}.", EntityKey::new(&subject.r#type, &subject.id)))
            }
            None => say(format_args!("Not granted: {}.", cause.as_deref().unwrap_or_default())),
        }
        let disclosed = if disclosed.is_empty() { "nothing".into() } else { disclosed.join(", ") };
        say(format_args!(
            "You disclosed {disclosed}, and the provider asked {}.",
            count(*provider_rounds, "other", "others")
        ));
    }
    if *granted { Ok(()) } else { Err(Failure::Check(Vec::new())) }
}
