//! Finds what would never match: names that the rules and the data spell differently, values of another kind than
//! the rules use, data that does not fit the schema, claims that the data overrules, and reads in a `forbid` with no guard.

use std::collections::BTreeSet;

use attrium_decision::Policies;
use attrium_model::json::quoted;
use attrium_model::survey::{Finding, Mention, ValueKind};
use attrium_model::{EntityKey, Location, Problem, differ_only_in_style, is_slip_for};

use super::inventory::{ByTypeAndName, Examples, Inventory};
use crate::assembly::authority::mappings;
use crate::project::Project;

/// How many mismatches are reported.
const MAX_REPORTED: usize = 50;

/// What is wrong with a mention, and the next step.
type Mismatch = (String, String);

struct Comparison<'a> {
    data: &'a Inventory,
    /// What the rules name.
    named_entities: BTreeSet<(&'a str, &'a str)>,
    named_types: BTreeSet<&'a str>,
    named_attributes: BTreeSet<&'a str>,
}

/// The warnings for a project whose policies load and whose data can be read. This blocks.
pub fn find(project: &Project, policies: &Policies) -> Result<Vec<Problem>, Problem> {
    let files = project.cedar_files()?;
    let schema = files.schema()?;
    let findings = files.survey()?;
    if schema.is_none() && findings.is_empty() && policies.entity_types().next().is_none() {
        return Ok(Vec::new());
    }
    let mut data = Inventory::default();
    for finding in &findings {
        if let Mention::Entity { r#type, id } = &finding.mention {
            data.watch_for(r#type, id);
        }
    }
    project.seed_and_test_files()?.read_each(|path, entry| {
        data.add(
            entry,
            || Location { path: path.into(), line: Some(entry.line), column: None },
            schema.as_ref(),
        );
    })?;
    let mut found = data.take_misfits();
    found.extend(overruled_claims(project, &data));

    for (type_name, name) in mappings(project)?.listed_attributes() {
        if project.config.source_tables().any(|table| table.gives(type_name, name)) {
            let cause = format_args!(
                "a source gives {} of the type {}, so SCIM's is ignored",
                quoted(name),
                quoted(type_name)
            );
            found.push(project.config_problem(cause).help("give one of them another name, or remove one"));
        }
        data.types.insert(type_name.into());
        data.attributes.entry(type_name.into()).or_default().entry(name.into()).or_default();
    }
    for table in project.config.source_tables() {
        let Some(type_name) = table.type_name() else { continue };
        for name in table.names() {
            let misfit = schema
                .as_ref()
                .and_then(|schema| schema.check_attribute(&EntityKey::new(type_name, ""), name, None).err());
            found.extend(
                misfit.map(|cause| project.config_problem(format_args!("for a source's table, {cause}"))),
            );
            data.attributes.entry(type_name.into()).or_default().entry(name.into()).or_default();
        }
    }
    for (setting, type_name) in types_in_settings(project) {
        match schema.as_ref().map(|schema| schema.check_type(type_name)) {
            Some(Err(cause)) => found.push(project.config_problem(format_args!("for {setting}, {cause}"))),
            _ => data.types.extend([type_name.into()]),
        }
    }
    found.extend(unsupplied_documents(project, policies, &data));
    let comparison = Comparison::new(&data, &findings);
    let mut reported = BTreeSet::new();
    for finding in &findings {
        // With a schema, the rules have been validated against it, and the data compared with it above.
        let is_left_to_check = schema.is_none() || matches!(finding.mention, Mention::Entity { .. });
        if let Some((cause, help)) = is_left_to_check.then(|| comparison.mismatch(&finding.mention)).flatten()
            && found.len() < MAX_REPORTED
            && reported.insert(cause.clone())
        {
            found.push(files.problem_at(finding, cause).help(help));
        }
    }
    Ok(found.into_iter().take(MAX_REPORTED).map(Problem::warning).collect())
}

/// The warnings for the parts of Rego's `data` that nothing supplies. A rule that negates one always holds.
fn unsupplied_documents(project: &Project, policies: &Policies, data: &Inventory) -> Vec<Problem> {
    let has_origin =
        |name: &str| project.config.origins.iter().any(|origin| origin.get_ref().type_name == name);
    let warn = |name| {
        let cause = format_args!(
            "rules read {} in `data`, which is no package, data file or type in data/",
            quoted(name)
        );
        let help = "a data file's folder is its place in `data`, counted from the nearest `.manifest` or else from policies/";
        Problem::in_file(&project.folder.join("policies"), cause).help(help)
    };
    policies
        .entity_types()
        .filter(|name| !data.types.contains(*name) && !has_origin(name))
        .map(warn)
        .collect()
}

/// The warnings for claims that will be ignored, because the data stores an attribute of the same name.
fn overruled_claims(project: &Project, data: &Inventory) -> Vec<Problem> {
    let mut found = Vec::new();
    for issuer in project.config.issuers.iter().map(|issuer| issuer.get_ref()) {
        let Some(stored) = data.attributes.get(&issuer.subject_type) else { continue };
        for (name, claim) in issuer.attributes().into_iter().filter(|(name, _)| stored.contains_key(*name)) {
            let cause =
                format_args!("the data stores {}, so the claim {} is ignored", quoted(name), quoted(claim));
            found.push(project.config_problem(cause).help("give one of them another name, or remove one"));
        }
    }
    found
}

/// The types that the proxy and the gateways ask about, and those that sources give, each with its setting.
fn types_in_settings(project: &Project) -> BTreeSet<(&'static str, &str)> {
    let config = &project.config;
    let subjects =
        config.issuers.iter().map(|issuer| ("an issuer's `subject_type`", &*issuer.get_ref().subject_type));
    let resources = config.route_table.resource_types().map(|name| ("a route's `resource`", name));
    let sourced = config.source_tables().flat_map(|table| table.referred_types().chain(table.type_name()));
    subjects.chain(resources).chain(sourced.map(|name| ("a source's `type`", name))).collect()
}

impl<'a> Comparison<'a> {
    fn new(data: &'a Inventory, findings: &'a [Finding]) -> Self {
        let mut comparison = Self {
            data,
            named_entities: BTreeSet::new(),
            named_types: BTreeSet::new(),
            named_attributes: BTreeSet::new(),
        };
        for finding in findings {
            match &finding.mention {
                Mention::Type { name } => {
                    comparison.named_types.insert(name);
                }
                Mention::Entity { r#type, id } => {
                    comparison.named_types.insert(r#type);
                    comparison.named_entities.insert((r#type, id));
                }
                Mention::Read { name, .. } => {
                    comparison.named_attributes.insert(name);
                }
                Mention::Item { .. } | Mention::Unguarded { .. } => {}
            }
        }
        comparison
    }

    fn mismatch(&self, mention: &Mention) -> Option<Mismatch> {
        match mention {
            Mention::Type { name } => self.of_type(name),
            Mention::Entity { r#type, id } => {
                self.of_type(r#type).or_else(|| self.of_id(r#type, id)).or_else(|| self.of_action(r#type, id))
            }
            Mention::Read { r#type, name, used_as } => {
                let owner = r#type.as_deref();
                self.of_attribute(owner, name)
                    .or_else(|| of_kind(&self.data.attributes, owner, name, (*used_as)?, ""))
            }
            Mention::Item { r#type, name, used_as } => {
                of_kind(&self.data.items, r#type.as_deref(), name, *used_as, "an item of ")
            }
            Mention::Unguarded { read } => Some((
                format!(
                    "this `forbid` reads `{read}` with no guard, so it fails and denies wherever that is absent"
                ),
                "test for it first, with `has` or `hasTag`".into(),
            )),
        }
    }

    fn of_type(&self, name: &str) -> Option<Mismatch> {
        let spellings = self.data.types.iter().map(String::as_str);
        let other = other_spelling(name, spellings, &self.named_types)?;
        Some(spelt_otherwise(format!("the type {}", quoted(name)), quoted(other)))
    }

    fn of_id(&self, type_name: &str, id: &str) -> Option<Mismatch> {
        let similar = self.data.ids_like(type_name, id)?;
        let is_near =
            |other: &&String| *other != id && (!similar.contains(id) || differ_only_in_style(id, other));
        let other = similar.iter().find(is_near)?;
        Some(spelt_otherwise(
            EntityKey::new(type_name, id).to_string(),
            EntityKey::new(type_name, other).to_string(),
        ))
    }

    fn of_attribute(&self, owner: Option<&str>, name: &str) -> Option<Mismatch> {
        let owners = self.data.attributes.iter().filter(|(kind, _)| owner.is_none_or(|owner| owner == *kind));
        let members = self.data.members.iter().filter(|_| owner.is_none());
        let spellings = owners.flat_map(|(_, names)| names.keys()).chain(members).map(String::as_str);
        let other = other_spelling(name, spellings, &self.named_attributes).filter(|_| name != "id")?;
        Some(spelt_otherwise(format!("the attribute {}", quoted(name)), quoted(other)))
    }

    /// An action that another rule names in another case, or with a namespace where this has none.
    fn of_action(&self, type_name: &str, id: &str) -> Option<Mismatch> {
        if !type_name.ends_with("Action") {
            return None;
        }
        let is_twin = |(other_type, other_id): &&(&str, &str)| {
            let has_other_case =
                *other_type == type_name && *other_id > id && other_id.eq_ignore_ascii_case(id);
            has_other_case || (type_name == "Action" && other_type.ends_with("::Action") && *other_id == id)
        };
        let (other_type, other_id) = self.named_entities.iter().find(is_twin)?;
        let own = EntityKey::new(type_name, id);
        let cause = format!("the rules name both {own} and {}", EntityKey::new(other_type, other_id));
        Some((cause, "a rule for the one does not apply to the other".into()))
    }
}

/// A value of another kind than a rule uses. `part` says which part of the attribute `values` describes.
fn of_kind(
    values: &ByTypeAndName,
    owner: Option<&str>,
    name: &str,
    used_as: ValueKind,
    part: &str,
) -> Option<Mismatch> {
    let owners = values.iter().filter(|(kind, _)| owner.is_none_or(|owner| owner == *kind));
    let by_type = Vec::from_iter(owners.filter_map(|(_, names)| names.get(name)));
    let fits = |examples: &&Examples| examples.keys().any(|kind| used_as.takes(*kind));
    // A rule that leaves the type open may mean only the types whose values fit, if there are any.
    let is_meant = |examples: &&Examples| fits(examples) || !by_type.iter().any(fits);
    let (kind, key) =
        by_type.iter().copied().filter(is_meant).flatten().find(|(kind, _)| !used_as.takes(**kind))?;
    let cause = format!(
        "this uses {part}{} as {}, and {key} has {} there",
        quoted(name),
        used_as.words(),
        kind.words()
    );
    Some((cause, "the two never match; correct the data, or the rule".into()))
}

/// The data's spelling of a name, where that is not the rules'. If the data has both, only one that differs in style
/// counts, since `owner` beside `owners` may well be meant. The same goes for one that another rule names.
fn other_spelling<'s>(
    name: &str,
    mut spellings: impl Iterator<Item = &'s str> + Clone,
    named: &BTreeSet<&str>,
) -> Option<&'s str> {
    let is_known = spellings.clone().any(|spelling| spelling == name);
    spellings.find(|spelling| match (is_known, named.contains(spelling)) {
        (true, true) => false,
        (false, false) => is_slip_for(name, spelling),
        _ => differ_only_in_style(name, spelling),
    })
}

fn spelt_otherwise(in_rules: String, in_data: String) -> Mismatch {
    let cause = format!("the rules name {in_rules}, and the data or the settings have {in_data}");
    (cause, "they do not match; spell it one way".into())
}
