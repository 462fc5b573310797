//! One round: every policy is asked, and their verdicts are put together.

use attrium_model::Request;
use attrium_runtime::{Effect, Failure, Policy, Reads};

use crate::{Fault, Policies};

/// Reads of which some can never be answered.
pub trait Facts: Reads {
    /// Whether the subject is marked as deactivated.
    fn is_deactivated(&mut self) -> bool;
    /// What the reads since the last call were not told, if anything.
    fn take_withheld(&mut self) -> Option<Fault>;
}

pub struct Tally<'p, R: Reads> {
    pub permitted: bool,
    pub denied: bool,
    failed: Option<(&'p Policy<R>, Failure)>,
    pub withheld: Option<Fault>,
}

pub fn lost() -> Fault {
    Fault::new("trap", "a policy's thread failed")
}

impl<'p, R: Facts> Tally<'p, R> {
    pub async fn take(
        policies: &'p Policies<R>,
        request: &Request,
        time: i64,
        facts: &mut Option<Box<R>>,
        reasons: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let first = facts.as_mut().ok_or_else(lost)?;
        let mut tally = Self {
            permitted: false,
            denied: first.is_deactivated(),
            failed: None,
            withheld: first.take_withheld(),
        };
        reasons.clear();
        reasons.extend(tally.denied.then(|| "the subject is deactivated".into()));
        for policy in policies.iter() {
            let verdict = policy.decide(request, time, facts).await;
            let unseen = facts.as_mut().and_then(|facts| facts.take_withheld());
            match verdict {
                Ok(verdict) if verdict.conclusive || unseen.is_none() => {
                    tally.permitted |= verdict.effect == Effect::Permit;
                    tally.denied |= verdict.effect == Effect::Deny;
                    reasons.extend(verdict.reasons);
                }
                // Whatever was pending, a guest that spins is not given the time again.
                Err(failure @ (Failure::Timeout(_) | Failure::Memory(_))) => {
                    return Err(Fault::of(policy, &failure));
                }
                Err(failure) if unseen.is_none() => tally.failed = tally.failed.or(Some((policy, failure))),
                _ => tally.withheld = tally.withheld.or(unseen),
            }
        }
        Ok(tally)
    }

    /// Call it only if no read was pending.
    pub fn verdict(self) -> Result<bool, Fault> {
        let fault = self
            .failed
            .map(|(policy, failure)| Fault::of(policy, &failure))
            .or(self.withheld.filter(|_| !self.denied));
        fault.map_or(Ok(self.permitted && !self.denied), Err)
    }
}
