//! Which entity a resource is, and which attributes it gives that entity.

use std::collections::BTreeMap;

use attrium_model::{EntityKey, Invalid, PARENTS, check_name};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::filter::Target;
use super::schema::{ENTERPRISE, Kind};

/// `[scim.users]` or `[scim.groups]`, as written.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct MappingSettings {
    #[serde(rename = "type")]
    type_name: Option<String>,
    /// The path of the attribute that is the entity's id.
    id: Option<String>,
    lowercase: bool,
    /// More attributes, or others under a name that SCIM has, each with its path.
    attributes: BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct Mapping {
    pub type_name: String,
    id: (String, Target),
    lowercase: bool,
    attributes: Vec<(String, Target)>,
}

/// For users, and for groups.
#[derive(Clone)]
pub struct Mappings(Mapping, Mapping);

impl Mappings {
    pub fn new(users: &MappingSettings, groups: &MappingSettings) -> Result<Self, String> {
        let both = Self(Mapping::new(Kind::User, users)?, Mapping::new(Kind::Group, groups)?);
        if both.0.type_name == both.1.type_name {
            Err("users and groups need types of their own".into())
        } else {
            Ok(both)
        }
    }

    pub fn user_type(&self) -> &str {
        &self.0.type_name
    }

    pub(super) fn of(&self, kind: Kind) -> &Mapping {
        kind.pick(&self.0, &self.1)
    }
}

impl Mapping {
    fn new(kind: Kind, settings: &MappingSettings) -> Result<Self, String> {
        let target = |path: &str| match Target::parse(kind, path).map_err(|refusal| refusal.into_message())? {
            target if path == "id" || (target.is_kept() && !path.to_lowercase().starts_with("members")) => {
                Ok(target)
            }
            _ => Err(format!(
                "`{path}` cannot be mapped; membership is in `{PARENTS}`, and no password is kept"
            )),
        };
        let attribute = |(name, path): (&String, &String)| {
            check_name(name, "an attribute's name").map_err(|cause| cause.0)?;
            if name == PARENTS {
                Err(format!("`{PARENTS}` is made from the groups"))
            } else {
                Ok((name.clone(), target(path)?))
            }
        };
        let (type_name, id) = (
            settings.type_name.as_deref().unwrap_or(kind.pick("user", "group")),
            settings.id.as_deref().unwrap_or(kind.naming()),
        );
        check_name(type_name, "`type`").map_err(|cause| cause.0)?;
        Ok(Self {
            type_name: type_name.into(),
            id: (id.into(), target(id)?),
            lowercase: settings.lowercase,
            attributes: settings.attributes.iter().map(attribute).collect::<Result<_, _>>()?,
        })
    }

    /// The entity of a resource, and the attributes that it gives. The enterprise extension's stand beside the others.
    pub(super) fn apply(
        &self,
        kind: Kind,
        id: &str,
        attributes: &Map<String, Value>,
    ) -> Result<(EntityKey, Map<String, Value>), Invalid> {
        let resource = Value::from_iter(attributes.clone().into_iter().chain([("id".into(), id.into())]));
        let Some(Value::String(name)) = self.id.1.get(&resource) else {
            return Err(Invalid(format!("`{}` is required, as one text: it names the entity", self.id.0)));
        };
        let key = EntityKey::checked(
            &self.type_name,
            &if self.lowercase { name.to_lowercase() } else { name },
            "",
        )?;

        let enterprise = attributes.get(ENTERPRISE).and_then(Value::as_object).into_iter().flatten();
        let own = attributes.iter().filter(|(name, _)| !name.contains(':')).chain(enterprise);
        let mut given: Map<_, _> =
            kind.pick(Some(("active".into(), true.into())), None).into_iter().collect();
        given.extend(own.map(|(name, value)| (name.clone(), value.clone())));
        given.extend(
            self.attributes
                .iter()
                .map(|(name, target)| (name.clone(), target.get(&resource).unwrap_or_default())),
        );
        Ok((key, given))
    }
}
