//! The read path and the link's driver, against a real authority and store, on paused time.

mod leases;
mod precedence;
mod rig;
