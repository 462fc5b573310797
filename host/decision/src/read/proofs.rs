//! The attributes that federation defines, from what a user has proved. A value of the user's own comes first.

use std::collections::{BTreeMap, BTreeSet};

use attrium_model::reserved::{LINK, PROOFS};
use attrium_model::terms::{LINKED, PROVEN, Proof, Terms};
use attrium_model::{EntityKey, reserved};
use serde_json::{Value, json};

use super::lookup::{Lookup, Resolved};
use crate::decision::{AttributeSource, Need, Needs};
use crate::fault::Fault;

/// What a read of proofs finds out, besides the value that was asked for.
#[derive(Default)]
pub struct Findings {
    /// Whether any value behind it was used without a lease.
    pub stale: bool,
    /// What the subject could still prove.
    pub needs: Option<Needs>,
    /// The proofs that the value was worked out from, for an explanation and the log.
    pub basis: Option<Resolved>,
}

/// A user's proofs that have not expired.
struct Proofs {
    all: Vec<Proof>,
    version: Option<u64>,
}

/// Resolves an attribute that proofs have a say in.
pub fn resolve(
    lookup: &mut Lookup,
    key: &EntityKey,
    name: &str,
    findings: &mut Findings,
) -> Result<Option<Resolved>, Fault> {
    let Some(terms) = lookup.catalog().terms.clone().filter(|terms| terms.covers(key.type_name())) else {
        // An entity of this type has no proofs, and no caller may give it any. A policy for guests asks all the
        // same, if it leaves the principal's type open.
        return Ok(match name {
            PROOFS => Some(Resolved::new(None, None, AttributeSource::Unowned)),
            _ => lookup.stored(key, key, name),
        });
    };
    match name {
        PROVEN | PROOFS => proven(lookup, &terms, key, name, findings),
        LINKED => Ok(lookup
            .stored(&reserved::proofs_key(key), key, LINK)
            .map(|link| link.credited_to(AttributeSource::Proof))),
        _ => own_or_disclosed(lookup, &terms, key, name, findings),
    }
}

fn own_or_disclosed(
    lookup: &mut Lookup,
    terms: &Terms,
    key: &EntityKey,
    name: &str,
    findings: &mut Findings,
) -> Result<Option<Resolved>, Fault> {
    let own = lookup.resolve(key, name)?;
    if !matches!(own, Some(Resolved { value: None, .. })) {
        return Ok(own);
    }
    let Some(Proofs { all, version }) = read_proofs(lookup, terms, key, findings) else { return Ok(None) };
    let disclosed =
        all.into_iter().filter(|proof| proof.test.attribute == name).find_map(|proof| proof.value);
    Ok(Some(Resolved::new(disclosed.map(|value| value.to_string()), version, AttributeSource::Proof)))
}

/// Gives `None` if the proofs are pending.
fn read_proofs(
    lookup: &mut Lookup,
    terms: &Terms,
    key: &EntityKey,
    findings: &mut Findings,
) -> Option<Proofs> {
    let record = reserved::proofs_key(key);
    let mut proofs = Proofs { all: Vec::new(), version: None };
    for name in terms.conditions.keys() {
        let stored = lookup.stored(&record, key, name)?;
        findings.stale |= stored.source == AttributeSource::Stale;
        let proof = stored.value.and_then(|json| serde_json::from_str::<Proof>(&json).ok());
        // A credential's place in its status list identifies the user, and is nothing to a policy or the log.
        proofs.all.extend(proof.map(|proof| Proof { status: None, ..proof }));
        proofs.version = proofs.version.max(stored.version);
    }
    Some(proofs)
}

/// Resolves [`PROVEN`], which lists the conditions that hold, or [`PROOFS`], which lists the proved comparisons.
fn proven(
    lookup: &mut Lookup,
    terms: &Terms,
    key: &EntityKey,
    name: &str,
    findings: &mut Findings,
) -> Result<Option<Resolved>, Fault> {
    // Every read is made even if one is pending, so that one fetch brings them all.
    let proofs = read_proofs(lookup, terms, key, findings);
    let mut own_values = BTreeMap::new();
    let mut is_pending = false;
    for attribute in terms.conditions.values().map(|condition| condition.test.attribute.as_str()) {
        let Some(own) = lookup.resolve(key, attribute)? else {
            is_pending = true;
            continue;
        };
        findings.stale |= own.source == AttributeSource::Stale;
        if let Some(value) = own.value.and_then(|json| serde_json::from_str::<Value>(&json).ok()) {
            own_values.insert(attribute, value);
        }
    }
    let Some(Proofs { mut all, version }) = proofs.filter(|_| !is_pending) else { return Ok(None) };

    let holding = terms.holding(|attribute| own_values.get(attribute).cloned(), all.iter());
    if *key == lookup.request().subject.key {
        findings.needs = needs(terms, &lookup.request().action.name, &holding);
    }
    all.retain(|proof| proof.value.is_none());
    let comparisons = Resolved::new(Some(json!(all).to_string()), version, AttributeSource::Proof);
    if name == PROOFS {
        return Ok(Some(comparisons));
    }
    findings.basis = Some(comparisons);
    Ok(Some(Resolved::new(Some(json!(holding).to_string()), version, AttributeSource::Proof)))
}

/// What the service that an action belongs to needs, beyond the conditions that are `holding`.
fn needs(terms: &Terms, action: &String, holding: &BTreeSet<&str>) -> Option<Needs> {
    let (name, service) = terms.services.iter().find(|(_, service)| service.actions.contains(action))?;
    let unmet = terms.unmet(&service.needs, holding)?;
    let need =
        |name: &&str| Some(Need { name: (*name).into(), test: terms.conditions.get(*name)?.test.clone() });
    let needs = unmet.iter().map(|any| any.iter().filter_map(need).collect()).collect();
    Some(Needs { negotiate: format!("{}/federation/v1/services/{name}", terms.url), needs })
}
