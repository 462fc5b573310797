//! A loaded set of Cedar policies.

use attrium_sdk::policy::Problem;
use cedar_policy_core::validator::ValidatorSchema;

use crate::actions::Actions;
use crate::convert::Conversion;
use crate::names::Types;
use crate::rules::Rules;
use crate::sets::Sets;

/// A set of Cedar policies, with their schema if they have one.
pub struct Cedar {
    pub(crate) rules: Rules,
    pub(crate) actions: Actions,
    pub(crate) schema: Option<ValidatorSchema>,
    /// Whether a rule or the schema names the time. Other contexts stay as their callers sent them.
    pub(crate) uses_time: bool,
    pub(crate) types: Types,
    pub(crate) sets: Sets,
    pub(crate) warnings: Vec<Problem>,
}

impl Cedar {
    /// Converts the JSON at the place that `place` names.
    pub(crate) fn conversion<'a>(&'a self, place: &'a dyn Fn() -> String) -> Conversion<'a> {
        Conversion { types: &self.types, schema: self.schema.as_ref(), place }
    }
}
