//! A source's database, before any authority follows it: checking it, and removing what Attrium has made in it.

use std::sync::Arc;

use attrium_model::Problem;
use attrium_store::{Login, Store};
use attrium_transport::Token;

use super::catalog::{Catalog, Enlistment};
use super::control::Control;
use super::error::SourceError;
use super::mapping::Mapping;
use super::requirements;
use super::samples::Sample;
use super::slot::Slot;
use super::table::Table;
use super::wire::Mode;

const INSUFFICIENT_PRIVILEGE: &str = "42501";

pub struct Database {
    pub(super) mapping: Mapping,
    pub(super) control: Control,
    /// The token that may call `sync`, and do nothing else.
    pub(super) token: Option<Token>,
    /// The names by which this authority follows any database.
    followers: Vec<String>,
}

/// What a check has found.
#[derive(Default)]
pub struct Findings {
    pub lacks: Vec<Problem>,
    pub warnings: Vec<Problem>,
    pub samples: Vec<Sample>,
    /// Whether the lack is only that the database cannot be reached just now.
    pub is_unreachable: bool,
}

impl Database {
    /// This makes no connection. No error repeats the URL.
    pub fn new(
        mapping: Mapping,
        url: &str,
        token: Option<Token>,
        followers: Vec<String>,
    ) -> Result<Self, Problem> {
        let name = &mapping.name;
        let login = Login::parse(url)
            .map_err(|error| Problem::new(format_args!("for the source `{name}`, {error}")))?;
        let control = Control::new(Arc::new(login), mapping.follower_name());
        Ok(Self { mapping, control, token, followers })
    }

    pub fn name(&self) -> &str {
        &self.mapping.name
    }

    pub(super) fn enlistment(&self, catalog: &Catalog) -> Enlistment {
        Enlistment::of(&catalog.standby_names, &self.mapping.follower_name(), &self.followers)
    }

    /// Reads the catalog, and fails if the server cannot be streamed from.
    pub(super) async fn catalog(&self, store: &Store) -> Result<Catalog, SourceError> {
        let catalog = Catalog::read(&self.control, &self.mapping).await?;
        let lacks = requirements::of_server(&catalog, self.enlistment(&catalog), is_beside(store, &catalog));
        if lacks.is_empty() { Ok(catalog) } else { Err(SourceError::Lacks(lacks)) }
    }

    /// Says which source a problem is of.
    pub(super) fn about(&self, problem: Problem) -> Problem {
        problem.within(format_args!("the source `{}`", self.name()))
    }

    fn problems_of(&self, error: SourceError) -> Vec<Problem> {
        match error {
            SourceError::Lacks(lacks) => lacks.into_iter().map(|lack| self.about(lack)).collect(),
            other => vec![self.about(Problem::new(other))],
        }
    }

    /// Finds all that the database lacks, and changes nothing in it. With no `store`, any store in it counts as this one.
    pub async fn check(&self, store: Option<&Store>) -> Findings {
        let mut findings = Findings::default();
        let outcome = self.find(store, &mut findings).await;
        findings.lacks = findings.lacks.into_iter().map(|lack| self.about(lack)).collect();
        findings.warnings = findings.warnings.into_iter().map(|warning| self.about(warning)).collect();
        if let Err(error) = outcome {
            findings.is_unreachable = error.is_passing() && findings.lacks.is_empty();
            findings.lacks.extend(self.problems_of(error));
        }
        self.control.close().await;
        findings
    }

    async fn find(&self, store: Option<&Store>, findings: &mut Findings) -> Result<(), SourceError> {
        let name = self.mapping.follower_name();
        let catalog = Catalog::read(&self.control, &self.mapping).await?;
        let enlistment = self.enlistment(&catalog);
        let has_store = store.map_or(catalog.has_store, |store| is_beside(store, &catalog));
        findings.lacks = requirements::of_server(&catalog, enlistment, has_store);
        match self.control.open(Mode::Replication).await {
            Ok(connection) => connection.close().await,
            Err(error) if error.has_code(INSUFFICIENT_PRIVILEGE) => {
                findings.lacks.push(requirements::no_replication(&catalog))
            }
            Err(error) => {
                let help =
                    "a source needs two free `max_wal_senders`, and no pooler between it and the server";
                findings.lacks.push(Problem::new(format_args!("for replication, {error}")).help(help));
            }
        }
        findings.lacks.extend(requirements::of_snapshot(&self.mapping, &catalog));
        let has_slot = Slot::read(&self.control, &name).await?.is_some_and(|slot| !slot.is_lost);
        findings.warnings = requirements::warnings(&self.mapping, &catalog, enlistment, has_slot);
        findings.samples =
            Table::bind_each(&self.mapping, &catalog).0.iter().flat_map(Sample::all_of).collect();
        Ok(())
    }

    /// Removes the slot and the publication. `say` hears of each that goes.
    pub async fn remove(&self, say: impl FnMut(String)) -> Result<(), Vec<Problem>> {
        let outcome = self.try_remove(say).await;
        self.control.close().await;
        outcome.map_err(|error| self.problems_of(error))
    }

    async fn try_remove(&self, mut say: impl FnMut(String)) -> Result<(), SourceError> {
        let refuse =
            |cause: String, help: &str| Err(SourceError::Lacks(vec![Problem::new(cause).help(help)]));
        let name = self.mapping.follower_name();
        let catalog = Catalog::read(&self.control, &self.mapping).await?;
        match Slot::read(&self.control, &name).await? {
            Some(Slot { user: Some(pid), .. }) => {
                let help = "first stop its authorities, or start them without this source";
                return refuse(format!("the slot {name} is in use, by the server's process {pid}"), help);
            }
            Some(_) => {
                Slot::remove(&self.control, &name).await?;
                say(format!("Removed the slot {name}."));
            }
            None => say(format!("There is no slot {name}.")),
        }
        match &catalog.publication {
            Some(publication) if publication.is_owned => {
                self.control.query(&format!("DROP PUBLICATION {name}")).await?;
                say(format!("Removed the publication {name}."));
            }
            Some(_) => {
                say(format!("The publication is another role's. As that role, run: DROP PUBLICATION {name};"))
            }
            None => say(format!("There is no publication {name}.")),
        }
        if self.enlistment(&catalog) != Enlistment::Absent {
            say(format!(
                "Take {name} out of `synchronous_standby_names`, or commits will wait for it for ever."
            ));
        }
        Ok(())
    }
}

/// Whether a store is on the server that a catalog is from.
pub(super) fn is_beside(store: &Store, catalog: &Catalog) -> bool {
    store.is_shared() && store.server().0 == catalog.server
}
