//! Which world a component is for, by the names of its imports and exports.

use wasmtime::component::types::ComponentItem;

use crate::compile::Code;

/// The version of the WIT package.
pub const VERSION: &str = "1.1.0";
const ATTRIBUTES: &str = "attrium:plugin/attributes";
/// The interface that a plugin of any world may import.
const LOG: &str = "attrium:plugin/log";
/// The further interfaces that a policy may import.
const POLICY_IMPORTS: [&str; 7] = [
    ATTRIBUTES,
    "attrium:plugin/grants",
    "attrium:plugin/groups",
    "attrium:plugin/lists",
    "attrium:plugin/outputs",
    "attrium:plugin/entities",
    "attrium:plugin/inputs",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum World {
    Policy,
    Predictor,
    Similarity,
}

impl World {
    pub fn name(self) -> &'static str {
        match self {
            Self::Policy => "policy",
            Self::Predictor => "predictor",
            Self::Similarity => "similarity",
        }
    }

    fn exports(self) -> &'static [&'static str] {
        match self {
            Self::Policy => &["configure", "decide"],
            Self::Predictor => &["configure", "on-query", "on-write", "on-ack"],
            Self::Similarity => &["observes", "score"],
        }
    }
}

/// Why a component fits no world.
#[derive(Debug, thiserror::Error)]
pub enum WorldError {
    #[error("it exports nothing that WIT describes")]
    NoExports,
    #[error("it exports `{}`, which no world has", .0.join("`, `"))]
    UnknownExports(Vec<String>),
    #[error("it is nearest to a {}, but does not export `{export}`", world.name())]
    MissingExport { world: World, export: &'static str },
    #[error("its version of attrium:plugin is {0}, and this release takes {VERSION}")]
    OtherVersion(String),
    #[error("it imports `{import}`, which a {} is not given", world.name())]
    UnknownImport { world: World, import: String },
}

impl WorldError {
    /// What the plugin's author should do.
    pub fn help(&self) -> String {
        let rebuild =
            |world: World| format!("build it for the `{}` world of attrium:plugin@{VERSION}", world.name());
        match self {
            Self::NoExports => {
                "in Rust, call `attrium_sdk::export_policy!` or its like; elsewhere, build it for a world in wit/".into()
            }
            Self::UnknownExports(_) => {
                "build it for `policy`, `predictor` or `similarity`; `attrium plugin new` has their WIT".into()
            }
            Self::MissingExport { world, .. } => rebuild(*world),
            Self::OtherVersion(_) => rebuild(World::Policy),
            Self::UnknownImport { .. } => {
                "remove that import, or compose the plugin with a component that provides it".into()
            }
        }
    }
}

/// The names of a component's imports and exports.
pub struct Interface {
    pub imports: Vec<String>,
    pub exports: Vec<String>,
}

impl Code {
    /// Lists what the component imports and exports, leaving out types and interfaces that have only types.
    pub fn interface(&self) -> Interface {
        let all = self.component.component_type();
        let engine = self.component.engine();
        let counts = |item: &ComponentItem| match item {
            ComponentItem::ComponentInstance(interface) => {
                interface.exports(engine).any(|(_, item)| !matches!(item.ty, ComponentItem::Type(_)))
            }
            other => !matches!(other, ComponentItem::Type(_)),
        };
        let imports = all.imports(engine).filter(|(_, item)| counts(&item.ty));
        let exports = all.exports(engine).filter(|(_, item)| counts(&item.ty));
        Interface {
            imports: imports.map(|(name, _)| name.into()).collect(),
            exports: exports.map(|(name, _)| name.into()).collect(),
        }
    }

    /// The earliest version of the WIT package that has all of its imports and exports.
    pub fn wit_version(&self) -> &'static str {
        let Interface { imports, exports } = self.interface();
        let is_added = |name: &String| name.starts_with("attrium:plugin/") && !name.starts_with(ATTRIBUTES);
        if imports.iter().chain(&exports).any(is_added) { VERSION } else { "1.0.0" }
    }

    /// The world that the component is meant for. This looks only at names; loading it checks the types.
    pub fn world(&self) -> Result<World, WorldError> {
        let Interface { imports, exports } = self.interface();
        let has = |name: &&&str| exports.iter().any(|export| export == **name);
        let nearest = [World::Similarity, World::Predictor, World::Policy]
            .into_iter()
            .max_by_key(|world| world.exports().iter().filter(has).count());
        let Some(world) = nearest.filter(|world| world.exports().iter().any(|name| has(&name))) else {
            return Err(if exports.is_empty() {
                WorldError::NoExports
            } else {
                WorldError::UnknownExports(exports)
            });
        };
        if let Some(export) = world.exports().iter().find(|name| !has(name)) {
            return Err(WorldError::MissingExport { world, export });
        }
        let is_given = |name| name == LOG || (world == World::Policy && POLICY_IMPORTS.contains(&name));
        for import in &imports {
            match import.split_once('@').unwrap_or((import, "none")) {
                (name, version) if is_given(name) && version.starts_with("1.") => {}
                (name, version) if is_given(name) => {
                    return Err(WorldError::OtherVersion(version.into()));
                }
                (name, _) if name.starts_with("wasi:") => {}
                _ => return Err(WorldError::UnknownImport { world, import: import.clone() }),
            }
        }
        Ok(world)
    }
}
