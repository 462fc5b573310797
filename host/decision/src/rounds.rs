//! Limits how often policies are run again for one answer.

use crate::fault::Fault;
use crate::read::reader::Reader;

/// How many rounds may read no more than an earlier one. Rounds that get further, as through nested groups, are limited
/// by the entities that they read and by time, so that a cold cache gives the answer that a warm one would.
const MAX_IDLE_ROUNDS: usize = 100;
const MANY_ROUNDS: usize = 4;

#[derive(Default)]
pub struct Rounds {
    count: usize,
    idle: usize,
    most_reads: usize,
}

impl Rounds {
    /// Adds to the fault of a wait that it was one of many, if it was.
    pub fn blame(&self, fault: Fault) -> Fault {
        if self.count < MANY_ROUNDS {
            return fault;
        }
        let remedy = "one for each level of nested groups, and all within `consistency.timeout`";
        Fault::new(
            fault.cause,
            format_args!("{}; it came after {} fetches in a row, {remedy}", fault.message, self.count),
        )
    }

    /// Begins a further round, if one is allowed.
    pub fn begin_next(&mut self, reader: &mut Reader) -> Result<(), Fault> {
        let reads = reader.lookup().reads();
        self.count += 1;
        self.idle += usize::from(reads <= self.most_reads);
        self.most_reads = self.most_reads.max(reads);
        if self.idle == MAX_IDLE_ROUNDS {
            return Err(Fault::too_many_rounds(MAX_IDLE_ROUNDS));
        }
        reader.begin_next_round();
        Ok(())
    }
}
