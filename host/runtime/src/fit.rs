//! Which world a component is for, by the names of its imports and exports.

use wasmtime::component::types::ComponentItem;

use crate::Code;

pub const VERSION: &str = "1.0.0";
const ATTRIBUTES: &str = "attrium:plugin/attributes";

#[derive(Clone, Copy, PartialEq)]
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

impl Code {
    /// The names of its imports, and of its exports. Types do not count, nor do interfaces of types alone.
    pub fn names(&self) -> [Vec<String>; 2] {
        let (all, engine) = (self.component.component_type(), self.component.engine());
        let counts = |item: &ComponentItem| match item {
            ComponentItem::ComponentInstance(interface) => {
                interface.exports(engine).any(|(_, item)| !matches!(item.ty, ComponentItem::Type(_)))
            }
            other => !matches!(other, ComponentItem::Type(_)),
        };
        [Vec::from_iter(all.imports(engine)), Vec::from_iter(all.exports(engine))].map(|items| {
            items.into_iter().filter(|(_, item)| counts(&item.ty)).map(|(name, _)| name.into()).collect()
        })
    }

    /// The world that it is meant for, or else what is wrong and how to mend it. Loading it checks the types.
    pub fn world(&self) -> Result<World, (String, String)> {
        let [imports, exports] = self.names();
        let has = |name: &&&str| exports.iter().any(|export| export == **name);
        let nearest = [World::Similarity, World::Predictor, World::Policy]
            .into_iter()
            .max_by_key(|world| world.exports().iter().filter(has).count());
        let Some(world) = nearest.filter(|world| world.exports().iter().any(|name| has(&name))) else {
            return Err(match exports.is_empty() {
                true => ("it exports nothing that WIT describes".into(), "in Rust, call `attrium_sdk::export_policy!` or its like; elsewhere, build it for a world in wit/".into()),
                false => (format!("it exports `{}`, which no world has", exports.join("`, `")), "build it for `policy`, `predictor` or `similarity`; `attrium plugin new` has their WIT".into()),
            });
        };
        let rebuild = format!("build it for the `{}` world of attrium:plugin@{VERSION}", world.name());
        if let Some(missing) = world.exports().iter().find(|name| !has(name)) {
            return Err((
                format!("it is nearest to a {}, but does not export `{missing}`", world.name()),
                rebuild,
            ));
        }
        for import in &imports {
            match import.split_once('@').unwrap_or((import, "none")) {
                (ATTRIBUTES, version) if world == World::Policy && version.starts_with("1.") => {}
                (ATTRIBUTES, version) if world == World::Policy => {
                    return Err((
                        format!(
                            "its version of attrium:plugin is {version}, and this release takes {VERSION}"
                        ),
                        rebuild,
                    ));
                }
                (name, _) if name.starts_with("wasi:") => {}
                _ => {
                    return Err((
                        format!("it imports `{import}`, which a {} is not given", world.name()),
                        "remove that import, or compose the plugin with a component that provides it".into(),
                    ));
                }
            }
        }
        Ok(world)
    }
}
