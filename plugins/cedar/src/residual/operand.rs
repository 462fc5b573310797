//! The values that a condition works on while one entity is not yet known.

use std::collections::BTreeMap;

use attrium_sdk::policy::{AllowedParents, Constant, Entity, Filter, Kind, Path};
use cedar_policy_core::ast::{EntityType, Literal, Value, ValueKind};
use cedar_policy_core::validator::types::{EntityKind, Type};
use cedar_policy_core::validator::{ValidatorEntityTypeKind, ValidatorSchema};

use crate::reads::TAGS;
use crate::{names, time};

pub enum Operand<'a> {
    Known(Value),
    Open(Place<'a>),
    /// A set that is written in the rule, and has an open item.
    Set(Vec<Operand<'a>>),
    /// Evaluating it fails, whatever the entity is.
    Failed,
    /// No filter can say what it is.
    Inexpressible,
}

/// A value that is reached from the open entity.
#[derive(Clone)]
pub struct Place<'a> {
    pub path: Path,
    /// What the schema says it is, or that the rule reads it as a time.
    pub kind: Option<Kind>,
    declared: Declared<'a>,
    /// What the schema asks of it beyond its kind, and of the values on the way to it.
    fits: Filter,
}

#[derive(Clone, Copy)]
enum Declared<'a> {
    Nothing,
    Entity(&'a EntityType),
    Other(&'a Type),
}

impl<'a> Place<'a> {
    /// The open entity itself.
    pub fn of_entity(entity_type: &'a EntityType) -> Self {
        Self {
            path: Vec::new(),
            kind: Some(Kind::Entity),
            declared: Declared::Entity(entity_type),
            fits: true.into(),
        }
    }

    fn at(path: Path, declared: Option<&'a Type>, schema: Option<&'a ValidatorSchema>) -> Self {
        let kind = declared.and_then(kind_of);
        let fits = declared.map_or(true.into(), |declared| fits(&path, declared, schema));
        let declared =
            declared.and_then(entity_type_of).map(Declared::Entity).or(declared.map(Declared::Other));
        Self { path, kind, declared: declared.unwrap_or(Declared::Nothing), fits }
    }

    /// The place that some names lead to from here.
    fn below(
        &self,
        names: &[String],
        declared: Option<&'a Type>,
        schema: Option<&'a ValidatorSchema>,
    ) -> Self {
        let inner = Self::at([&self.path[..], names].concat(), declared, schema);
        let fits = match self.declared {
            // A record's own filter covers its members.
            Declared::Other(_) => self.fits.clone(),
            _ => Filter::all([self.fits.clone(), inner.fits]),
        };
        Self { fits, ..inner }
    }

    /// Its attribute or member. It is `None` for an `id` that the schema says is not the entity's own.
    pub fn member(&self, name: &str, schema: Option<&'a ValidatorSchema>) -> Option<Self> {
        let declared = match self.declared {
            Declared::Entity(entity_type) => {
                schema.and_then(|schema| schema.get_entity_type(entity_type)?.attr(name))
            }
            Declared::Other(Type::Record { attrs, .. }) => attrs.get_attr(name),
            _ => None,
        };
        let is_other_id = declared.is_some_and(|id| !id.is_required || *id.attr_type != Type::String);
        if name == "id" && is_other_id && self.kind == Some(Kind::Entity) {
            return None;
        }
        Some(self.below(&[name.into()], declared.map(|declared| &*declared.attr_type), schema))
    }

    pub fn tag(&self, name: &str, schema: Option<&'a ValidatorSchema>) -> Self {
        let declared = match self.declared {
            Declared::Entity(entity_type) => {
                schema.and_then(|schema| schema.get_entity_type(entity_type)?.tag_type())
            }
            _ => None,
        };
        self.below(&[TAGS.into(), name.into()], declared, schema)
    }

    /// The same place, read by `datetime`.
    pub fn as_time(&self) -> Self {
        Self { kind: Some(Kind::Time), declared: Declared::Nothing, ..self.clone() }
    }

    pub fn exists(&self) -> Filter {
        if self.path.is_empty() || self.path == ["id"] {
            true.into()
        } else {
            Filter::Has { path: self.path.clone() }
        }
    }

    /// Where reading it does not fail. With a schema, a value of another type fails.
    pub fn is_readable(&self) -> Filter {
        let has_kind = match (self.declared, self.kind) {
            _ if self.path.is_empty() => true.into(),
            (Declared::Entity(entity_type), _) => {
                Filter::OfType { path: self.path.clone(), r#type: names::type_name(entity_type) }
            }
            (_, Some(kind)) => Filter::Is { path: self.path.clone(), kind },
            (_, None) => self.exists(),
        };
        Filter::all([has_kind, self.fits.clone()])
    }

    /// Where it can be read, and is of a kind.
    pub fn is(&self, kind: Kind) -> Filter {
        match self.kind {
            None => self.fits_as(kind),
            Some(own) if own == kind || (own, kind) == (Kind::Entity, Kind::Object) => self.is_readable(),
            Some(_) => false.into(),
        }
    }

    /// Where it is a list that `in` can search. Any other item would fail that.
    pub fn is_list_of_entities(&self) -> Filter {
        match self.kind {
            None | Some(Kind::List) => self.fits_as(Kind::Entities),
            Some(_) => false.into(),
        }
    }

    /// Where the groups that it is in can be read. With a schema, a parent that does not fit it fails that.
    pub fn has_readable_groups(&self, schema: Option<&ValidatorSchema>) -> Filter {
        let (Declared::Entity(own_type), Some(schema)) = (self.declared, schema) else { return true.into() };
        let members = group_types(own_type, schema).chain([own_type]);
        let allowed = members.map(|member| (names::type_name(member), allowed_parents(member, schema)));
        !Filter::Misplaced { path: self.path.clone(), allowed: BTreeMap::from_iter(allowed) }
    }

    fn fits_as(&self, kind: Kind) -> Filter {
        Filter::all([Filter::Is { path: self.path.clone(), kind }, self.fits.clone()])
    }
}

/// What a type asks of a value beyond its kind. An enumeration lists its ids, and a record is read whole.
fn fits(path: &Path, declared: &Type, schema: Option<&ValidatorSchema>) -> Filter {
    let listed = |declared| {
        let entities = listed_entities(entity_type_of(declared)?, schema)?;
        Some(entities.into_iter().map(Into::into).collect())
    };
    let test = match declared {
        Type::Set { element_type } => {
            let values = element_type.as_deref().and_then(listed);
            values.map(|values| Filter::ContainsOnly { path: path.clone(), values })
        }
        Type::Record { attrs, .. } => Some(Filter::all(attrs.iter().map(|(name, declaration)| {
            let path = [&path[..], &[name.to_string()]].concat();
            let member = Place::at(path, Some(&declaration.attr_type), schema);
            let may_lack = if declaration.is_required { false.into() } else { !member.exists() };
            Filter::any([may_lack, member.is_readable()])
        }))),
        _ => listed(declared).map(|values| Filter::Equals { path: path.clone(), values }),
    };
    test.unwrap_or(true.into())
}

/// All the entities of a type, if it is an enumeration.
pub fn listed_entities(entity_type: &EntityType, schema: Option<&ValidatorSchema>) -> Option<Vec<Entity>> {
    let ValidatorEntityTypeKind::Enum(ids) = &schema?.get_entity_type(entity_type)?.kind else { return None };
    let type_name = names::type_name(entity_type);
    Some(ids.iter().map(|id| Entity::new(&type_name, AsRef::<str>::as_ref(id))).collect())
}

/// The types that an entity of a type may be in, at any depth.
fn group_types<'a>(
    member: &'a EntityType,
    schema: &'a ValidatorSchema,
) -> impl Iterator<Item = &'a EntityType> {
    schema.entity_types().filter(|group| group.has_descendant_entity_type(member)).map(|group| group.name())
}

fn allowed_parents(member: &EntityType, schema: &ValidatorSchema) -> AllowedParents {
    let ids = |group| Some(listed_entities(group, Some(schema))?.into_iter().map(|one| one.id).collect());
    group_types(member, schema).map(|group| (names::type_name(group), ids(group))).collect()
}

fn entity_type_of(declared: &Type) -> Option<&EntityType> {
    match declared {
        Type::Entity(EntityKind::Entity(types)) => types.get_single_entity(),
        _ => None,
    }
}

fn kind_of(declared: &Type) -> Option<Kind> {
    match declared {
        Type::Bool(_) => Some(Kind::Boolean),
        Type::Long => Some(Kind::Integer),
        Type::String => Some(Kind::Text),
        Type::Set { .. } => Some(Kind::List),
        Type::Entity(_) => Some(Kind::Entity),
        Type::Record { .. } => Some(Kind::Object),
        Type::ExtensionType { name } if name.basename_as_ref().as_ref() == "datetime" => Some(Kind::Time),
        _ => None,
    }
}

/// A value as a filter has it. Sets, records, addresses and decimals have no such form.
pub fn constant(value: &Value) -> Option<Constant> {
    match value.value_kind() {
        ValueKind::Lit(Literal::Bool(truth)) => Some(Constant::Boolean(*truth)),
        ValueKind::Lit(Literal::Long(number)) => Some(Constant::Integer(*number)),
        ValueKind::Lit(Literal::String(text)) => Some(Constant::Text(text.to_string())),
        ValueKind::Lit(Literal::EntityUID(uid)) => Some(names::entity(uid).into()),
        _ => time::millis_of(value).map(|time| Constant::Time { time }),
    }
}
