//! Works out who may connect to an authority, and what each may read, from `[consumers]` and their token files.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use attrium_authority::Consumers;
use attrium_coherence::{Access, Layout, Scope};
use attrium_model::Problem;
use attrium_transport::Token;

use crate::config::consumers::Consumer;
use crate::config::root::Config;
use crate::sets::plan::SetPlan;
use crate::state::tokens_in;
use crate::token_files::{self, Holder};

pub struct ConsumerReader {
    pub folder: PathBuf,
    pub sets: SetPlan,
    /// The token that all sidecars share while no consumer is named.
    pub shared_token: Option<String>,
}

impl ConsumerReader {
    /// Returns the consumers, and warnings.
    pub fn read(&self, config: &Config) -> Result<(Consumers, Vec<Problem>), Problem> {
        let mut holders = Vec::new();
        for (name, consumer) in &config.consumers {
            let name = name.get_ref();
            let access = Access {
                consumer: name.clone(),
                region: consumer.region.clone(),
                scope: self.scope(name, consumer)?,
            };
            holders.push(Holder {
                name,
                path: self.folder.join(&consumer.token_file),
                credential: Arc::new(access),
            });
        }
        let (tokens, warnings) = token_files::read(&holders, tokens_in, "connect");
        let all = holders.into_iter().map(|holder| holder.credential).collect();
        let mut consumers = Consumers { all, tokens, relays: Vec::new() };
        if let Some(shared) = self.shared_token.as_ref().filter(|_| config.consumers.is_empty()) {
            consumers.tokens.insert(Token::digest(shared), Arc::default());
            consumers.all.push(Arc::default());
        }
        for relay in config.relays.iter().map(|relay| relay.get_ref()) {
            let access =
                consumers.all.iter().find(|access| Some(&access.consumer) == relay.consumer.as_ref());
            consumers.relays.push((relay.url.to_string(), access.cloned().unwrap_or_default()));
        }
        Ok((consumers, warnings))
    }

    /// What a consumer may read, or `None` for everything. Only pins count as sets here, so that no similarity plugin
    /// can widen a scope.
    fn scope(&self, name: &str, Consumer { types, sets, .. }: &Consumer) -> Result<Option<Scope>, Problem> {
        let mut scope: Scope = types.iter().flatten().map(|type_name| (type_name.clone(), None)).collect();
        for set in sets.iter().flatten() {
            let placements =
                self.sets.types.iter().flat_map(|(type_name, all)| {
                    all.placements.iter().map(move |placed| (type_name, placed))
                });
            let mut pinned = placements
                .filter(|(type_name, (name, placement))| {
                    *name != Layout::REST
                        && placement.set.as_ref().is_some_and(|pin| format!("{type_name}.{pin}") == *set)
                })
                .peekable();
            if pinned.peek().is_none() {
                let problem = Problem::in_file(
                    &Config::path(&self.folder),
                    format_args!("`consumers.{name}` names the set `{set}`, which no attribute is pinned to"),
                );
                return Err(problem.help(r#"the set "user.work" holds each attribute of `user` that had `set = "work"` at the start"#));
            }
            for (type_name, (name, _)) in pinned {
                if let Some(names) = scope.entry(type_name.clone()).or_insert(Some(BTreeSet::new())) {
                    names.insert(name.clone());
                }
            }
        }
        Ok((types.is_some() || sets.is_some()).then_some(scope))
    }
}
