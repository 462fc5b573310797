//! Logistic regression from evidence to the chance of a read, learnt as outcomes arrive.
//!
//! It is fitted by an extended Kalman filter, which needs far fewer outcomes than gradient descent.

const SIZE: usize = 12;
/// The variance of each weight before any outcome is known.
const VARIANCE: f32 = 0.5;
/// How much the true weights may move between outcomes. It lets a set's habits change.
const DRIFT: f32 = 3e-7;

type Measures = [f32; SIZE];

/// The inputs of one prediction. Each combination of the flags has weights of its own, since the same
/// measures mean different things in each.
#[derive(Clone, Copy)]
pub struct Evidence {
    /// The guess is made at a write, and not at a query.
    pub at_write: bool,
    /// The reader makes a large share of the item's reads.
    pub main_reader: bool,
    /// The reader has hardly been seen.
    pub newcomer: bool,
    /// The numeric inputs. The one at index 1 is the log-odds of the reader's own reads to writes.
    pub measures: Measures,
}

/// One set's models.
#[derive(Default)]
pub struct Models([Model; 8]);

impl Models {
    pub fn chance(&self, evidence: &Evidence) -> f32 {
        self.0.get(evidence.case()).map_or(0.0, |model| model.chance(&evidence.measures))
    }

    pub fn learn(&mut self, evidence: &Evidence, read: bool) {
        if let Some(model) = self.0.get_mut(evidence.case()) {
            model.learn(&evidence.measures, read);
        }
    }
}

impl Evidence {
    fn case(&self) -> usize {
        usize::from(self.at_write) | usize::from(self.main_reader) << 1 | usize::from(self.newcomer) << 2
    }
}

struct Model {
    weights: Measures,
    covariance: [Measures; SIZE],
}

impl Default for Model {
    /// The starting weights, by which the odds of a read are the reader's own reads per write.
    fn default() -> Self {
        let unit =
            |at: usize, length: f32| std::array::from_fn(|index| if index == at { length } else { 0.0 });
        Self { weights: unit(1, 1.0), covariance: std::array::from_fn(|row| unit(row, VARIANCE)) }
    }
}

impl Model {
    fn chance(&self, measures: &Measures) -> f32 {
        1.0 / (1.0 + (-dot(&self.weights, measures)).exp())
    }

    fn learn(&mut self, measures: &Measures, read: bool) {
        let chance = self.chance(measures);
        let information = (chance * (1.0 - chance)).max(0.01);
        let spread = self.covariance.map(|row| dot(&row, measures));
        let scale = 1.0 / (1.0 + information * dot(&spread, measures));
        let surprise = f32::from(u8::from(read)) - chance;
        for (at, ((weight, row), own)) in
            self.weights.iter_mut().zip(&mut self.covariance).zip(spread).enumerate()
        {
            *weight += own * scale * surprise;
            for (cell, other) in row.iter_mut().zip(spread) {
                *cell -= own * other * (scale * information);
            }
            if let Some(variance) = row.get_mut(at).filter(|variance| **variance < VARIANCE) {
                *variance += DRIFT;
            }
        }
        if !dot(&self.weights, &self.weights).is_finite() {
            *self = Self::default();
        }
    }
}

fn dot(a: &Measures, b: &Measures) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
