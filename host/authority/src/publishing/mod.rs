//! Publishes sets of policies, in two steps, since compiling takes seconds and a notice must not.
//!
//! *Prepare*: the set is stored and proposed, and sidecars load it while the old one decides. *Activate*: an ordinary
//! commit names it in the live slot, which every decision reads. The promise rests on that commit alone. What the
//! sidecars report in between only spares them denials.
//!
//! `publisher` has the steps, `ledger` the record that they keep, and `records` their reads and writes.

pub mod ledger;
pub mod preparation;
pub mod publisher;
mod records;
