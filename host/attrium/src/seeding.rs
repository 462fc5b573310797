//! Brings a project's data folder into its store.

use attrium_model::Problem;
use attrium_sources::{SeedFiles, SeedMode, SeedReport};
use attrium_store::Store;
use serde_json::json;

use crate::failure::Failure;
use crate::project::Project;
use crate::state::is_postgres;
use crate::words::shell_word;
use crate::{databases, warnings};

/// Applies the changes in the data folder to a store, as `attrium seed` does.
pub async fn seed(project: &Project, store_url: Option<&str>) -> Result<SeedReport, Failure> {
    let files = project.seed_files()?;
    if files.is_empty() {
        let help = "to remove all that was seeded, leave one file that holds []";
        return Err(Problem::in_file(&project.folder.join("data"), "there are no entity files")
            .help(help)
            .into());
    }
    let store = databases::open_store(project, store_url).await?;
    let report = seed_and_log(project, &files, &store, SeedMode::Always).await?;
    // Sidecars may hold leases that were granted before this, so it is acknowledged only when those have ended.
    tokio::time::sleep(store.summary().await.map_err(Problem::new)?.lease).await;
    store.close().await;
    Ok(report)
}

/// Makes a store ready to serve, and returns the warnings about it.
pub async fn prepare(
    project: &Project,
    store: &Store,
    store_url: Option<&str>,
) -> Result<Vec<Problem>, Problem> {
    let changed_data = seed_if_new(project, store, store_url).await?;
    Ok(changed_data.into_iter().chain(warnings::about_data(project, store).await).collect())
}

async fn seed_and_log(
    project: &Project,
    files: &SeedFiles,
    store: &Store,
    mode: SeedMode,
) -> Result<SeedReport, Problem> {
    let report = files.seed(store, mode).await?;
    warnings::log(&report.warnings);
    project.log.append(
        "seed",
        &json!({"digest": files.digest(), "written": report.written, "removed": report.removed}),
    );
    Ok(report)
}

/// Seeds a store that is new. For one that is not, it returns a warning if the data folder has changed.
async fn seed_if_new(
    project: &Project,
    store: &Store,
    store_url: Option<&str>,
) -> Result<Option<Problem>, Problem> {
    let summary = store.summary().await.map_err(Problem::new)?;
    let files = project.seed_files();
    if files.as_ref().is_ok_and(|files| files.is_empty() || Some(files.digest()) == summary.seed.as_deref()) {
        return Ok(None);
    }
    if summary.is_new {
        seed_and_log(project, &files?, store, SeedMode::IfNew).await?;
        return Ok(None);
    }
    let flags = match store_url {
        // The URL may hold a password.
        Some(url) if is_postgres(url) => " --store postgres://…".into(),
        Some(url) => format!(" --store {}", shell_word(url)),
        None if project.state.path() == project.folder.join(".attrium") => String::new(),
        None => format!(" --state {}", shell_word(project.state.path().display())),
    };
    let first_step = if store.is_shared() { "" } else { "stop the server and " };
    let help =
        format!("to load it, {first_step}run: attrium seed {}{flags}", shell_word(project.folder.display()));
    let problem = Problem::in_file(
        &project.folder.join("data"),
        "this differs from what seeded the store, and is not in use",
    );
    Ok(Some(problem.help(help).warning()))
}
