//! A policy that does what the request's action says, however unwise.

use std::cell::Cell;
use std::hint::black_box;

use attrium_sdk::policy::*;
use attrium_sdk::{json, log};

struct Unruly {
    calls: Cell<u32>,
}

impl Policy for Unruly {
    fn configure(files: &[File]) -> Result<Self, Vec<Problem>> {
        match files.first().map(|file| file.text.trim()) {
            Some(r#""spin""#) => spin(),
            Some(r#""panic""#) => panic_over("these settings"),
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
            "panic" => {
                log!("about to read");
                let pin: Option<String> = attributes.get(&request.subject, "pin")?;
                let name: Option<String> = attributes.get(&request.subject, "name")?;
                panic_over(&format!("{} with {}", name.unwrap_or_default(), pin.unwrap_or_default()))
            }
            "chatter" => {
                for line in 0..amount {
                    log!("line {line}");
                }
                true
            }
            "unless_banned" => {
                if attributes.is_in(&request.subject, &Entity::new("group", "banned"))? {
                    attributes.set_outputs(&json!({"http_status": 451}));
                    return Ok(Verdict::deny("is banned"));
                }
                attributes.set_outputs(&json!({"groups": attributes.groups(&request.subject)?.len()}));
                true
            }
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

#[expect(clippy::panic)]
fn panic_over(what: &str) -> ! {
    panic!("cannot bear {what}")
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
