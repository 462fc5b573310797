//! What can be asked of an evaluation: a document, or how a test goes.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use regorus::Value;

use super::documents::Item;
use super::evaluation::{Doubt, Evaluation, Failure};
use super::rules::Found;
use crate::place::Place;
use crate::program::{Definition, Keys, Tree};

/// What there is at a path below `data`.
pub enum Lookup {
    Defined(Value),
    Undefined,
    /// The path leaves the rules and the data files, and may name an entity.
    Stored,
}

impl Evaluation<'_> {
    /// Also returns the failure of a built-in, if that puts the answer in doubt.
    pub fn look_up(&mut self, path: &[Value]) -> Result<(Lookup, Doubt), Failure> {
        let nowhere = Place { file: usize::MAX, ..Place::default() };
        self.search(|this| {
            let mut item = this.node(Tree::ROOT, nowhere)?;
            for (depth, key) in path.iter().enumerate() {
                let Some(of) = item else { break };
                item = this.member(&of, key, Keys::AsInStore, nowhere)?;
                let is_rule = || path.get(..=depth).and_then(|so_far| this.tree.find(so_far)).is_some();
                if depth < 2 && item.as_ref().is_some_and(Item::is_stored) && !is_rule() {
                    return Ok(Lookup::Stored);
                }
            }
            if let Some(item) = item.as_ref().filter(|_| !path.is_empty()) {
                Self::check_not_root(item, nowhere)?;
            }
            let value = item.map(|item| this.whole(item, nowhere)).transpose()?.flatten();
            Ok(value.map_or(Lookup::Undefined, Lookup::Defined))
        })
    }

    /// Whether each case of a test holds, by its keys. A test with no variable in its name has one case, with none.
    pub fn test(&mut self, definition: &Definition) -> Result<(BTreeMap<Vec<Value>, bool>, Doubt), Failure> {
        let mut cases = BTreeMap::new();
        let Some(clause) = definition.clauses.first().filter(|clause| !clause.keys.is_empty()) else {
            let mut found = Found::default();
            let ((), missed) = self.search(|this| this.definition(definition, &[], true, &mut found))?;
            cases.insert(Vec::new(), matches!(found.item, Some(Item::Value(Value::Bool(true)))));
            return Ok((cases, missed.filter(|_| !found.is_certain)));
        };
        let (to_keys, rest) = clause.steps.split_at(clause.steps_to_keys.min(clause.steps.len()));
        let mut try_case = |this: &mut Self| {
            if let Some(keys) = this.values(&clause.keys)? {
                let holds = this.has_solution(rest)?;
                *cases.entry(keys).or_default() |= holds;
            }
            Ok(ControlFlow::Continue(()))
        };
        let run = |this: &mut Self| {
            this.in_frame(clause.slots, &[], definition.place, |this| this.solve(to_keys, &mut try_case))
        };
        let (_, missed) = self.search(run)?;
        Ok((cases, missed))
    }
}
