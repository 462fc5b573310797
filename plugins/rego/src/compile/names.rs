//! What a name stands for outside any rule: an import, a rule of the package, or a built-in function.

use std::collections::{BTreeMap, BTreeSet};

use attrium_rego_builtins::Missing;
use regorus::Value;

use super::heads::Reference;
use super::parse::{Import, Module};
use super::syntax::{Expression, Kind};
use crate::place::{Place, Refusal};
use crate::program::{Callee, NodeId, RuleKind, Tree, name_of};

/// A path that begins at `input` or at `data`.
#[derive(Clone)]
pub struct Global {
    pub is_input: bool,
    pub path: Vec<Value>,
}

impl Global {
    pub fn into_expression(self, place: Place) -> Expression {
        let root = Expression { place, kind: if self.is_input { Kind::Input } else { Kind::Data } };
        self.path.into_iter().fold(root, |of, key| of.index(Expression::constant(place, key), place))
    }
}

/// The names that one file can use.
pub struct FileNames<'a> {
    pub file: usize,
    /// Whether `not` takes in the whole of its statement.
    pub negates_whole: bool,
    tree: &'a Tree,
    package: NodeId,
    /// The first parts of the names of the package's rules, from all its files.
    rules: &'a BTreeSet<Value>,
    imports: BTreeMap<String, Global>,
}

/// What a call's name stands for.
pub enum Called {
    /// A function, and how many arguments it takes. `print` takes any number.
    Function(Callee, usize),
    /// A rule with one value, which may be called with no arguments.
    Rule(Global),
}

impl<'a> FileNames<'a> {
    pub fn new(
        file: usize,
        module: &Module,
        tree: &'a Tree,
        package: NodeId,
        rules: &'a BTreeSet<Value>,
    ) -> Result<Self, Refusal> {
        let mut imports = BTreeMap::new();
        for Import { place, path, alias } in &module.imports {
            let Some((root, below)) = path.split_first() else { continue };
            let last = path.last().and_then(|last| Some(last.as_string().ok()?.to_string()));
            let global = Global { is_input: *root == "input".into(), path: below.into() };
            if imports.insert(alias.clone().or(last).unwrap_or_default(), global).is_some() {
                return Err(
                    Refusal::new(*place, "an earlier import has the same name").help("rename one with `as`")
                );
            }
        }
        Ok(Self { file, negates_whole: module.negates_whole, tree, package, rules, imports })
    }

    pub fn global(&self, name: &str) -> Option<Global> {
        if let Some(import) = self.imports.get(name) {
            return Some(import.clone());
        }
        let key = Value::from(name);
        if self.rules.contains(&key) {
            return Some(Global {
                is_input: false,
                path: [&self.tree[self.package].path[..], &[key]].concat(),
            });
        }
        matches!(name, "input" | "data").then(|| Global { is_input: name == "input", path: Vec::new() })
    }

    /// The whole path of a reference that begins with a global name.
    pub fn global_path(&self, reference: &Reference) -> Option<Global> {
        let mut global = self.global(reference.name()?).filter(|_| reference.is_constant())?;
        global.path.extend(reference.constant_keys());
        Some(global)
    }

    pub fn called(&self, reference: &Reference, place: Place) -> Result<Called, Refusal> {
        if let Some(global) = self.global_path(reference) {
            let node = self.tree.find(&global.path).filter(|_| !global.is_input);
            return match node.and_then(|node| Some((node, self.tree[node].rule.as_ref()?.kind))) {
                Some((node, RuleKind::Function(arity))) => {
                    Ok(Called::Function(Callee::Function(node), arity))
                }
                Some((_, RuleKind::Single)) => Ok(Called::Rule(global)),
                _ => Err(Refusal::new(place, format!("there is no function `{}`", name_of(&global.path)))),
            };
        }
        let parts = Vec::from_iter(
            reference.path().iter().filter_map(|part| Some(part.as_string().ok()?.to_string())),
        );
        let name = parts.join(".");
        match &*name {
            "print" | "trace" => Ok(Called::Function(Callee::Print, 1)),
            "walk" => Ok(Called::Function(Callee::Walk, 1)),
            _ => {
                builtin(&name, place).map(|builtin| Called::Function(Callee::Builtin(builtin), builtin.arity))
            }
        }
    }
}

pub fn builtin(name: &str, place: Place) -> Result<attrium_rego_builtins::Builtin, Refusal> {
    let refused = || Refusal::new(place, format!("the built-in `{name}` is not available"));
    match attrium_rego_builtins::find(name) {
        Ok(builtin) => Ok(builtin),
        Err(Missing::Refused(why)) => Err(refused().help(why)),
        Err(Missing::Unknown) if name.starts_with("rego.metadata.") => {
            Err(refused()
                .help("annotations are read as comments; put what a rule needs in a rule of its own"))
        }
        Err(Missing::Unknown) => Err(Refusal::new(place, format!("there is no function `{name}`"))),
    }
}
