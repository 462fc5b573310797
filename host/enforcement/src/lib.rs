//! The ways in which requests reach a decision.
//!
//! Nothing here decides: it reads what was asked, and says what the decider answered.
//! Start at [`authzen::answer`].

pub mod authzen;
