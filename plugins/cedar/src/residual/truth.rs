//! What a Cedar condition comes to for an entity that is not yet known: true, false, or an error.

use attrium_sdk::policy::Filter;

/// A condition of more tests than this counts as unknown. Each `&&` within a `||` can double their number.
const MAX_TESTS: usize = 20_000;

/// Where neither filter holds, the condition fails.
#[derive(Clone)]
pub struct Truth {
    pub yes: Filter,
    pub no: Filter,
    /// A short filter for where it does not fail, if there is one.
    defined: Option<Filter>,
}

impl From<bool> for Truth {
    fn from(truth: bool) -> Self {
        Self { yes: truth.into(), no: (!truth).into(), defined: Some(true.into()) }
    }
}

impl std::ops::Not for Truth {
    type Output = Self;

    fn not(self) -> Self {
        Self { yes: self.no, no: self.yes, defined: self.defined }
    }
}

impl Truth {
    pub fn failure() -> Self {
        Self::test(false.into(), false.into())
    }

    pub fn unknown(cause: String) -> Self {
        Self { yes: Filter::Unknown(cause.clone()), no: Filter::Unknown(cause), defined: None }
    }

    /// A test, which fails outside `defined`.
    pub fn test(defined: Filter, test: Filter) -> Self {
        Self::either(defined, test.clone(), !test)
    }

    /// As [`Self::test`], where the opposite is a test too. An index can answer that, and not a negation.
    pub fn either(defined: Filter, yes: Filter, no: Filter) -> Self {
        Self {
            yes: Filter::all([defined.clone(), yes]),
            no: Filter::all([defined.clone(), no]),
            defined: Some(defined),
        }
    }

    pub fn defined(&self) -> Filter {
        self.defined.clone().unwrap_or_else(|| Filter::any([self.yes.clone(), self.no.clone()]))
    }

    pub fn always_fails(&self) -> bool {
        self.yes.constant() == Some(false) && self.no.constant() == Some(false)
    }

    /// `a || b || …`. An operand counts only if none before it has failed.
    pub fn or(operands: Vec<Self>) -> Self {
        let is_total = operands.iter().all(|operand| operand.defined == Some(true.into()));
        let mut passed = Vec::new();
        let mut yes = Vec::new();
        let mut no = Vec::new();
        let mut tests = 0;
        for operand in operands {
            let alternative = Filter::all(passed.iter().cloned().chain([operand.yes]));
            tests += size(&alternative) + size(&operand.no);
            if tests > MAX_TESTS {
                return Self::unknown(format!("it comes to more than the limit of {MAX_TESTS} tests"));
            }
            yes.push(alternative);
            let goes_on = operand.defined.unwrap_or_else(|| operand.no.clone());
            if !passed.contains(&goes_on) {
                passed.push(goes_on);
            }
            no.push(operand.no);
        }
        Self { yes: Filter::any(yes), no: Filter::all(no), defined: is_total.then(|| true.into()) }
    }

    /// `if test then a else b`.
    pub fn choice(test: Self, a: Self, b: Self) -> Self {
        let pick =
            |a, b| Filter::any([Filter::all([test.yes.clone(), a]), Filter::all([test.no.clone(), b])]);
        Self::or(vec![Self { yes: pick(a.yes, b.yes), no: pick(a.no, b.no), defined: None }])
    }
}

fn size(filter: &Filter) -> usize {
    match filter {
        Filter::All(parts) | Filter::Any(parts) => parts.iter().map(size).sum(),
        Filter::Not(inner) => size(inner),
        _ => 1,
    }
}
