//! Warnings about files and settings that look meant to protect something, and do not.

use std::path::PathBuf;

use attrium_coherence::Layout;
use attrium_decision::Policies;
use attrium_model::fleet::PolicyOrigin;
use attrium_model::reserved::CONSENT;
use attrium_model::{PARENTS, Problem, likely_meant};
use attrium_runtime::LANGUAGES;
use attrium_store::{Names, Store};
use attrium_system::text;
use axum::http::Uri;

use crate::config::root::Config;
use crate::project::{Project, is_loopback};

/// Writes warnings to the process's log.
pub fn log<'a>(warnings: impl IntoIterator<Item = &'a Problem>) {
    for warning in warnings {
        tracing::warn!("{}", warning.one_line());
    }
}

/// The warnings for a process that holds the store.
pub async fn about_data(project: &Project, store: &Store) -> Vec<Problem> {
    let config = &project.config;
    let mut found = misplaced_files(project);
    if config.allows_stale() && config.layout.handling_of("Action", PARENTS).max_stale.is_none() {
        let cause =
            "a Cedar rule with `action in` reads the action's `parents`, so an outage would still deny it";
        found.push(project.config_problem(cause).help("give [attributes.Action.parents] a `max_stale` too"));
    }
    if config.layout.has_consent() && config.sign_in.is_none() {
        let cause = "an attribute needs consent, and there is no page at which to give it";
        found.push(
            project
                .config_problem(cause)
                .help(format_args!("set up [sign_in], or write `{CONSENT}` from a page of your own")),
        );
    }
    if !config.log.enabled && config.log != Default::default() {
        found.push(project.config_problem("[log] has settings, and is off").help("add `enabled = true`"));
    }
    found.extend(misspelt_attributes(project, &store.names().await.unwrap_or_default()));
    found.into_iter().map(Problem::warning).collect()
}

fn misplaced_files(project: &Project) -> Vec<Problem> {
    let mut found = Vec::new();
    for path in project.folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let help = if LANGUAGES.iter().any(|language| language.is_own_name(&path)) {
            "policies are read from policies/"
        } else if name.starts_with("attrium.") && !Config::path(&project.folder).exists() {
            "settings are read from attrium.toml"
        } else {
            continue;
        };
        found.push(Problem::in_file(&path, "this file is ignored").help(help));
    }
    found
}

fn misspelt_attributes(project: &Project, stored: &Names) -> Vec<Problem> {
    let mut found = Vec::new();
    for (type_name, attributes) in &project.config.attributes {
        for name in attributes.keys() {
            let spell = |kind: &str, stored: &str| {
                format!("{kind}.{}", if name == Layout::REST { name } else { stored })
            };
            let written = spell(type_name.get_ref(), name);
            let known =
                stored.iter().flat_map(|(kind, names)| names.iter().map(|stored| spell(kind, stored)));
            if let Some(meant) = likely_meant(&written, known) {
                let cause = format_args!("`attributes.{written}` matches nothing in the store");
                found.push(project.config_problem(cause).help(format_args!("did you mean `{meant}`?")));
            }
        }
    }
    found
}

/// Warns of each action of a route that no policy names, and that is a slip away from one that a policy does name.
pub fn about_actions(project: &Project, policies: &Policies) -> Vec<Problem> {
    let warn = |action: &str| {
        let meant = likely_meant(action, policies.actions())?;
        let problem = project.config_problem(format_args!("no policy names the action `{action}`"));
        Some(problem.help(format_args!("did you mean `{meant}`?")).warning())
    };
    project.config.route_table.actions().filter_map(warn).collect()
}

/// Warns of each template that a source names, and that no policy has. Its grants would deny.
pub fn about_templates(project: &Project, policies: &Policies) -> Vec<Problem> {
    let known = || policies.templates().iter().map(|template| &template.name);
    let tables = project.config.source_tables();
    let warn = |name: &str| {
        let problem = project.config_problem(format_args!("no policy has the template `{name}`")).warning();
        match likely_meant(name, known()) {
            Some(meant) => problem.help(format_args!("did you mean `{meant}`?")),
            None => problem,
        }
    };
    tables
        .flat_map(|table| table.templates())
        .filter(|name| known().all(|other| other != name))
        .map(warn)
        .collect()
}

/// Warns of each folder of policies that a sidecar does not read, since its policies come from elsewhere.
pub fn about_unread_policies(project: &Project) -> Vec<Problem> {
    let unread: &[&str] = match project.config.policies.origin() {
        PolicyOrigin::Folder => &[],
        PolicyOrigin::Remote => &["policies"],
        PolicyOrigin::Authority => &["policies", "shadow"],
    };
    let has_files = |folder: &PathBuf| {
        let has_fetched = project.plugin_paths.fetched.keys().any(|path| path.starts_with(folder));
        has_fetched || text::files_in(folder).is_ok_and(|files| !files.is_empty())
    };
    let warn = |folder: PathBuf| {
        Problem::in_file(&folder, "a sidecar does not read this, because of `policies.source`").warning()
    };
    unread.iter().map(|name| project.folder.join(name)).filter(has_files).map(warn).collect()
}

/// The warnings for a process that stands in front of a service.
pub fn about_gate(project: &Project) -> Vec<Problem> {
    let config = &project.config;
    let site = config.sign_in.as_ref().map(|sign_in| sign_in.get_ref().url.to_string());
    let mut causes = Vec::new();
    for url in config.issuers.iter().flat_map(|issuer| issuer.get_ref().urls()).chain(&site) {
        if url.starts_with("http:") && !url.parse::<Uri>().is_ok_and(|url| is_loopback(&url)) {
            causes.push(format!("{url} has no TLS, so anyone on the way to it can pass for any user"));
        }
    }
    for issuer in
        config.issuers.iter().map(|issuer| issuer.get_ref()).filter(|issuer| issuer.leaves_case_open())
    {
        causes.push(format!(
            "a subject's `{}` may come in another letter case than the rules and the data have; \
             set `subject_lowercase` to true, or to false to keep it as it comes",
            issuer.subject_claim
        ));
    }
    if config.enforcement.dry_run {
        causes.push("`enforcement.dry_run` is on, so every request is let through".into());
    }
    if config.proxy.is_some() && config.route_table.is_empty() {
        causes.push("there are no [[routes]], so the proxy takes no request".into());
    }
    causes.into_iter().map(|cause| project.config_problem(cause).warning()).collect()
}
