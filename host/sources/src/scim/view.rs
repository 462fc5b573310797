//! Resources as clients are shown them: one, or a page of those that match.

use attrium_model::EntityKey;
use attrium_store::Transaction;
use serde_json::{Map, Value, json};

use super::error::Refusal;
use super::filter::{Filter, Target, member, text_of};
use super::records::{Heading, Record, Reference};
use super::schema::{Kind, MAX_RESULTS};

/// A page ends early once it is this large.
const MAX_PAGE_BYTES: usize = 16 << 20;

/// How a client wants resources shown: the parameters of its query, or the members of its search's body.
pub struct View {
    /// The URL that all paths follow.
    pub base: String,
    pub parameters: Map<String, Value>,
}

pub fn list_response(resources: Vec<Value>, start: usize, total: usize) -> Value {
    let schema = "urn:ietf:params:scim:api:messages:2.0:ListResponse";
    json!({"schemas": [schema], "totalResults": total, "startIndex": start, "itemsPerPage": resources.len(), "Resources": resources})
}

impl View {
    /// The paths that a parameter lists, or `None` if it is not given. Unknown ones name nothing.
    fn paths(&self, kind: Kind, parameter: &str) -> Option<Vec<Vec<String>>> {
        let listed = match member(&self.parameters, parameter)? {
            Value::Array(items) => items.iter().map(text_of).collect::<Vec<_>>().join(","),
            Value::Null => return None,
            one => text_of(one),
        };
        let path = |text| {
            Target::parse(kind, text)
                .ok()
                .map(|target| target.steps.into_iter().chain(target.part).map(|step| step.name).collect())
        };
        (!listed.is_empty()).then(|| listed.split(',').take(100).filter_map(path).collect())
    }

    fn number(&self, parameter: &str, default: i64) -> Result<usize, Refusal> {
        let number = member(&self.parameters, parameter)
            .filter(|value| !value.is_null())
            .map_or(Ok(default), |value| text_of(value).parse());
        Ok(number
            .map_err(|_| Refusal::bad("invalidValue", format_args!("`{parameter}` must be an integer")))?
            .try_into()
            .unwrap_or(0))
    }

    pub fn location(&self, Reference { kind, id }: &Reference) -> String {
        format!("{}/{}/{id}", self.base, kind.endpoint())
    }

    pub async fn show(
        &self,
        transaction: &mut Transaction,
        own: &Reference,
        record: Record,
    ) -> Result<Value, Refusal> {
        let wanted = self.paths(own.kind, "attributes");
        let unwanted = self.paths(own.kind, "excludedAttributes").unwrap_or_default();
        let related = own.kind.membership_attribute();
        let with_related = wanted
            .as_ref()
            .is_none_or(|paths| paths.iter().any(|path| path.first().is_some_and(|first| first == related)))
            && !unwanted.iter().any(|path| path == &[related]);
        let mut resource = self.whole(transaction, own, record, with_related).await?;
        if let Some(wanted) = &wanted {
            select(&mut resource, &Vec::from_iter(wanted.iter().map(Vec::as_slice)), Selection::Keep);
        }
        select(&mut resource, &Vec::from_iter(unwanted.iter().map(Vec::as_slice)), Selection::Remove);
        if let Some(members) = resource.as_object_mut() {
            let schemas = [own.kind.urn()]
                .into_iter()
                .chain(members.keys().map(String::as_str).filter(|name| name.contains(':')))
                .collect();
            members.extend([("schemas".into(), schemas), ("id".into(), own.id.as_str().into())]);
        }
        Ok(resource)
    }

    async fn whole(
        &self,
        transaction: &mut Transaction,
        own: &Reference,
        record: Record,
        with_related: bool,
    ) -> Result<Value, Refusal> {
        let Record { mut attributes, created, modified, version, .. } = record;
        let meta = json!({"resourceType": own.kind.name(), "created": created, "lastModified": modified, "version": version, "location": self.location(own)});
        attributes.extend([("id".into(), own.id.as_str().into()), ("meta".into(), meta)]);
        let mut related = Vec::new();
        if with_related {
            for other in own
                .kind
                .pick(Heading::GroupsOf(&own.id), Heading::MembersOf(&own.id))
                .list(transaction)
                .await?
            {
                let link = self.location(&other);
                related.push(match own.kind {
                    Kind::Group => json!({"value": other.id, "$ref": link, "type": other.kind.name()}),
                    Kind::User => {
                        let name =
                            other.get(transaction).await?.attributes.remove(other.kind.name_attribute());
                        json!({"value": other.id, "$ref": link, "type": "direct", "display": name})
                    }
                });
            }
            // Okta expects a group to list its members though it has none.
            if own.kind == Kind::Group || !related.is_empty() {
                attributes.insert(own.kind.membership_attribute().into(), related.into());
            }
        }
        Ok(attributes.into())
    }

    /// A page of resources, in the order in which they were made.
    pub async fn list(&self, transaction: &mut Transaction, kinds: &[Kind]) -> Result<Value, Refusal> {
        let start = self.number("startIndex", 1)?.max(1);
        let count = self.number("count", 100)?.min(MAX_RESULTS);
        let text = member(&self.parameters, "filter")
            .filter(|filter| !filter.is_null() && *filter != "")
            .map(text_of);
        let mut filters: Vec<_> = kinds
            .iter()
            .map(|kind| (*kind, text.as_ref().map(|text| Filter::parse(*kind, text)).transpose()))
            .collect();
        // In a search of both kinds, a filter need only suit one.
        if filters.iter().any(|(_, filter)| filter.is_ok()) {
            filters.retain(|(_, filter)| filter.is_ok());
        }

        let mut chosen = Vec::new();
        let mut total = 0;
        for (kind, filter) in filters {
            let skip = (start - 1).saturating_sub(total);
            let room = count - chosen.len();
            let (ids, matching) = match filter? {
                Some(filter) => {
                    let all = self.matching(transaction, kind, &filter).await?;
                    (all.iter().skip(skip).take(room).cloned().collect(), all.len())
                }
                None => transaction.some_ids(kind.record_type(), skip, room).await?,
            };
            chosen.extend(ids.into_iter().map(|id| Reference::new(kind, id)));
            total += matching;
        }
        let mut page = Vec::new();
        let mut bytes = 0;
        for own in chosen {
            let record = own.get(transaction).await?;
            let resource = self.show(transaction, &own, record).await?;
            bytes += resource.to_string().len();
            page.push(resource);
            if bytes > MAX_PAGE_BYTES {
                break;
            }
        }
        Ok(list_response(page, start, total))
    }

    /// The ids that match. A filter on an id or a name is looked up, and any other reads every resource.
    async fn matching(
        &self,
        transaction: &mut Transaction,
        kind: Kind,
        filter: &Filter,
    ) -> Result<Vec<String>, Refusal> {
        let mut ids = Vec::new();
        let indexed = filter
            .equalities()
            .into_iter()
            .find(|(name, _)| ["id", "externalId", kind.name_attribute()].contains(name));
        let mut after = EntityKey::new(kind.record_type(), "");
        let is_indexed = indexed.is_some();
        loop {
            let mut candidates = Vec::new();
            if let Some((name, value)) = indexed.map(|(name, value)| (name, text_of(value))) {
                let listed = if name == "id" {
                    vec![Reference::new(kind, value)]
                } else {
                    Heading::Value(kind, name, &value).list(transaction).await?
                };
                for own in listed {
                    candidates.extend(own.find(transaction).await?.map(|record| (own, record)));
                }
            } else {
                for entity in transaction
                    .after(&after)
                    .await?
                    .iter()
                    .filter(|entity| entity.key.type_name() == kind.record_type())
                {
                    candidates.push((Reference::new(kind, entity.key.id()), Record::of(entity)?));
                    after = entity.key.clone();
                }
            }
            let is_last = is_indexed || candidates.is_empty();
            for (own, record) in candidates {
                let resource = self
                    .whole(transaction, &own, record, filter.mentions(kind.membership_attribute()))
                    .await?;
                if filter.matches(&resource) {
                    ids.push(own.id);
                }
            }
            if is_last {
                return Ok(ids);
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Selection {
    Keep,
    Remove,
}

/// Keeps only what `paths` name, or removes that.
fn select(value: &mut Value, paths: &[&[String]], selection: Selection) {
    match value {
        Value::Array(items) => {
            for item in items {
                select(item, paths, selection);
            }
        }
        Value::Object(members) => members.retain(|name, member| {
            let within: Vec<_> = paths
                .iter()
                .filter_map(|path| path.split_first())
                .filter(|(first, _)| first.eq_ignore_ascii_case(name))
                .map(|(_, rest)| rest)
                .collect();
            if within.is_empty() {
                return selection == Selection::Remove;
            }
            if within.iter().any(|rest| rest.is_empty()) {
                return selection == Selection::Keep;
            }
            select(member, &within, selection);
            *member != json!({})
        }),
        _ => {}
    }
}
