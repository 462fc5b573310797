//! Finds the values of rules and of functions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use regorus::Value;

use super::collected::{Collected, Conflict};
use super::documents::Item;
use super::evaluation::{Doubt, Evaluation, Failure, Remembered};
use crate::place::Place;
use crate::program::{Clause, Definition, NodeId, Rule, RuleKind, name_of};

/// The value that a rule's definitions have given so far.
#[derive(Default)]
pub(super) struct Found {
    pub item: Option<Item>,
    /// Whether a solution that is free of doubt has given it.
    pub is_certain: bool,
}

impl Evaluation<'_> {
    /// The value of a rule that is no function. It is found once in each context.
    pub(super) fn rule_value(&mut self, node: NodeId, rule: &Rule) -> Result<Option<Item>, Failure> {
        let (item, doubt) = match self.context().values.get(&node).cloned() {
            Some(Remembered::Value(item, doubt)) => (item, doubt),
            Some(Remembered::BeingEvaluated) => {
                return Err(Failure::new(
                    Some(rule.place),
                    format!("`{}` depends on itself", name_of(&self.tree[node].path)),
                ));
            }
            None => {
                self.context().values.insert(node, Remembered::BeingEvaluated);
                let (item, doubt) = match rule.kind {
                    RuleKind::Single => self.single_value(rule, &[])?,
                    RuleKind::Set | RuleKind::Object => self.search(|this| this.collection(node))?,
                    RuleKind::Function(_) => (None, None),
                };
                self.context().values.insert(node, Remembered::Value(item.clone(), doubt.clone()));
                (item, doubt)
            }
        };
        self.rely_on(doubt);
        Ok(item)
    }

    /// The one value of a rule, or of a function for some arguments.
    pub(super) fn single_value(
        &mut self,
        rule: &Rule,
        arguments: &[Item],
    ) -> Result<(Option<Item>, Doubt), Failure> {
        let mut found = Found::default();
        let ((), missed) = self.search(|this| {
            for definition in &rule.definitions {
                this.definition(definition, arguments, rule.is_constant, &mut found)?;
                if found.is_certain && rule.is_constant {
                    break;
                }
            }
            if let Some(default) = rule.default.as_ref().filter(|_| found.item.is_none()) {
                this.doubt.clone_from(&this.missed);
                this.clause(default, arguments, true, rule.place, &mut found)?;
            }
            Ok(())
        })?;
        Ok((found.item, missed.filter(|_| !found.is_certain)))
    }

    /// Tries a definition's clauses until one has a solution.
    pub(super) fn definition(
        &mut self,
        definition: &Definition,
        arguments: &[Item],
        stops_at_first: bool,
        found: &mut Found,
    ) -> Result<(), Failure> {
        let ((), missed) = self.search(|this| {
            for clause in &definition.clauses {
                if this.clause(clause, arguments, stops_at_first, definition.place, found)? {
                    break;
                }
                // An `else` rests on the clauses before it having no solution.
                this.doubt.clone_from(&this.missed);
            }
            Ok(())
        })?;
        self.missed = self.missed.take().or(missed);
        Ok(())
    }

    /// Adds a clause's solutions to what has been found, and returns whether it has any.
    fn clause(
        &mut self,
        clause: &Clause,
        arguments: &[Item],
        stops_at_first: bool,
        place: Place,
        found: &mut Found,
    ) -> Result<bool, Failure> {
        let mut has_solution = false;
        let mut add = |this: &mut Self| {
            let Some(item) = this.item(&clause.value)? else { return Ok(ControlFlow::Continue(())) };
            has_solution = true;
            if this.depth == 1 {
                this.last_held = Some(place);
            }
            match found.item.clone() {
                Some(earlier)
                    if !earlier.is_same_as(&item)
                        && this.whole(earlier.clone(), place)? != this.whole(item.clone(), place)? =>
                {
                    return Err(Failure::new(Some(place), "this rule has two different values"));
                }
                _ => found.item = Some(item),
            }
            found.is_certain |= this.doubt.is_none();
            Ok(if stops_at_first && found.is_certain {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        };
        let _ended_early =
            self.in_frame(clause.slots, arguments, place, |this| this.solve(&clause.steps, &mut add))?;
        Ok(has_solution)
    }

    /// The set or the object that a rule's definitions make, with the rules that lie within it.
    fn collection(&mut self, node: NodeId) -> Result<Option<Item>, Failure> {
        let is_set = self.tree[node].rule.as_ref().is_some_and(|rule| rule.kind == RuleKind::Set);
        let mut collected =
            if is_set { Collected::Set(BTreeSet::new()) } else { Collected::Object(BTreeMap::new()) };
        self.collect(node, &mut Vec::new(), &mut collected)?;
        Ok(Some(collected.into_value().into()))
    }

    /// Adds the rules at and below a node, which lies at `path` within the collection.
    fn collect(
        &mut self,
        id: NodeId,
        path: &mut Vec<Value>,
        collected: &mut Collected,
    ) -> Result<(), Failure> {
        let node = &self.tree[id];
        let conflict =
            |place| move |Conflict| Failure::new(Some(place), "a key of this rule has two different values");
        match &node.rule {
            None | Some(Rule { kind: RuleKind::Function(_), .. }) => {}
            Some(rule @ Rule { kind: RuleKind::Single, .. }) => {
                let item = self.rule_value(id, rule)?;
                if let Some(value) = item.map(|item| self.value_of(item, rule.place)).transpose()?.flatten() {
                    collected.add(path, Collected::Value(value)).map_err(conflict(rule.place))?;
                }
            }
            Some(rule) => {
                if rule.kind == RuleKind::Set {
                    collected.add(path, Collected::Set(BTreeSet::new())).map_err(conflict(rule.place))?;
                }
                for Definition { place, clauses } in &rule.definitions {
                    for clause in clauses {
                        let mut add = |this: &mut Self| {
                            if let Some((keys, value)) =
                                this.values(&clause.keys)?.zip(this.value(&clause.value)?)
                            {
                                let new = if clause.is_member {
                                    Collected::Set([value].into())
                                } else {
                                    Collected::Value(value)
                                };
                                collected.add(&[&path[..], &keys].concat(), new).map_err(conflict(*place))?;
                            }
                            Ok(ControlFlow::Continue(()))
                        };
                        let _never_early = self.in_frame(clause.slots, &[], *place, |this| {
                            this.solve(&clause.steps, &mut add)
                        })?;
                    }
                }
            }
        }
        for (key, child) in &node.children {
            path.push(key.clone());
            self.collect(*child, path, collected)?;
            path.pop();
        }
        Ok(())
    }
}
