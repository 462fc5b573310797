//! `attrium negotiate`.

use std::io::{Write, stderr, stdin};
use std::path::PathBuf;

use attrium::internal::Failure;
use attrium::internal::config::Url;
use attrium::internal::words::plural;
use attrium_federation::{Direction, Outcome, User, Wallet};
use attrium_model::{EntityKey, Problem};
use attrium_system::text::escape_controls;
use attrium_transport::{Client, tls};
use clap::Args;
use serde_json::{Value, json};

use crate::report::{exit_by, say, show};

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
    dialogue: Dialogue,
}

/// How a wallet talks with its user.
#[derive(Args)]
pub struct Dialogue {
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

impl Dialogue {
    pub async fn talk<T>(
        &self,
        exchange: impl AsyncFnOnce(&Client, &mut User<'_>) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        // If no answer comes, that counts as a no.
        let mut agrees = |question: &str| {
            self.yes || {
                let mut answer = String::new();
                write!(stderr(), "{} [y/N] ", escape_controls(&question.replace('\n', " "))).ok();
                if !matches!(stdin().read_line(&mut answer), Ok(1..)) {
                    writeln!(stderr(), "no answer came; --yes would agree").ok();
                }
                matches!(&*answer.trim().to_lowercase(), "y" | "yes")
            }
        };
        let mut sees = |direction: Direction, message: Value| {
            if self.verbose {
                writeln!(
                    stderr(),
                    "{} {}",
                    if direction == Direction::Sent { "->" } else { "<-" },
                    escape_controls(&attrium_federation::messages::legible(message).to_string())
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

pub async fn run(Options { url, wallet, anonymous, forget, dialogue }: Options) -> Result<(), Failure> {
    if forget {
        let was_known = dialogue
            .talk(async |client, user| Wallet::forget(&wallet, &url.to_string(), client, user).await)
            .await?;
        let said = if was_known {
            "The provider has removed what you proved to it."
        } else {
            "The provider has nothing of this wallet."
        };
        say(if dialogue.json { json!({"forgotten": was_known}).to_string() } else { said.into() });
        return Ok(());
    }
    let outcome = dialogue
        .talk(async |client, user| {
            Wallet::negotiate(&wallet, &url.to_string(), anonymous, client, user).await
        })
        .await?;
    let Outcome { granted, disclosed, provider_rounds, refused, cause, subject, .. } = &outcome;
    if dialogue.json {
        say(json!(outcome));
    } else {
        for refused in refused {
            show(&Problem::new(format_args!("refused {refused}")).warning());
        }
        match subject {
            Some(subject) => {
                say(format_args!("Granted, as {}.", EntityKey::new(&subject.r#type, &subject.id)))
            }
            None => say(format_args!("Not granted: {}.", cause.as_deref().unwrap_or_default())),
        }
        let disclosed = if disclosed.is_empty() { "nothing".into() } else { disclosed.join(", ") };
        say(format_args!(
            "You disclosed {disclosed}, and the provider asked {}.",
            plural(*provider_rounds, "other", "others")
        ));
    }
    exit_by(*granted)
}
