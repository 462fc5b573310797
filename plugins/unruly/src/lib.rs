//! A policy that does what the request's action says, however unwise.

use std::cell::Cell;
use std::hint::black_box;

use attrium_sdk::json;
use attrium_sdk::policy::*;

struct Unruly {
    calls: Cell<u32>,
}

impl Policy for Unruly {
    fn configure(files: &[File]) -> Result<Self, Vec<Problem>> {
        match files.first().map(|file| file.text.trim()) {
            Some(r#""spin""#) => spin(),
            Some(r#""refuse""#) => Err(vec![Problem::new("these settings will not do")]),
            _ => Ok(Self { calls: Cell::new(0) }),
        }
    }

    fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
        let earlier_calls = self.calls.replace(self.calls.get() + 1);
        let amount = request.resource.id.parse().unwrap_or(0_usize);
        let permit = match request.action.as_str() {
            "spin" => spin(),
            "trap" => std::process::abort(),
            "recurse" => recurse(1) > 0,
            "allocate" => !black_box(vec![1_u8; amount << 20]).is_empty(),
            "fail" => return Err(Stop::Error("failed as asked".into())),
            "deny" => return Ok(Verdict::deny("denied as asked")),
            "shout" => return Ok(Verdict::permit("!".repeat(amount))),
            "first_call" => earlier_calls == 0,
            "over_25" => {
                attributes.holds(&request.subject, "age", Comparison::Greater, &json!(25))? == Some(true)
            }
            // Takes a pending read for an absent value, as a careless author might.
            "unless_blocked" => attributes.json(&request.subject, "blocked").unwrap_or_default().is_none(),
            "even_if_blocked" => {
                attributes.json(&request.subject, "blocked").ok();
                return Ok(Verdict::permit("as asked").conclusive());
            }
            "read_many" => {
                (0..amount)
                    .filter(|n| attributes.json(&Entity::new("other", n.to_string()), "x").is_ok())
                    .count()
                    == amount
            }
            // Wants another entity on every call, so that the host never has enough.
            "wander" => attributes.json(&Entity::new("user", earlier_calls.to_string()), "age").is_ok(),
            action => action == "permit",
        };
        Ok(if permit { Verdict::permit("as asked") } else { Verdict::abstain() })
    }
}

fn spin() -> ! {
    loop {
        black_box(());
    }
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == 0 { 0 } else { black_box(recurse(depth + 1)) + 1 }
}

attrium_sdk::export_policy!(Unruly);
