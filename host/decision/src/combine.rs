//! One round: every policy is asked, and their verdicts are combined.
//!
//! A request is permitted if some policy permits it, none denies it, none fails, and none lacks a withheld value.
//! Every grant that bears on it must also have its template.

use attrium_model::Request;
use attrium_runtime::{Document, Effect, Failure, Outputs, Policy, Reads, Verdict};
use serde::de::IgnoredAny;

use crate::documents;
use crate::fault::{Cause, Fault};
use crate::outputs::GatheredOutputs;
use crate::policies::Policies;
use crate::read::facts::Facts;
use crate::read::grants::first_misfit;

const DEACTIVATED: &str = "the subject is deactivated";

pub struct CombinedVerdict<'p, R: Reads> {
    permitted: bool,
    denied: bool,
    /// The first policy that failed. It counts only if no read of the round was pending.
    failed: Option<(&'p Policy<R>, Failure)>,
    /// The fault for a grant that no template takes, or for a query that may not be answered.
    refusal: Option<Fault>,
    /// The first withheld value that the verdict depends on.
    withheld: Option<Fault>,
    outputs: GatheredOutputs,
    /// The answer to a query, as JSON, if it is defined.
    document: Option<String>,
}

/// What a round has found, once no read of it is pending.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// For a query, whether the document is `true`.
    pub permit: bool,
    pub outputs: Option<Outputs>,
    pub document: Option<String>,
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
        let mut combined = Self { withheld, ..Self::undecided() };
        reasons.clear();
        if request.query().is_some() {
            // A denial would read as `false`, which permits if the rule is one that denies.
            if is_deactivated {
                combined.refusal = Some(Fault::new(Cause::Withheld, DEACTIVATED));
            } else {
                Box::pin(combined.answer_query(policies, request, time, facts)).await?;
            }
            return Ok(combined);
        }
        combined.refusal = first_misfit(
            before_policies.find_grants(!policies.templates().is_empty())?,
            policies.templates(),
        );
        if is_deactivated {
            combined.denied = true;
            reasons.push(DEACTIVATED.into());
        }
        for policy in policies.iter() {
            let outcome = policy.decide(request, time, facts).await;
            let withheld = facts.as_mut().and_then(|facts| facts.take_withheld());
            match outcome {
                Ok(verdict) => reasons.extend(combined.add_verdict(verdict, withheld)),
                Err(failure) => combined.add_failure(policy, failure, withheld)?,
            }
        }
        Ok(combined)
    }

    fn undecided() -> Self {
        Self {
            permitted: false,
            denied: false,
            failed: None,
            refusal: None,
            withheld: None,
            outputs: GatheredOutputs::default(),
            document: None,
        }
    }

    /// Asks the policies in turn for a query's document, until one takes its path.
    async fn answer_query(
        &mut self,
        policies: &'p Policies<R>,
        request: &Request,
        time: i64,
        facts: &mut Option<Box<R>>,
    ) -> Result<(), Fault> {
        for policy in policies.iter() {
            let outcome = policy.evaluate(request, time, facts).await;
            let withheld = facts.as_mut().and_then(|facts| facts.take_withheld());
            self.add_withheld(withheld.clone());
            match outcome {
                Ok(Document::Elsewhere) => continue,
                Ok(Document::Undefined) => {}
                Ok(Document::Defined(json)) if serde_json::from_str::<IgnoredAny>(&json).is_ok() => {
                    self.set_document(Some(json));
                }
                Ok(Document::Defined(_)) => {
                    self.add_failure(policy, Failure::Error("its document is no JSON".into()), withheld)?;
                }
                Err(failure) => self.add_failure(policy, failure, withheld)?,
            }
            return Ok(());
        }
        let (facts, query) = facts.as_deref_mut().zip(request.query()).ok_or_else(Fault::thread_failed)?;
        match documents::read_entity(facts, query) {
            Ok(document) => self.set_document(document),
            Err(refusal) => self.refusal = Some(refusal),
        }
        self.add_withheld(facts.take_withheld());
        Ok(())
    }

    fn set_document(&mut self, document: Option<String>) {
        self.permitted = document.as_deref() == Some("true");
        self.document = document;
    }

    fn add_failure(
        &mut self,
        policy: &'p Policy<R>,
        failure: Failure,
        withheld: Option<Fault>,
    ) -> Result<(), Fault> {
        match failure {
            // Even if a read was pending, a guest that spins or swells is not run again.
            Failure::Timeout(_) | Failure::Memory(_) => return Err(Fault::from_failure(policy, &failure)),
            _ if withheld.is_some() => self.add_withheld(withheld),
            _ => {
                self.failed.get_or_insert((policy, failure));
            }
        }
        Ok(())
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
        self.outputs.add(verdict.effect, verdict.outputs);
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

    /// Call this only if no read of the round was pending.
    pub fn outcome(self) -> Result<Outcome, Fault> {
        if let Some((policy, failure)) = self.failed {
            return Err(Fault::from_failure(policy, &failure));
        }
        let effect = match self.refusal.or(self.withheld) {
            _ if self.denied => Effect::Deny,
            Some(fault) => return Err(fault),
            None if self.permitted => Effect::Permit,
            None => Effect::Abstain,
        };
        Ok(Outcome {
            permit: effect == Effect::Permit,
            outputs: self.outputs.of(effect)?,
            document: self.document,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::reader::Reader;

    /// How much of what it asked for a policy was shown.
    #[derive(Clone, Copy, PartialEq)]
    enum Saw {
        All,
        TooLittle,
        Enough,
    }

    impl CombinedVerdict<'_, Reader> {
        fn verdict(self) -> Result<bool, Fault> {
            self.outcome().map(|outcome| outcome.permit)
        }
    }

    fn withheld() -> Fault {
        Fault::new(Cause::Withheld, "salary")
    }

    fn combine(verdicts: &[(Effect, Saw)]) -> CombinedVerdict<'static, Reader> {
        let mut combined = CombinedVerdict::undecided();
        for &(effect, saw) in verdicts {
            let verdict =
                Verdict { effect, reasons: Vec::new(), conclusive: saw == Saw::Enough, outputs: None };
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
