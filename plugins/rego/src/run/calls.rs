//! Calls functions: the rules' own, the built-in ones, and those that `with` has put in their place.

use attrium_rego_builtins::{Builtin, NoValue};
use regorus::Value;

use super::documents::Item;
use super::evaluation::{Evaluation, Failure, Mock, Surroundings};
use super::values;
use crate::place::Place;
use crate::program::{Callee, Keys, Term};

/// How many lines of `print` one evaluation keeps.
const MAX_PRINTED: usize = 1000;

impl Evaluation<'_> {
    pub(super) fn call(
        &mut self,
        callee: Callee,
        arguments: &[Term],
        place: Place,
    ) -> Result<Option<Item>, Failure> {
        let mocks = &self.context().surroundings.mocks;
        let mock = mocks.iter().rev().find(|(mocked, _)| *mocked == callee).map(|(_, mock)| mock.clone());
        match (callee, &mock) {
            (Callee::Print, _) => return self.print(arguments, place),
            (Callee::Builtin(builtin), None) if !matches!(builtin.name, "object.get" | "is_object") => {
                return self
                    .values(arguments)?
                    .map_or(Ok(None), |values| self.call_builtin(builtin, &values, place));
            }
            _ => {}
        }
        let mut items = Vec::with_capacity(arguments.len());
        for argument in arguments {
            let Some(item) = self.defined_item(argument)? else { return Ok(None) };
            items.push(item);
        }
        match mock {
            None => self.call_with(callee, items, place),
            Some(Mock::Result(value)) => Ok(Some(value.into())),
            // A replacement may call the function that it replaces.
            Some(Mock::Function(other)) => {
                let surroundings = Surroundings { mocks: Vec::new(), ..self.context().surroundings.clone() };
                self.in_surroundings(surroundings, |this| this.call_with(other, items, place))
            }
        }
    }

    fn call_with(
        &mut self,
        callee: Callee,
        arguments: Vec<Item>,
        place: Place,
    ) -> Result<Option<Item>, Failure> {
        match (callee, &arguments[..]) {
            (Callee::Function(node), _) => {
                let Some(rule) = &self.tree[node].rule else { return Ok(None) };
                let (item, doubt) = self.single_value(rule, &arguments)?;
                self.rely_on(doubt);
                return Ok(item);
            }
            (Callee::Builtin(Builtin { name: "is_object", .. }), [item @ Item::Document(_)])
                if self.is_object(item) =>
            {
                return Ok(Some(Value::Bool(true).into()));
            }
            (
                Callee::Builtin(Builtin { name: "object.get", .. }),
                [of @ Item::Document(_), Item::Value(key), default],
            ) if self.is_object(of) => {
                return Ok(Some(self.get(of, key, place)?.unwrap_or_else(|| default.clone())));
            }
            _ => {}
        }
        let mut values = Vec::with_capacity(arguments.len());
        for argument in arguments {
            let Some(value) = self.value_of(argument, place)? else { return Ok(None) };
            values.push(value);
        }
        match (callee, &values[..]) {
            (Callee::Builtin(builtin), _) => self.call_builtin(builtin, &values, place),
            (Callee::Walk, [value]) => {
                let mut found = Vec::new();
                values::walk(value, &mut Vec::new(), &mut found);
                Ok(Some(Value::from(found).into()))
            }
            _ => Ok(None),
        }
    }

    fn call_builtin(
        &mut self,
        builtin: Builtin,
        arguments: &[Value],
        place: Place,
    ) -> Result<Option<Item>, Failure> {
        match builtin.call(arguments, self.time) {
            Ok(value) => Ok(Some(value.into())),
            Err(NoValue::Undefined) => Ok(None),
            Err(NoValue::Error(detail)) => {
                self.missed.get_or_insert_with(|| {
                    Failure::with_detail(place, format!("`{}` failed", builtin.name), detail)
                });
                Ok(None)
            }
            Err(NoValue::Unsupported(cause)) => {
                Err(Failure::new(Some(place), format!("`{}`: {cause}", builtin.name)))
            }
        }
    }

    /// `object.get` on a document, which reads only the member that is asked for. A list as the key is a path.
    fn get(&mut self, of: &Item, key: &Value, place: Place) -> Result<Option<Item>, Failure> {
        let path = key.as_array().map_or(std::slice::from_ref(key), |path| path.as_slice());
        let mut item = of.clone();
        for key in path {
            let Some(member) = self.member(&item, key, Keys::Exact, place)? else { return Ok(None) };
            item = member;
        }
        Ok(self.defined(item))
    }

    fn print(&mut self, arguments: &[Term], place: Place) -> Result<Option<Item>, Failure> {
        // A built-in that fails here decides nothing, so it casts no doubt.
        let (sets, _) = self.search(|this| this.values(arguments))?;
        let show = |value: &Value| match value {
            Value::String(text) => text.to_string(),
            other => other.to_json_str_compact().unwrap_or_default(),
        };
        let word = |set: &Value| {
            let all = Vec::from_iter(set.as_set().iter().flat_map(|set| set.iter_sorted()).map(show));
            if all.is_empty() { "<undefined>".into() } else { all.join(", ") }
        };
        if self.printed.len() < MAX_PRINTED {
            self.printed.push((place, Vec::from_iter(sets.iter().flatten().map(word)).join(" ")));
        }
        Ok(Some(Value::Bool(true).into()))
    }
}
