//! Searches for the solutions of a body.

use std::ops::ControlFlow;

use regorus::Value;

use super::documents::Item;
use super::evaluation::{Evaluation, Failure, Mock, Surroundings};
use super::overlay::Overlay;
use super::values;
use crate::place::Place;
use crate::program::{Keys, Pattern, Replacement, Step, Term};

/// Whether a search goes on.
pub type Flow = Result<ControlFlow<()>, Failure>;

const GO_ON: Flow = Ok(ControlFlow::Continue(()));

impl Evaluation<'_> {
    /// Calls `found` for each solution, with its variables bound, until that breaks.
    pub(super) fn solve(&mut self, steps: &[Step], found: &mut dyn FnMut(&mut Self) -> Flow) -> Flow {
        let doubt = self.doubt.clone();
        let flow = self.take_steps(steps, found);
        self.doubt = doubt;
        flow
    }

    fn take_steps(&mut self, mut steps: &[Step], found: &mut dyn FnMut(&mut Self) -> Flow) -> Flow {
        while let Some((step, rest)) = steps.split_first() {
            let holds = match step {
                Step::Holds(term) => {
                    self.item(term)?.map_or(Ok(false), |item| self.holds(item, term.place))?
                }
                Step::Matches(pattern, term) => {
                    self.item(term)?.map_or(Ok(false), |item| self.matches(pattern, item, term.place))?
                }
                Step::Not(inner) => !self.has_solution(inner)?,
                Step::Every { collection, key, value, steps, place } => {
                    self.every(collection, [key, value], steps, *place)?
                }
                Step::ForEach { collection, key, value, place } => {
                    let Some(collection) = self.item(collection)? else { return GO_ON };
                    return self
                        .for_each(collection, [key, value], *place, &mut |this| this.solve(rest, found));
                }
                Step::With(replacements, inner) => {
                    let Some(surroundings) = self.replaced(replacements)? else { return GO_ON };
                    let outer = self.context;
                    let mut go_on = |this: &mut Self| this.in_context(outer, |this| this.solve(rest, found));
                    return self.in_surroundings(surroundings, |this| this.solve(inner, &mut go_on));
                }
            };
            if !holds {
                return GO_ON;
            }
            steps = rest;
        }
        found(self)
    }

    /// Whether some steps have a solution. The answer is in doubt unless a certain solution settles it.
    pub(super) fn has_solution(&mut self, steps: &[Step]) -> Result<bool, Failure> {
        let mut has_any = false;
        let mut stop_if_certain = |this: &mut Self| {
            has_any = true;
            if this.doubt.is_none() { Ok(ControlFlow::Break(())) } else { GO_ON }
        };
        let (flow, missed) = self.search(|this| this.solve(steps, &mut stop_if_certain))?;
        self.rely_on(missed.filter(|_| flow.is_continue()));
        Ok(has_any)
    }

    fn every(
        &mut self,
        collection: &Term,
        patterns: [&Pattern; 2],
        steps: &[Step],
        place: Place,
    ) -> Result<bool, Failure> {
        let Some(collection) = self.value(collection)?.filter(values::is_collection) else {
            return Ok(false);
        };
        let mut holds = true;
        let mut doubt = None;
        let mut check = |this: &mut Self| {
            let (has_solution, own_doubt) = this.search(|this| this.has_solution(steps))?;
            holds &= has_solution;
            doubt = doubt.take().or(own_doubt);
            // While a read is pending the other members are tried too, so that one fetch brings all that they need.
            if has_solution || this.is_pending { GO_ON } else { Ok(ControlFlow::Break(())) }
        };
        let _ended_early = self.for_each(collection.into(), patterns, place, &mut check)?;
        self.rely_on(doubt);
        Ok(holds)
    }

    /// Calls `visit` for each member of a collection whose key and value match the two patterns.
    fn for_each(
        &mut self,
        collection: Item,
        patterns: [&Pattern; 2],
        place: Place,
        visit: &mut dyn FnMut(&mut Self) -> Flow,
    ) -> Flow {
        let [key_pattern, value_pattern] = patterns;
        Self::check_not_root(&collection, place)?;
        if let Item::Document(document) = &collection
            && let Some(keys) = self.keys_of_package(document, place)?
        {
            for key in keys {
                let doubt = self.doubt.clone();
                if self.matches(key_pattern, key.clone().into(), place)?
                    && let Some(member) = self.member(&collection, &key, Keys::Exact, place)?
                    && self.matches(value_pattern, member, place)?
                    && visit(self)?.is_break()
                {
                    return Ok(ControlFlow::Break(()));
                }
                self.doubt = doubt;
            }
            return GO_ON;
        }
        let Some(collection) = self.whole(collection, place)? else { return GO_ON };
        values::try_each(&collection, |key, value| {
            let is_match = self.matches(key_pattern, key.into(), place)?
                && self.matches(value_pattern, value.clone().into(), place)?;
            if is_match { visit(self) } else { GO_ON }
        })
    }

    /// The present surroundings with some replacements, or `None` if the value of one is undefined.
    fn replaced(&mut self, replacements: &[Replacement]) -> Result<Option<Surroundings>, Failure> {
        let mut new = self.context().surroundings.clone();
        for replacement in replacements {
            let value = match replacement {
                Replacement::Input(_, term) | Replacement::Data(_, term) | Replacement::Result(_, term) => {
                    self.value(term)?
                }
                Replacement::Function(..) => Some(Value::Null),
            };
            let Some(value) = value else { return Ok(None) };
            match replacement {
                Replacement::Input(path, _) => {
                    new.input = Some(Overlay::with(None, path, value).apply(new.input.as_ref()))
                }
                Replacement::Data(path, _) => {
                    new.overlay = Some(Overlay::with(new.overlay.as_deref(), path, value).into())
                }
                Replacement::Result(callee, _) => new.mocks.push((*callee, Mock::Result(value))),
                Replacement::Function(callee, other) => new.mocks.push((*callee, Mock::Function(*other))),
            }
        }
        Ok(Some(new))
    }
}
