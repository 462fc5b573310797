//! The predictor as the hub sees it: a plugin that can be swapped, watched by metrics and a trace.

use std::sync::LazyLock;
use std::time::Duration;

use attrium_coherence::authority::SessionId;
use attrium_coherence::{Item, Predictor, Strategy};
use attrium_model::clock::{self, Moment};

use crate::metrics::{SKIPPED_CHOICES, count_choice};
use crate::trace::{Event, Recorder};

/// The hub waits for the plugin, so many calls that each keep their limit could still hold up
/// renewals. Together they get one part in this many of the time, and `BURST` at a stretch.
const SHARE: u32 = 4;
const BURST: Duration = Duration::from_millis(20);

pub struct Advisor {
    pub plugin: attrium_runtime::Predictor,
    pub recorder: Option<Recorder>,
    /// When the time that the plugin has used will have been earned.
    paid_up: Moment,
}

impl Advisor {
    pub fn new(plugin: attrium_runtime::Predictor, recorder: Option<Recorder>) -> Self {
        LazyLock::force(&SKIPPED_CHOICES);
        Self { plugin, recorder, paid_up: Moment::ZERO }
    }

    fn record(&mut self, item: Item<'_>, event: impl FnOnce() -> Event) {
        self.recorder.take_if(|recorder| !recorder.record(item, event()));
    }

    /// Asks the plugin, or `invalidate` while the plugin is over its share.
    fn ask<T>(&mut self, question: impl FnOnce(&mut dyn Predictor) -> T) -> T {
        let now = clock::now();
        if self.paid_up > now + BURST * SHARE {
            SKIPPED_CHOICES.inc();
            return question(&mut Strategy::Invalidate);
        }
        let began = clock::thread_time();
        let answer = question(&mut self.plugin);
        self.paid_up = self.paid_up.max(now) + clock::thread_time().saturating_sub(began) * SHARE;
        answer
    }
}

impl Predictor for Advisor {
    fn on_query(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) -> Strategy {
        self.record(item, || Event::Reads { sidecar, count: reads.saturating_add(1) });
        let chosen = self.ask(|predictor| predictor.on_query(item, sidecar, reads));
        count_choice(item.set, chosen);
        chosen
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        self.record(item, || Event::Write { subscribers: subscribers.to_vec() });
        let chosen = self.ask(|predictor| predictor.on_write(item, subscribers));
        chosen.iter().for_each(|&strategy| count_choice(item.set, strategy));
        chosen
    }

    fn on_ack(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) {
        self.record(item, || Event::Ack { sidecar, count: reads });
        self.ask(|predictor| predictor.on_ack(item, sidecar, reads));
    }
}
