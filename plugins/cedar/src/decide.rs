//! Runs the rules for one request, and combines what they say.

use attrium_sdk::policy::{Attributes, Effect, Grant, Grants, Request, Stop, Verdict};

use crate::cedar::Cedar;
use crate::evaluate::Evaluation;
use crate::outputs::{self, Outputs};
use crate::rules::Rule;

/// The grants that bear on a request. They are asked for only if a template needs them.
#[derive(Default)]
pub struct LazyGrants(Option<Grants>);

impl LazyGrants {
    /// The ways in which a rule applies: once, or if it is a template, once for each of its grants. The second result
    /// says whether those are all.
    pub fn links_of(
        &mut self,
        rule: &Rule,
        request: &Request,
        attributes: &impl Attributes,
    ) -> (impl Iterator<Item = Option<&Grant>>, bool) {
        let found =
            rule.template.as_ref().map(|_| &*self.0.get_or_insert_with(|| attributes.grants(request)));
        let own = found.into_iter().flat_map(|found| &found.grants).filter(|grant| rule.takes(grant));
        (
            found.is_none().then_some(None).into_iter().chain(own.map(Some)),
            found.is_none_or(|found| found.complete),
        )
    }
}

/// What the rules have said so far.
#[derive(Default)]
struct Outcomes {
    permits: Vec<String>,
    forbids: Vec<String>,
    notes: Vec<String>,
    may_permit: bool,
    may_forbid: bool,
    failure: Option<String>,
    /// The outputs of the rules that hold. Those are all forbids or all permits, since no permit runs after a forbid holds.
    outputs: Outputs,
    /// Whether a permit with outputs is pending.
    may_lack_outputs: bool,
}

pub fn decide(cedar: &Cedar, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
    let mut evaluation = Evaluation::new(cedar, request, attributes)?;
    let misfit = evaluation.misfit();
    let mut grants = LazyGrants::default();
    let mut outcomes = Outcomes::default();
    let mut candidates = evaluation.candidates(None)?;
    while let Some(due) = candidates.peek().and_then(|number| cedar.rules.get(number)) {
        // A permit can no longer change the outcome, so its attributes are not worth a fetch unless it has outputs.
        let is_late = due.permits && (misfit.is_some() || outcomes.is_settled());
        if is_late && (outcomes.permits.is_empty() || !cedar.rules.has_permits_with_outputs()) {
            break;
        }
        let rule = candidates.step(&mut evaluation).and_then(|number| cedar.rules.get(number));
        let Some(rule) = rule.filter(|rule| !is_late || rule.outputs.is_some()) else { continue };
        let (links, is_complete) = grants.links_of(rule, request, attributes);
        let mut holds = false;
        for grant in links {
            let outcome = evaluation.begin_rule(grant).and_then(|()| evaluation.holds(&rule.condition));
            holds = outcome == Ok(true);
            outcomes.add(rule, grant, outcome, evaluation.failed_for_lack_of_data());
            if holds {
                break;
            }
        }
        if !is_complete && !holds {
            outcomes.add(rule, None, Err(Stop::Pending), false);
        }
    }
    outcomes.notes.extend(misfit);
    if !outcomes.outputs.is_empty() {
        attributes.set_outputs(&std::mem::take(&mut outcomes.outputs).into());
    }
    outcomes.verdict()
}

impl Outcomes {
    fn is_settled(&self) -> bool {
        self.failure.is_some() || self.permits.len() + self.forbids.len() > 0
    }

    fn add(&mut self, rule: &Rule, grant: Option<&Grant>, outcome: Result<bool, Stop>, lacks_data: bool) {
        let name = || {
            grant.map_or_else(|| rule.name.clone(), |grant| format!("{} (grant {:?})", rule.name, grant.id))
        };
        if let Some(outputs) = &rule.outputs {
            self.add_outputs(rule, outputs, &outcome);
        }
        match outcome {
            Ok(true) if rule.permits => self.permits.push(name()),
            Ok(true) => self.forbids.push(name()),
            Ok(false) => {}
            // The next rules still run, so that one fetch brings what they need too.
            Err(Stop::Pending) if rule.permits => self.may_permit = true,
            Err(Stop::Pending) => self.may_forbid = true,
            Err(Stop::Error(cause)) if rule.permits => {
                self.notes.push(format!("{} grants nothing: {cause}", name()))
            }
            // A request for something that is not there is an ordinary denial, and no fault of the rules.
            Err(Stop::Error(cause)) if lacks_data => {
                self.forbids.push(format!("forbid {} failed: {cause}", name()))
            }
            Err(Stop::Error(cause)) => self.failure = Some(format!("forbid {} failed: {cause}", name())),
        }
    }

    /// Where two rules differ on a member, a denial takes the first. A permit fails, since either may be a condition of it.
    fn add_outputs(&mut self, rule: &Rule, outputs: &Outputs, outcome: &Result<bool, Stop>) {
        match outcome {
            Ok(true) => {
                if let Some(member) = outputs::join(&mut self.outputs, outputs).filter(|_| rule.permits) {
                    let name = &rule.name;
                    self.failure = Some(format!(
                        "{name} and another rule permit, with different outputs for {member:?}"
                    ));
                }
            }
            Err(Stop::Pending) => self.may_lack_outputs |= rule.permits,
            Ok(false) | Err(Stop::Error(_)) => {}
        }
    }

    fn verdict(self) -> Result<Verdict, Stop> {
        let verdict = |effect, reasons| Ok(Verdict { effect, reasons, conclusive: true });
        if !self.forbids.is_empty() {
            verdict(Effect::Deny, self.forbids)
        } else if self.may_forbid || self.may_lack_outputs || (self.may_permit && self.permits.is_empty()) {
            Err(Stop::Pending)
        } else if let Some(failure) = self.failure {
            Err(Stop::Error(failure))
        } else if !self.permits.is_empty() {
            verdict(Effect::Permit, self.permits)
        } else {
            verdict(Effect::Abstain, self.notes)
        }
    }
}
