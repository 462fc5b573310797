//! One round: every policy is asked, and their verdicts are combined.
//!
//! A request is permitted if some policy permits it, none denies it, none fails, and none lacks a withheld value.
//! Every grant that bears on it must also have its template.

use attrium_model::Request;
use attrium_runtime::{Effect, Failure, Policy, Reads, Verdict};

use crate::fault::Fault;
use crate::policies::Policies;
use crate::read::facts::Facts;
use crate::read::grants::first_misfit;

pub struct CombinedVerdict<'p, R: Reads> {
    permitted: bool,
    denied: bool,
    /// The first policy that failed. It counts only if no read of the round was pending.
    failed: Option<(&'p Policy<R>, Failure)>,
    /// The fault for a grant that no template takes.
    misfit: Option<Fault>,
    /// The first withheld value that the verdict depends on.
    withheld: Option<Fault>,
}

impl<'p, R: Facts> CombinedVerdict<'p, R> {
    /// Asks every policy, and replaces `reasons` with theirs.
    pub async fn of(
        policies: &'p Policies<R>,
        request: &Request,
        time: i64,
        facts: &mut Option<Box<R>>,
        reasons: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let before_policies = facts.as_mut().ok_or_else(Fault::thread_failed)?;
        let is_deactivated = before_policies.is_deactivated();
        let withheld = before_policies.take_withheld();
        let misfit = first_misfit(
            before_policies.find_grants(!policies.templates().is_empty())?,
            policies.templates(),
        );
        let mut combined = Self { permitted: false, denied: is_deactivated, failed: None, misfit, withheld };
        reasons.clear();
        if is_deactivated {
            reasons.push("the subject is deactivated".into());
        }
        for policy in policies.iter() {
            let outcome = policy.decide(request, time, facts).await;
            let withheld = facts.as_mut().and_then(|facts| facts.take_withheld());
            match outcome {
                Ok(verdict) => reasons.extend(combined.add_verdict(verdict, withheld)),
                // Even if a read was pending, a guest that spins or swells is not run again.
                Err(failure @ (Failure::Timeout(_) | Failure::Memory(_))) => {
                    return Err(Fault::from_failure(policy, &failure));
                }
                Err(_) if withheld.is_some() => combined.add_withheld(withheld),
                Err(failure) => {
                    combined.failed.get_or_insert((policy, failure));
                }
            }
        }
        Ok(combined)
    }

    /// Adds one policy's verdict, and returns its reasons. If a value was withheld from the policy, its verdict counts
    /// only if it says that no value could change it.
    fn add_verdict(&mut self, verdict: Verdict, withheld: Option<Fault>) -> Vec<String> {
        if withheld.is_some() && !verdict.conclusive {
            self.add_withheld(withheld);
            return Vec::new();
        }
        self.permitted |= verdict.effect == Effect::Permit;
        self.denied |= verdict.effect == Effect::Deny;
        verdict.reasons
    }

    fn add_withheld(&mut self, withheld: Option<Fault>) {
        if self.withheld.is_none() {
            self.withheld = withheld;
        }
    }

    /// Adds a withheld value that was to be passed to the service. That matters only if a policy permits.
    pub fn add_withheld_from_service(&mut self, withheld: Option<Fault>) {
        if self.permitted {
            self.add_withheld(withheld);
        }
    }

    /// Whether a policy or a deactivation denies the request outright.
    pub fn is_denied(&self) -> bool {
        self.denied
    }

    /// Whether the request is permitted. Call this only if no read of the round was pending.
    pub fn verdict(self) -> Result<bool, Fault> {
        if let Some((policy, failure)) = self.failed {
            return Err(Fault::from_failure(policy, &failure));
        }
        if self.denied {
            return Ok(false);
        }
        self.misfit.or(self.withheld).map_or(Ok(self.permitted), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fault::Cause;
    use crate::read::reader::Reader;

    /// How much of what it asked for a policy was shown.
    #[derive(Clone, Copy, PartialEq)]
    enum Saw {
        All,
        TooLittle,
        Enough,
    }

    fn withheld() -> Fault {
        Fault::new(Cause::Withheld, "salary")
    }

    fn combine(verdicts: &[(Effect, Saw)]) -> CombinedVerdict<'static, Reader> {
        let mut combined =
            CombinedVerdict { permitted: false, denied: false, failed: None, misfit: None, withheld: None };
        for &(effect, saw) in verdicts {
            let verdict = Verdict { effect, reasons: Vec::new(), conclusive: saw == Saw::Enough };
            combined.add_verdict(verdict, (saw != Saw::All).then(withheld));
        }
        combined
    }

    #[test]
    fn it_takes_a_permit_and_no_denial() {
        assert_eq!(combine(&[]).verdict(), Ok(false));
        assert_eq!(combine(&[(Effect::Abstain, Saw::All)]).verdict(), Ok(false));
        assert_eq!(combine(&[(Effect::Abstain, Saw::All), (Effect::Permit, Saw::All)]).verdict(), Ok(true));
        assert_eq!(combine(&[(Effect::Deny, Saw::All), (Effect::Permit, Saw::All)]).verdict(), Ok(false));
    }

    #[test]
    fn a_policy_that_lacked_a_value_might_have_denied_so_no_other_can_permit() {
        assert_eq!(
            combine(&[(Effect::Permit, Saw::All), (Effect::Abstain, Saw::TooLittle)]).verdict(),
            Err(withheld())
        );
        assert_eq!(
            combine(&[(Effect::Permit, Saw::All), (Effect::Abstain, Saw::Enough)]).verdict(),
            Ok(true)
        );
    }

    #[test]
    fn a_denial_needs_no_withheld_value() {
        assert_eq!(
            combine(&[(Effect::Permit, Saw::TooLittle), (Effect::Deny, Saw::All)]).verdict(),
            Ok(false)
        );
    }

    #[test]
    fn a_value_withheld_from_the_service_stops_only_a_permit() {
        for (effect, expected) in [(Effect::Permit, Err(withheld())), (Effect::Abstain, Ok(false))] {
            let mut combined = combine(&[(effect, Saw::All)]);
            combined.add_withheld_from_service(Some(withheld()));
            assert_eq!(combined.verdict(), expected);
        }
    }
}
