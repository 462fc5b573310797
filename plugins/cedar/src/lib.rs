//! The built-in policy plugin that runs Cedar.
//!
//! Parsing, validation, operators and extension types are cedar-policy's. Its evaluator wants every
//! entity up front, so `evaluate` walks the expressions itself and reads an attribute only when a
//! rule reaches it; `tests/native` holds it to cedar-policy's answers.
//!
//! An error never widens access: a `forbid` that fails denies, and a `permit` that fails grants
//! nothing. Start at `decide`. `residual` does the same for an entity that is not yet known.

mod actions;
mod cedar;
mod convert;
mod data;
mod decide;
mod entities;
mod evaluate;
mod explain;
mod index;
mod load;
mod long_list;
mod names;
mod outputs;
mod reads;
mod residual;
mod rules;
mod sets;
mod time;
mod validate;

use attrium_sdk::policy::{
    Attributes, Description, File, Finding, Policy, Problem, Request, Rule, Side, Stop, Template, Verdict,
};
pub use cedar::Cedar;

impl Policy for Cedar {
    fn configure(files: &[File]) -> Result<Self, Vec<Problem>> {
        load::load(files)
    }

    fn describe(&self) -> Description {
        Description { actions: self.rules.describe(&self.actions), warnings: self.warnings.clone() }
    }

    fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
        decide::decide(self, request, attributes)
    }

    fn templates(&self) -> Vec<Template> {
        self.rules.templates()
    }

    fn residual(
        &self,
        request: &Request,
        open: Side,
        attributes: &impl Attributes,
    ) -> Result<Vec<Rule>, Stop> {
        residual::rules(self, request, open, attributes)
    }

    fn explain(&self, request: &Request, attributes: &impl Attributes) -> Vec<Finding> {
        explain::explain(self, request, attributes).unwrap_or_default()
    }
}

attrium_sdk::export_policy!(Cedar);
