//! A project's sources, before an authority follows them: reading their secrets, checking them, and removing them.

use attrium_model::json::quoted;
use attrium_model::{Problem, likely_meant};
use attrium_sources::{Database, Findings, follower_name};
use attrium_store::Store;
use attrium_transport::Token;

use crate::config::databases::Source;
use crate::failure::Failure;
use crate::project::Project;
use crate::state::is_postgres;
use crate::{state, warnings};

fn settings(project: &Project) -> impl Iterator<Item = &Source> {
    project.config.sources.iter().map(|source| source.get_ref())
}

fn follower_names(project: &Project) -> Vec<String> {
    settings(project).map(|source| follower_name(&source.name)).collect()
}

fn unset(project: &Project, source: &Source, variable: &str) -> Problem {
    project.config_problem(format_args!("the variable {variable} of the source `{}` is not set", source.name))
}

/// Gives `None` if the variable with its URL is not set.
fn find(project: &Project, source: &Source, token: Option<Token>) -> Result<Option<Database>, Problem> {
    let Some(url) = std::env::var_os(&source.url_variable) else { return Ok(None) };
    let url = url.to_string_lossy();
    // SQLAlchemy's URLs name a driver, as in `postgresql+psycopg://`.
    let url = match url.trim().split_once("://") {
        Some((scheme, rest)) => {
            format!("{}://{rest}", scheme.split_once('+').map_or(scheme, |(plain, _)| plain))
        }
        None => String::new(),
    };
    if !is_postgres(&url) {
        return Err(Problem::new(format_args!(
            "{} must be like postgres://USER@HOST/DATABASE",
            source.url_variable
        )));
    }
    Database::new(source.mapping(), &url, token, follower_names(project)).map(Some)
}

/// The project's sources, with all their secrets.
pub(crate) fn load(project: &Project) -> Result<Vec<Database>, Problem> {
    let mut databases = Vec::new();
    for source in settings(project) {
        let secret = |variable: &String| {
            state::from_environment(variable)?.ok_or_else(|| unset(project, source, variable))
        };
        let token = source
            .token_variable
            .as_ref()
            .map(secret)
            .transpose()?
            .map(|secret| Token::new("source's token", &secret));
        databases
            .push(find(project, source, token)?.ok_or_else(|| unset(project, source, &source.url_variable))?);
    }
    Ok(databases)
}

/// Opens the project's store, which must know the sources so as never to wait for them.
pub(crate) async fn open_store(project: &Project, url: Option<&str>) -> Result<Store, Failure> {
    project.state.open_store(url, &follower_names(project)).await
}

/// Checks the databases as an authority starts. A source that is new to the store must lack nothing. For any other, a
/// fault in its database must not keep the authority from serving all else, so its follower reports that and waits.
pub(crate) async fn check_at_start(databases: &[Database], store: &Store) -> Result<(), Failure> {
    if databases.is_empty() {
        return Ok(());
    }
    let known = async { store.snapshot().await?.source_scopes().await }.await.map_err(Problem::new)?;
    let mut refusals = Vec::new();
    for database in databases {
        let Findings { lacks, warnings, is_unreachable, .. } = database.check(Some(store)).await;
        warnings::log(&warnings);
        if is_unreachable || known.iter().any(|(name, _)| name == database.name()) {
            warnings::log(&lacks);
        } else {
            refusals.extend(lacks);
        }
    }
    if refusals.is_empty() { Ok(()) } else { Err(refusals.into()) }
}

/// Returns what the databases lack, and adds the warnings to `found`.
pub(crate) async fn check(project: &Project, found: &mut Vec<Problem>) -> Vec<Problem> {
    let mut lacks = Vec::new();
    for source in settings(project) {
        match find(project, source, None) {
            Ok(Some(database)) => {
                let findings = database.check(None).await;
                lacks.extend(findings.lacks);
                found.extend(findings.warnings);
                // A faulty schema is reported with the policies.
                if let Ok(Some(schema)) = project.cedar_files().and_then(|files| files.schema()) {
                    let misfits = findings.samples.iter().filter_map(|sample| sample.misfit(&schema));
                    found.extend(misfits.map(|cause| project.config_problem(cause).warning()));
                }
            }
            Ok(None) => found.push(
                unset(project, source, &source.url_variable).help("its database was not checked").warning(),
            ),
            Err(problem) => lacks.push(problem),
        }
    }
    lacks
}

/// Removes a source's slot and publication, as `attrium source remove` does.
pub async fn remove(project: &Project, name: &str, say: impl FnMut(String)) -> Result<(), Failure> {
    let Some(source) = settings(project).find(|source| source.name == name) else {
        let help = match likely_meant(name, settings(project).map(|source| &source.name)) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => "this command reads its [[sources]] for the database's address".into(),
        };
        return Err(project
            .config_problem(format_args!("there is no source {}", quoted(name)))
            .help(help)
            .into());
    };
    let database =
        find(project, source, None)?.ok_or_else(|| unset(project, source, &source.url_variable))?;
    Ok(database.remove(say).await?)
}
