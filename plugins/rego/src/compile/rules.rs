//! Builds the tree: first every rule's name, so that any rule can refer to any other, and then their definitions.

use std::collections::{BTreeMap, BTreeSet};

use regorus::Value;
use regorus::unstable::RuleBody;

use super::heads::{Head, Key};
use super::names::FileNames;
use super::parse::Module;
use super::resolve::Resolver;
use super::{all_or_refusals, order};
use crate::place::{Place, Refusal};
use crate::program::{Clause, Definition, NodeId, Rule, RuleKind, TermKind, Tree, name_of};

/// One definition, with where it is.
struct Declared<'a> {
    file: usize,
    node: NodeId,
    head: Head<'a>,
}

pub fn build(modules: &[Module], data: &Value) -> Result<Tree, Vec<Refusal>> {
    let mut tree = Tree::new();
    let mut packages = Vec::new();
    let mut rule_names = BTreeMap::<NodeId, BTreeSet<Value>>::new();
    let mut declared = Vec::new();
    for (file, module) in modules.iter().enumerate() {
        let package = tree.make(Tree::ROOT, &module.package);
        packages.push(package);
        let names = rule_names.entry(package).or_default();
        for head in module.rules.iter().map(Head::of) {
            names.extend(head.path.first().cloned());
            declared.push(declare(&mut tree, file, package, head));
        }
    }
    let declared = all_or_refusals(declared)?;
    add_data(&mut tree, data);
    all_or_refusals(tree.ids().map(|node| check_node(&tree, node)))?;

    let no_names = BTreeSet::new();
    let names =
        all_or_refusals(modules.iter().zip(packages).enumerate().map(|(file, (module, package))| {
            FileNames::new(file, module, &tree, package, rule_names.get(&package).unwrap_or(&no_names))
        }))?;
    let compile = |one: &Declared| Some(definitions(&tree, names.get(one.file)?, &one.head));
    let compiled = all_or_refusals(declared.iter().filter_map(compile))?;
    let added =
        declared.iter().zip(compiled).map(|(one, definitions)| add_definitions(&mut tree, one, definitions));
    all_or_refusals(added)?;
    Ok(tree)
}

fn declare<'a>(
    tree: &mut Tree,
    file: usize,
    package: NodeId,
    head: Head<'a>,
) -> Result<Declared<'a>, Refusal> {
    let place = Place::of(file, head.span);
    let kind = head.kind();
    let has_else = head.bodies.iter().any(|body| body.is_else);
    if !head.keys.is_empty() && (head.is_default || has_else || !head.parameters.is_empty()) {
        return Err(Refusal::new(
            place,
            "a function, a `default` or a rule with `else` can have no variable in its name",
        ));
    }
    let node = tree.make(package, &head.path);
    let package_depth = tree[package].path.len();
    let new = Rule { kind, place, package_depth, definitions: Vec::new(), default: None, is_constant: false };
    if tree[node].rule.get_or_insert(new).kind != kind {
        let message = format!("`{}` is defined elsewhere as another kind of rule", name_of(&tree[node].path));
        return Err(Refusal::new(place, message));
    }
    Ok(Declared { file, node, head })
}

/// Gives each node its part of the data files. Each object at the top gets a node, as its name may be a type's too.
fn add_data(tree: &mut Tree, data: &Value) {
    for (key, value) in data.as_object().iter().flat_map(|members| members.iter()) {
        if value.as_object().is_ok() {
            tree.make(Tree::ROOT, std::slice::from_ref(key));
        }
    }
    for node in tree.ids() {
        let part = tree[node].path.iter().try_fold(data, |value, key| value.as_object().ok()?.get(key));
        tree[node].data = part.cloned();
    }
}

/// Refuses a node that would have two values.
fn check_node(tree: &Tree, id: NodeId) -> Result<(), Refusal> {
    let node = &tree[id];
    let has_plain_data =
        node.data.as_ref().is_some_and(|data| node.rule.is_some() || data.as_object().is_err());
    if has_plain_data && let Some(place) = first_rule(tree, id) {
        return Err(Refusal::new(place, format!("a data file also has `{}`", name_of(&node.path))));
    }
    match &node.rule {
        Some(rule) if rule.kind != RuleKind::Object && !node.children.is_empty() => {
            let message = format!("other rules or packages lie within the rule `{}`", name_of(&node.path));
            Err(Refusal::new(rule.place, message))
        }
        _ => Ok(()),
    }
}

fn first_rule(tree: &Tree, id: NodeId) -> Option<Place> {
    let node = &tree[id];
    let below = || node.children.values().find_map(|child| first_rule(tree, *child));
    node.rule.as_ref().map(|rule| rule.place).or_else(below)
}

/// A head may have several bodies. One after `else` continues a definition, and any other is a definition of its own.
fn definitions(tree: &Tree, names: &FileNames, head: &Head) -> Result<Vec<Definition>, Refusal> {
    let place = Place::of(names.file, head.span);
    let clause = |body: Option<&RuleBody>| {
        let of_else = body
            .filter(|body| body.is_else)
            .map(|body| body.assign.as_ref().map(|assign| Key::Computed(&assign.value)));
        let value = of_else.as_ref().unwrap_or(&head.value).as_ref();
        let statements = body.map_or(&[][..], |body| &body.query.stmts);
        let mut resolver = Resolver::new(names);
        let resolved = resolver.clause(head, statements, value)?;
        order::clause(tree, resolver.into_variable_names(), head, &resolved)
    };
    if head.bodies.is_empty() {
        return Ok(vec![Definition { place, clauses: vec![clause(None)?] }]);
    }
    let mut definitions = Vec::<Definition>::new();
    for body in head.bodies {
        match definitions.last_mut().filter(|_| body.is_else) {
            Some(definition) => definition.clauses.push(clause(Some(body))?),
            None => definitions.push(Definition { place, clauses: vec![clause(Some(body))?] }),
        }
    }
    Ok(definitions)
}

fn add_definitions(
    tree: &mut Tree,
    declared: &Declared,
    mut definitions: Vec<Definition>,
) -> Result<(), Refusal> {
    let Some(rule) = &mut tree[declared.node].rule else { return Ok(()) };
    if declared.head.is_default {
        let default = definitions.pop().and_then(|mut definition| definition.clauses.pop());
        if std::mem::replace(&mut rule.default, default).is_some() {
            return Err(Refusal::new(
                Place::of(declared.file, declared.head.span),
                "this rule has another `default`",
            ));
        }
        return Ok(());
    }
    for definition in definitions {
        let first = rule.definitions.first().unwrap_or(&definition).clauses.first().and_then(constant_value);
        let is_same =
            first.is_some() && definition.clauses.iter().all(|clause| constant_value(clause) == first);
        rule.is_constant = is_same && (rule.is_constant || rule.definitions.is_empty());
        rule.definitions.push(definition);
    }
    Ok(())
}

fn constant_value(clause: &Clause) -> Option<&Value> {
    if let TermKind::Constant(value) = &clause.value.kind { Some(value) } else { None }
}
