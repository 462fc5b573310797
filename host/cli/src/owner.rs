//! All that an authority is made from, whether it serves a fleet or one sidecar.

use attrium_authority::{
    Address, Authority, Mappings, OriginSettings, Recorder, Scim, Settings, entity_routes,
};
use attrium_coherence::Layout;
use attrium_enforcement::CONSENT_PATH;
use attrium_federation::Provider;
use attrium_federation::linking::{Aggregator, Ontology};
use attrium_model::Problem;
use attrium_runtime::{Predictor, Similarity};
use attrium_store::Store;
use attrium_transport::{Client, Token};
use axum::Router;

use crate::config::Config;
use crate::keeper::{self, Keeper};
use crate::project::Project;
use crate::sets::Sets;
use crate::state::{self, ADMIN_TOKEN, SCIM_TOKEN_VARIABLE};

pub struct Owner {
    keeper: Keeper,
    predictor: Predictor,
    pub layout: Layout,
    origins: Vec<OriginSettings>,
}

/// How an authority reaches its sidecars.
pub struct Reach {
    pub has_own_sidecar: bool,
    /// Its own address, for the other replicas.
    pub url: Option<String>,
    /// Where its consent page is, if not at `sign_in.url`.
    pub site: Option<String>,
    pub max_subscriptions: usize,
    pub recorder: Option<Recorder>,
}

fn mappings(project: &Project) -> Result<Mappings, Problem> {
    let scim = &project.config.scim;
    Mappings::new(&scim.users, &scim.groups)
        .map_err(|cause| Problem::in_file(&Config::path(&project.folder), format_args!("in [scim], {cause}")))
}

/// What an aggregator is made from, if the project is one's.
fn aggregation(project: &Project) -> Result<Option<(Ontology, Similarity, u32)>, Problem> {
    let Some(settings) =
        project.config.federation.as_ref().and_then(|federation| federation.aggregator.as_ref())
    else {
        return Ok(None);
    };
    Ok(Some((
        Ontology::load(settings.ontology.as_ref().map(|file| project.folder.join(file)).as_deref())?,
        keeper::similarity(
            &project.runtime,
            &project.places,
            settings.similarity.as_ref().map_or("names", |name| &name.0),
        )?,
        settings.strength.map_or(Aggregator::STRENGTH, Into::into),
    )))
}

impl Owner {
    /// A server `needs_secrets`. A check may run where they are not set.
    pub fn load(project: &Project, needs_secrets: bool) -> Result<Self, Problem> {
        let (keeper, predictor) = Keeper::load(project)?;
        let mut origins = Vec::new();
        for origin in project.config.origins.iter().map(|origin| origin.get_ref()) {
            let token = origin.token_variable.as_deref().map(state::from_environment).transpose()?;
            if needs_secrets && token == Some(None) {
                let cause = format_args!(
                    "the variable in `token_variable` of the origin `{}` is not set",
                    origin.name
                );
                return Err(Problem::in_file(&Config::path(&project.folder), cause));
            }
            origins.push(
                origin.settings(Client::for_documents(project.trust(origin.ca.as_ref())?), token.flatten()),
            );
        }
        mappings(project)?;
        let layout = keeper.sets.layout(&keeper.similarity, project.config.sets.threshold.0, None)?;
        for origin in &origins {
            // Its answers go by their URL, which does not say whose consent they need.
            if let Address::Pointer { attribute, .. } = &origin.address
                && let Some(name) = origin
                    .attributes
                    .iter()
                    .find(|name| layout.find(&origin.type_name, name).1.consent.is_some())
            {
                let problem = Problem::in_file(
                    &Config::path(&project.folder),
                    format_args!("`{name}` comes through a pointer, so it cannot take `consent`"),
                );
                return Err(problem.help(format_args!("ask for consent to `{attribute}` instead")));
            }
        }
        if let Some(provider) = &project.config.provider {
            Provider::check(provider, &project.folder).and(aggregation(project))?;
            let shared = provider
                .share
                .iter()
                .filter_map(|name| provider.terms.conditions.get(name))
                .map(|condition| &condition.test.attribute);
            if let Some(name) = shared
                .into_iter()
                .find(|name| layout.find(&provider.terms.member_type, name).1.consent.is_some())
            {
                return Err(Problem::in_file(
                    &Config::path(&project.folder),
                    format_args!("`{name}` needs consent, so `federation.share` cannot always share it"),
                ));
            }
        }
        Ok(Self { keeper, predictor, layout, origins })
    }

    pub fn sets(&self) -> &Sets {
        &self.keeper.sets
    }

    /// The keeper is for a server to start.
    pub async fn start(
        self,
        project: &Project,
        store: Store,
        reach: Reach,
    ) -> Result<(Authority, Keeper), Problem> {
        let Reach { has_own_sidecar, url, site, max_subscriptions, recorder } = reach;
        let consent_url = project
            .config
            .sign_in
            .as_ref()
            .map(|sign_in| site.unwrap_or_else(|| sign_in.get_ref().url.to_string()) + CONSENT_PATH);
        let settings = Settings {
            layout: self.layout,
            observes: self.keeper.similarity.observes,
            origins: self.origins,
            scim_users: mappings(project)?.user_type().into(),
            deny_inactive: project.config.scim.deny_inactive,
            expects_scim: std::env::var_os(SCIM_TOKEN_VARIABLE).is_some(),
            predictor: self.predictor,
            lease: project.config.consistency.lease.0,
            has_own_sidecar,
            url,
            consent_url,
            max_subscriptions,
            recorder,
            log: project.log.clone(),
            terms: project.config.provider.as_ref().map(|provider| provider.terms.clone()),
        };
        Ok((Authority::start(store, settings).await.map_err(Problem::new)?, self.keeper))
    }
}

/// Every way in for attributes.
pub fn routes(project: &Project, authority: &Authority) -> Result<Router, Problem> {
    let admin = Token::new("admin token", &project.state.token(&ADMIN_TOKEN)?);
    let token = state::from_environment(SCIM_TOKEN_VARIABLE)?.map(|secret| Token::new("SCIM token", &secret));
    let scim = Scim {
        authority: authority.clone(),
        mappings: mappings(project)?,
        site: project.site(),
        admin: admin.clone(),
        token,
    };
    let mut routes = entity_routes(authority.clone(), admin.clone()).merge(scim.routes());
    if let Some((settings, written)) = project.config.provider.clone().zip(project.config.federation.as_ref())
    {
        let key_file = written
            .key_file
            .as_ref()
            .map_or(project.state.create()?.join("federation-key.json"), |file| project.folder.join(file));
        let client = Client::for_documents(project.trust(written.ca.as_ref())?);
        let provider = Provider::start(settings, &project.folder, key_file, client, authority.clone())?;
        routes = routes.merge(provider.routes(admin.clone()));
        if let Some((ontology, plugin, strength)) = aggregation(project)? {
            routes = routes.merge(Aggregator { provider, ontology, plugin, strength }.routes(admin));
        }
    }
    Ok(routes)
}
