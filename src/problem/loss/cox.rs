//! Minus the logarithm of Cox's partial likelihood, one time of events after another.

use super::{Kind, Variance};

pub(super) const KIND: Kind = Kind { variance: Variance::Known, has_tails: true, ..Kind::of_samples("cox") };

/// How events at one time share their risk set.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ties {
    /// Each takes an equal share of all of them out of it.
    Efron,
    /// Each has the whole of it.
    Breslow,
}

/// The events at one time of one stratum. A row's risk is its weight times the exponential of its score.
#[derive(Clone, Copy, Default)]
pub(crate) struct Events {
    pub count: f64,
    pub weight: f64,
    /// Their own, and that of all rows that have lasted so long.
    pub risk: f64,
    pub at_risk: f64,
}

impl Events {
    /// The equal parts that they count as: for each, the share of their risk that has left, and its step of the hazard.
    #[inline(always)]
    pub fn parts(self, ties: Ties) -> impl ExactSizeIterator<Item = (f64, f64)> + Clone {
        let count = if ties == Ties::Efron { self.count } else { 1.0 };
        (0..count as usize).map(move |part| {
            let share = part as f64 / count;
            (share, self.weight / count / (self.at_risk - share * self.risk))
        })
    }

    /// An event's loss is its weight times this less its score. Weights below 1 add a constant that keeps the sum above 0.
    #[inline(always)]
    pub fn log_risk(self, ties: Ties) -> f64 {
        let count = self.parts(ties).len() as f64;
        let unit = self.weight / count / (self.weight / self.count).min(1.0);
        self.parts(ties).map(|(_, step)| (unit / step).ln()).sum::<f64>() / count
    }
}
