//! Measures the round trip to a sidecar, from a notice to its acknowledgement.

use std::time::Duration;

use attrium_model::Moment;

#[derive(Default)]
pub struct RoundTrip {
    notices: u64,
    acks: u64,
    /// The number of the notice that is being timed, and when it was sent.
    timed: Option<(u64, Moment)>,
    estimate: Option<Duration>,
}

impl RoundTrip {
    pub fn note_notice(&mut self, now: impl FnOnce() -> Moment) {
        self.notices += 1;
        self.timed.get_or_insert_with(|| (self.notices, now()));
    }

    /// Returns a new estimate, if the acknowledgement gives one. A late one may have waited for anything, so the
    /// estimate falls quickly and rises slowly.
    pub fn note_ack(&mut self, now: Moment) -> Option<Duration> {
        self.acks += 1;
        let (_, sent) = self.timed.take_if(|(number, _)| *number == self.acks)?;
        let sample = now.saturating_sub(sent);
        self.estimate = Some(match self.estimate {
            None => sample,
            Some(before) if sample < before => (before + 3 * sample) / 4,
            Some(before) => before + (sample - before).min(before) / 8,
        });
        self.estimate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_late_acknowledgement_hardly_moves_it_and_a_longer_way_does() {
        let mut round_trip = RoundTrip::default();
        let mut measure = |millis| {
            round_trip.note_notice(|| Moment::ZERO);
            round_trip.note_ack(Duration::from_millis(millis)).unwrap().as_millis()
        };
        assert_eq!([8, 1000].map(&mut measure), [8, 9]);
        assert!([80; 50].map(measure)[49] > 75);
    }
}
