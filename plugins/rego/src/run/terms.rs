//! Finds the values of terms, and matches patterns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use regorus::Value;

use super::documents::Item;
use super::evaluation::{Evaluation, Failure};
use crate::place::Place;
use crate::program::{Collects, Comprehension, Pattern, Term, TermKind};

impl Evaluation<'_> {
    /// A term's value, which may be a document that has not been read, and may yet turn out to be undefined.
    pub(super) fn item(&mut self, term: &Term) -> Result<Option<Item>, Failure> {
        let value = match &term.kind {
            TermKind::Constant(value) => Some(value.clone()),
            TermKind::Variable(slot) => return Ok(Some(self.variable(*slot).clone())),
            TermKind::Input => self.context().surroundings.input.clone(),
            TermKind::Node(node) => return self.node(*node, term.place),
            TermKind::Index { of, key, keys } => {
                let Some(of) = self.item(of)? else { return Ok(None) };
                if let TermKind::Constant(key) = &key.kind {
                    self.doubt_if_unseen_body(key, term.place);
                    return self.member(&of, key, *keys, term.place);
                }
                let Some(key) = self.value(key)? else { return Ok(None) };
                return self.member(&of, &key, *keys, term.place);
            }
            TermKind::Call(callee, arguments) => return self.call(*callee, arguments, term.place),
            TermKind::Array(items) => self.values(items)?.map(Value::from),
            TermKind::Set(items) => self.values(items)?.map(|items| BTreeSet::from_iter(items).into()),
            TermKind::Object(members) => self.object(members)?,
            TermKind::Comprehension(comprehension) => Some(self.comprehension(comprehension)?),
        };
        Ok(value.map(Item::from))
    }

    pub(super) fn defined_item(&mut self, term: &Term) -> Result<Option<Item>, Failure> {
        Ok(self.item(term)?.and_then(|item| self.defined(item)))
    }

    /// A term's whole value, or `None` if it is undefined.
    pub(super) fn value(&mut self, term: &Term) -> Result<Option<Value>, Failure> {
        self.item(term)?.map_or(Ok(None), |item| self.value_of(item, term.place))
    }

    /// An item's whole value, for a rule.
    pub(super) fn value_of(&mut self, item: Item, place: Place) -> Result<Option<Value>, Failure> {
        Self::check_not_root(&item, place)?;
        self.whole(item, place)
    }

    /// The values of all the terms, or `None` if one is undefined.
    pub(super) fn values(&mut self, terms: &[Term]) -> Result<Option<Vec<Value>>, Failure> {
        let mut values = Vec::with_capacity(terms.len());
        for term in terms {
            let Some(value) = self.value(term)? else { return Ok(None) };
            values.push(value);
        }
        Ok(Some(values))
    }

    fn object(&mut self, members: &[(Term, Term)]) -> Result<Option<Value>, Failure> {
        let mut object = BTreeMap::new();
        for (key, value) in members {
            let Some(key) = self.value(key)? else { return Ok(None) };
            let Some(value) = self.value(value)? else { return Ok(None) };
            object.insert(key, value);
        }
        Ok(Some(object.into()))
    }

    fn comprehension(
        &mut self,
        Comprehension { collects, steps, key, value }: &Comprehension,
    ) -> Result<Value, Failure> {
        let mut items = Vec::new();
        let mut members = BTreeMap::new();
        let mut collect = |this: &mut Self| {
            let Some(found) = this.value(value)? else { return Ok(ControlFlow::Continue(())) };
            let Some(key) = key else {
                items.push(found);
                return Ok(ControlFlow::Continue(()));
            };
            if let Some(name) = this.value(key)?
                && members.insert(name, found.clone()).is_some_and(|earlier| earlier != found)
            {
                return Err(Failure::new(Some(key.place), "a key of this object has two different values"));
            }
            Ok(ControlFlow::Continue(()))
        };
        let (_, missed) = self.search(|this| this.solve(steps, &mut collect))?;
        self.rely_on(missed);
        Ok(match collects {
            Collects::Array => items.into(),
            Collects::Set => BTreeSet::from_iter(items).into(),
            Collects::Object => members.into(),
        })
    }

    /// A body that the gate has not seen is unknown, although the input has null for it.
    fn doubt_if_unseen_body(&mut self, key: &Value, place: Place) {
        if self.is_body_unseen && key.as_string().is_ok_and(|key| &**key == "parsed_body") {
            let message = "this reads a body that the proxy or the gateway has not shown whole";
            self.rely_on(Some(Failure::new(Some(place), message)));
        }
    }

    /// Whether an item matches a pattern, whose variables it then has bound.
    pub(super) fn matches(&mut self, pattern: &Pattern, item: Item, place: Place) -> Result<bool, Failure> {
        match pattern {
            Pattern::Any => Ok(self.defined(item).is_some()),
            Pattern::Bind(slot) => {
                let Some(item) = self.defined(item) else { return Ok(false) };
                *self.variable(*slot) = item;
                Ok(true)
            }
            Pattern::Equals(term) => {
                let Some(value) = self.value_of(item, place)? else { return Ok(false) };
                if let TermKind::Constant(constant) = &term.kind {
                    return Ok(value == *constant);
                }
                Ok(self.value(term)?.is_some_and(|other| value == other))
            }
            Pattern::Array(patterns) => {
                let value = self.value_of(item, place)?;
                let items = value.as_ref().and_then(|value| value.as_array().ok());
                let Some(items) = items.filter(|items| items.len() == patterns.len()) else {
                    return Ok(false);
                };
                for (pattern, item) in patterns.iter().zip(items.iter()) {
                    if !self.matches(pattern, item.clone().into(), place)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            Pattern::Object(patterns) => {
                let value = self.value_of(item, place)?;
                let members = value.as_ref().and_then(|value| value.as_object().ok());
                let Some(members) = members.filter(|members| members.len() == patterns.len()) else {
                    return Ok(false);
                };
                for (key, pattern) in patterns {
                    let Some(member) = self.value(key)?.and_then(|key| members.get(&key)) else {
                        return Ok(false);
                    };
                    if !self.matches(pattern, member.clone().into(), place)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
        }
    }
}
