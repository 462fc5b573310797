//! What is known of one item and its readers, and the evidence drawn from it.
//!
//! A *span* is the time between two writes. A subscriber reports its reads in a span only after the write
//! that ends it. A span is *settled* once that report is in, and each reader's counts run up to its last
//! settled span.

use std::collections::VecDeque;

use crate::model::{Evidence, Models};

/// The share of a count that is kept at the end of each span. One count has a long memory, and one a short
/// one.
const KEEP: [f32; 2] = [0.998, 0.85];
/// How many readers of one item are remembered. The oldest sessions go first.
const MAX_READERS: usize = 4096;
/// How many predictions about one reader may wait to learn whether it read.
const MAX_GUESSES: usize = 3;

/// Decayed counts over settled spans.
#[derive(Clone, Copy, Default)]
struct Counts {
    reads: f32,
    /// Spans with at least one read.
    visits: f32,
    spans: f32,
}

impl Counts {
    fn settle(&mut self, keep: f32, reads: f32) {
        *self = Self {
            reads: self.reads * keep + reads,
            visits: self.visits * keep + reads.min(1.0),
            spans: self.spans * keep + 1.0,
        };
    }
}

struct Reader {
    sidecar: u64,
    counts: [Counts; 2],
    /// The first span that is not settled, and the reads known in it.
    span: u64,
    open: f32,
    /// Settled spans since its last read.
    silence: f32,
    /// How many queries the item had had when this reader last asked for it.
    last_query: u64,
    /// The predictions that wait for their outcome, each with the span that it is about.
    guesses: VecDeque<(u64, Evidence)>,
}

#[derive(Default)]
pub struct History {
    /// The current span, which is how many writes there have been.
    span: u64,
    queries: u64,
    /// The counts of all readers together, with the long memory. Reads are added as soon as they are known.
    all: Counts,
    /// The readers, sorted by session number.
    readers: Vec<Reader>,
}

impl Reader {
    /// Tells the models whether a read followed the guesses about the open span.
    fn resolve(&mut self, models: &mut Models, through: u64, read: bool) {
        while let Some((_, evidence)) = self.guesses.pop_front_if(|(span, _)| *span <= through) {
            models.learn(&evidence, read);
        }
    }

    /// Adds reads to the open span.
    fn read(&mut self, models: &mut Models, all: &mut Counts, reads: f32) {
        if reads > 0.0 {
            self.resolve(models, self.span, true);
            all.reads += reads;
            all.visits += if self.open == 0.0 { 1.0 } else { 0.0 };
            self.open += reads;
        }
    }

    fn settle(&mut self, models: &mut Models) {
        self.resolve(models, self.span, false);
        for (counts, keep) in self.counts.iter_mut().zip(KEEP) {
            counts.settle(keep, self.open);
        }
        self.silence = if self.open > 0.0 { 0.0 } else { self.silence + 1.0 };
        self.span += 1;
        self.open = 0.0;
    }

    /// Settles every span before `span`. If many are open, only the last few are counted, since no
    /// acknowledgement was due for the others.
    fn catch_up(&mut self, models: &mut Models, span: u64) {
        self.span = self.span.max(span.saturating_sub(MAX_GUESSES as u64));
        while self.span < span {
            self.settle(models);
        }
    }

    fn guess(&mut self, models: &Models, span: u64, evidence: Evidence) -> f32 {
        self.guesses.drain(..(self.guesses.len() + 1).saturating_sub(MAX_GUESSES));
        self.guesses.reserve_exact(1);
        self.guesses.push_back((span, evidence));
        models.chance(&evidence)
    }

    fn evidence(&self, all: &Counts, queries: u64, at_write: bool) -> Evidence {
        let odds = |yes: f32, no: f32| ((yes + 0.5) / (no + 0.5)).ln();
        let [long, short] = self.counts;
        let open_visit = self.open.min(1.0);
        let reads = long.reads + self.open;
        let visits = long.visits + open_visit;
        let silence = if self.open > 0.0 { 0.0 } else { self.silence };
        // The odds that a read is followed by another of the same reader, over all readers.
        let run = odds((all.reads - all.visits).max(0.0), all.visits);
        let measures = [
            1.0,
            odds(reads, long.spans),
            odds(short.reads + self.open, short.spans),
            odds(reads - visits, visits),
            run,
            odds(all.reads, all.spans),
            odds(reads, (all.reads - reads).max(0.0)),
            // How unlikely so long a silence is, if the reader is still at work.
            (silence * run.exp().ln_1p()).min(6.0),
            // Whether other readers have asked since this one did.
            ((queries - self.last_query) as f32).ln_1p(),
            self.open.ln_1p(),
            // How few spans the measures above are drawn from.
            1.0 / (1.0 + long.spans).sqrt(),
            1.0 / (1.0 + visits).sqrt(),
        ];
        Evidence { at_write, main_reader: reads > all.reads / 4.0, newcomer: visits < 1.8, measures }
    }
}

impl History {
    pub fn heap_bytes(&self) -> usize {
        self.readers.capacity() * (size_of::<Reader>() + size_of::<(u64, Evidence)>())
    }

    /// Takes a query, and returns the chance of another read before the next write.
    pub fn query(&mut self, models: &mut Models, sidecar: u64, reads: u32) -> f32 {
        let at = self.find_or_add(sidecar);
        let Some(reader) = self.readers.get_mut(at) else { return 0.0 };
        reader.catch_up(models, self.span);
        reader.read(models, &mut self.all, reads as f32 + 1.0);
        let evidence = reader.evidence(&self.all, self.queries, false);
        self.queries += 1;
        reader.last_query = self.queries;
        reader.guess(models, self.span, evidence)
    }

    /// Takes a write, and returns each subscriber's chance of a read before the next one.
    pub fn write(&mut self, models: &mut Models, subscribers: &[u64]) -> Vec<f32> {
        let mut subscribed = subscribers.to_vec();
        subscribed.sort_unstable();
        self.span += 1;
        // A reader that is not subscribed must query for each read, so all its reads are already known.
        self.readers.retain_mut(|reader| {
            subscribed.binary_search(&reader.sidecar).is_ok() || {
                reader.catch_up(models, self.span);
                reader.counts[0].reads > 0.05
            }
        });
        let chance = |&sidecar: &u64| {
            let at = self.find_or_add(sidecar);
            self.readers.get_mut(at).map_or(0.0, |reader| {
                let evidence = reader.evidence(&self.all, self.queries, true);
                reader.guess(models, self.span, evidence)
            })
        };
        let chances = subscribers.iter().map(chance).collect();
        let [keep, _] = KEEP;
        self.all = Counts {
            reads: self.all.reads * keep,
            visits: self.all.visits * keep,
            spans: self.all.spans * keep + 1.0,
        };
        chances
    }

    pub fn ack(&mut self, models: &mut Models, sidecar: u64, reads: u32) {
        let at = self.find_or_add(sidecar);
        if let Some(reader) = self.readers.get_mut(at) {
            reader.read(models, &mut self.all, reads as f32);
            reader.catch_up(models, self.span.min(reader.span + 1));
        }
    }

    fn find_or_add(&mut self, sidecar: u64) -> usize {
        let find = |readers: &[Reader]| readers.binary_search_by_key(&sidecar, |reader| reader.sidecar);
        if self.readers.len() >= MAX_READERS && find(&self.readers).is_err() {
            self.readers.remove(0);
        }
        find(&self.readers).unwrap_or_else(|at| {
            // A new reader starts with no reads in any of the spans so far.
            let counts = KEEP
                .map(|keep| Counts { spans: self.all.spans.min(1.0 / (1.0 - keep)), ..Counts::default() });
            let reader = Reader {
                sidecar,
                counts,
                span: self.span,
                open: 0.0,
                silence: 0.0,
                last_query: 0,
                guesses: VecDeque::new(),
            };
            self.readers.reserve_exact(usize::from(self.readers.is_empty()));
            self.readers.insert(at, reader);
            at
        })
    }
}
