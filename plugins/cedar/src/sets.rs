//! A cache of Cedar's set values. Building one is most of the cost of a usual rule.
//!
//! The key of each set is all that it was made from, so no entry can be out of date.

use std::cell::RefCell;
use std::collections::BTreeMap;

use attrium_sdk::policy::Stop;
use cedar_policy_core::ast::{Expr, ExprKind, Value};
use cedar_policy_core::validator::types::Type;

use crate::data::Data;

/// How many sets are cached. Their number depends on the data, so it needs a limit.
const REMEMBERED: usize = 256;
const MAX_TEXT_BYTES: usize = 256;

/// The cached sets. Keys hold the addresses of rules and schema types, which outlive the cache and never
/// move.
#[derive(Default)]
pub struct Sets {
    written: RefCell<BTreeMap<*const Expr, Value>>,
    read: RefCell<BTreeMap<(String, Option<*const Type>), Data>>,
}

impl Sets {
    /// The value of a set that is written in a rule, if all its items are literals.
    pub fn written(&self, items: &[Expr]) -> Option<Value> {
        let mut known = self.written.borrow_mut();
        if let Some(set) = known.get(&items.as_ptr()) {
            return Some(set.clone());
        }
        let literal = |item: &Expr| match item.expr_kind() {
            ExprKind::Lit(literal) => Some(Value::from(literal.clone())),
            _ => None,
        };
        let set = Value::set(items.iter().map(literal).collect::<Option<Vec<_>>>()?, None);
        Some(known.entry(items.as_ptr()).or_insert(set).clone())
    }

    /// What `convert` makes of an attribute's JSON, as the type that the schema declares.
    pub fn read(
        &self,
        json: String,
        declared: Option<&Type>,
        convert: impl FnOnce(&str) -> Result<Data, Stop>,
    ) -> Result<Data, Stop> {
        if !json.starts_with('[') || json.len() > MAX_TEXT_BYTES {
            return convert(&json);
        }
        let mut known = self.read.borrow_mut();
        let key = (json, declared.map(std::ptr::from_ref));
        if let Some(set) = known.get(&key) {
            return Ok(set.clone());
        }
        let set = convert(&key.0)?;
        if known.len() == REMEMBERED {
            known.clear();
        }
        Ok(known.entry(key).or_insert(set).clone())
    }
}
