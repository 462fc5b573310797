//! Adds an authority's part in a federation, if the project has one.

use std::sync::Arc;

use attrium_authority::Authority;
use attrium_coherence::Layout;
use attrium_federation::Provider;
use attrium_federation::linking::{Aggregator, Ontology};
use attrium_model::Problem;
use attrium_model::terms::Terms;
use attrium_runtime::Similarity;
use attrium_transport::{Client, Token};
use axum::Router;

use crate::plugins::paths::load_similarity;
use crate::project::Project;

/// What an aggregator is made from, besides its provider.
struct Aggregation {
    ontology: Ontology,
    plugin: Similarity,
    strength: u32,
}

fn aggregation(project: &Project) -> Result<Option<Aggregation>, Problem> {
    let Some(settings) =
        project.config.federation.as_ref().and_then(|federation| federation.aggregator.as_ref())
    else {
        return Ok(None);
    };
    let ontology = settings.ontology.as_ref().map(|file| project.folder.join(file));
    let plugin = settings.similarity.as_ref().map_or("names", |name| &name.0);
    Ok(Some(Aggregation {
        ontology: Ontology::load(ontology.as_deref())?,
        plugin: load_similarity(&project.runtime, &project.plugin_paths, plugin)?,
        strength: settings.strength.map_or(Aggregator::STRENGTH, Into::into),
    }))
}

/// Reads the federation's files, and refuses to share always what needs consent.
pub fn check(project: &Project, layout: &Layout) -> Result<(), Problem> {
    let Some(provider) = &project.config.provider else { return Ok(()) };
    Provider::check(provider, &project.folder)?;
    aggregation(project)?;
    for condition in provider.share.iter().filter_map(|name| provider.terms.conditions.get(name)) {
        let name = &condition.test.attribute;
        if layout.handling_of(&provider.terms.member_type, name).consent.is_some() {
            return Err(project.config_problem(format_args!(
                "`{name}` needs consent, so `federation.share` cannot always share it"
            )));
        }
    }
    Ok(())
}

pub fn terms(project: &Project) -> Option<Arc<Terms>> {
    project.config.provider.as_ref().map(|provider| provider.terms.clone())
}

/// Starts the provider, and returns its routes.
pub fn routes(project: &Project, authority: &Authority, admin: Token) -> Result<Router, Problem> {
    let Some((settings, written)) = project.config.provider.clone().zip(project.config.federation.as_ref())
    else {
        return Ok(Router::new());
    };
    let key_file = written
        .key_file
        .as_ref()
        .map_or(project.state.create()?.join("federation-key.json"), |file| project.folder.join(file));
    let client = Client::for_documents(project.trust(written.ca.as_ref())?);
    let provider = Provider::start(settings, &project.folder, key_file, client, authority.clone())?;
    let mut routes = provider.routes(admin.clone());
    if let Some(Aggregation { ontology, plugin, strength }) = aggregation(project)? {
        routes = routes.merge(Aggregator { provider, ontology, plugin, strength }.routes(admin));
    }
    Ok(routes)
}
