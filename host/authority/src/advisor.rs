//! The predictor as the hub sees it: a plugin that can be swapped, watched by metrics and a trace.

use attrium_coherence::authority::SessionId;
use attrium_coherence::{Item, Predictor, Strategy};

use crate::metrics::count_choice;
use crate::trace::{Event, Recorder};

pub struct Advisor {
    pub plugin: attrium_runtime::Predictor,
    pub recorder: Option<Recorder>,
}

impl Advisor {
    fn record(&mut self, item: Item<'_>, event: impl FnOnce() -> Event) {
        self.recorder.take_if(|recorder| !recorder.record(item, event()));
    }
}

impl Predictor for Advisor {
    fn on_query(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) -> Strategy {
        self.record(item, || Event::Reads { sidecar, count: reads.saturating_add(1) });
        let chosen = self.plugin.on_query(item, sidecar, reads);
        count_choice(item.set, chosen);
        chosen
    }

    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        self.record(item, || Event::Write { subscribers: subscribers.to_vec() });
        let chosen = self.plugin.on_write(item, subscribers);
        chosen.iter().for_each(|&strategy| count_choice(item.set, strategy));
        chosen
    }

    fn on_ack(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) {
        self.record(item, || Event::Ack { sidecar, count: reads });
        self.plugin.on_ack(item, sidecar, reads);
    }
}
