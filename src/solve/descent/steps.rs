//! Chooses DA-BCD's proximal steps from the data, and adapts them after every pass.
//!
//! Feature `j` takes the step `eta / mean_square_j`, so its scale does not matter, times any [`Boost`]. With too large
//! an `eta`, one pass leaves the proximal problem far from solved; with too small a one, the centre
//! crawls. The two are told apart by how far the weights moved, against how far the rows' steps
//! would have taken them had no two lined up.

use serde::{Deserialize, Serialize};

use crate::matrix::Layout;
use crate::run::Task;
use crate::solve::replicas::useful_threads;
use crate::solve::subproblem::Movement;

/// The ratio of those two distances, squared, at which passes gained most in our measurements.
const SMOOTH_RATIO: f64 = 0.25;

/// The same for losses with a kink, where it is multiplied by [`Observed::gap_balance`].
const KINKED_RATIO: f64 = 3.0;

/// The intercept's share of a row's curvature. A large one settles the sum of the dual variables early.
const INTERCEPT_SHARE: f64 = 0.2;

/// Up to this product of a row's curvature and its loss's, an l2 penalty alone makes the dual well conditioned.
const NEEDS_NO_CENTRE: f64 = 4.0;

/// A rise of the objective by this share of the gap means that the steps are too long.
const OVERSHOOT: f64 = 0.003;

/// On a new problem, steps adapt as freely as after this many passes.
const CARRIED_ADAPTATIONS: f64 = 4.0;

/// With a smooth loss, corrections fade faster after this many, or the step would swing for ever.
/// Without that, an l1 SVM on short texts that takes 760 passes had not converged after 3,000.
const FREE_ADAPTATIONS: f64 = 32.0;

/// Features sampled for the first step.
const SAMPLE: usize = 4096;

/// Under l1 on sparse rows, a long column's step is longer in proportion to its norm, from this share of lambda on and up
/// to this factor.
const BOOST: (f64, f64) = (0.25, 400.0);

/// A row's curvature comes from the many rare features that have a weight, so the few common ones can take longer steps at
/// little cost. It is their `mu` that keeps the bound behind. The benchmark's clicks take 12 passes with it, and 18 without.
#[derive(Clone, Copy)]
struct Boost {
    per_norm: f64,
}

impl Boost {
    fn of(task: &Task) -> Self {
        let l1 = task.objective.regularizer.elastic_net().l1;
        let applies = l1 > 0.0 && task.store.shape().layout == Layout::Sparse;
        Self { per_norm: if applies { 1.0 / (BOOST.0 * l1) } else { 0.0 } }
    }

    #[inline(always)]
    fn factor(self, norm: f64) -> f64 {
        (norm * self.per_norm).clamp(1.0, BOOST.1)
    }
}

/// What a pass showed.
pub(crate) struct Observed {
    pub movement: Movement,
    /// `sum (w_j - centre_j)^2 / eta_j`
    pub distance: f64,
    pub overshot: bool,
    /// For a loss with a kink: the part of the gap owed to the penalty, over the part owed to the rows.
    /// Steering by it takes about a fifth of the passes.
    pub gap_balance: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Steps {
    /// A feature's inverse step, `1 / eta_j`, is `per_square * norm_j^2 + fixed`.
    per_square: f64,
    fixed: f64,
    intercept_inverse_step: f64,
    rows: f64,
    /// `per_square` stays within twelve orders of magnitude of where it began.
    first_per_square: f64,
    adaptations: f64,
}

impl Steps {
    pub fn initial(task: &Task) -> Self {
        task.settings.eta.map_or_else(|| Self::from_data(task), |eta| Self::fixed(task, eta))
    }

    pub fn from_data(task: &Task) -> Self {
        let row_curvature = 1.0 / task.objective.curvature(2.0);
        let per_square = 1.0 / (task.all_rows * first_eta(task, row_curvature));
        let intercept_inverse_step = 1.0 / (INTERCEPT_SHARE * row_curvature);
        Self {
            per_square,
            fixed: f64::MIN_POSITIVE,
            intercept_inverse_step,
            first_per_square: per_square,
            ..Self::fixed(task, 1.0)
        }
    }

    /// One step for all features, which never adapts.
    pub fn fixed(task: &Task, eta: f64) -> Self {
        Self {
            per_square: 0.0,
            fixed: 1.0 / eta,
            intercept_inverse_step: 1.0 / eta,
            rows: task.all_rows,
            first_per_square: 0.0,
            adaptations: 0.0,
        }
    }

    /// Longer by this factor.
    pub fn lengthened(self, factor: f64) -> Self {
        Self {
            per_square: self.per_square / factor,
            intercept_inverse_step: self.intercept_inverse_step / factor,
            ..self
        }
    }

    /// With a proximal term on the intercept alone.
    pub fn only_for_intercept(self) -> Self {
        Self { per_square: 0.0, ..self }
    }

    /// For the next lambda of a path. Without l1, the best step follows from lambda itself.
    pub fn carried_over(self, task: &Task) -> Self {
        if task.objective.regularizer.elastic_net().l2 > 0.0 {
            Self::initial(task)
        } else {
            Self { adaptations: self.adaptations.min(CARRIED_ADAPTATIONS), ..self }
        }
    }

    /// One over the steps of the features from `first` on, and of the intercept after the last one.
    #[inline(always)]
    pub(super) fn fill_inverse_steps(&self, task: &Task, first: usize, inverse_steps: &mut [f64]) {
        let (norms, regularizer) = (&task.norms[first..], &task.objective.regularizer);
        let boost = Boost::of(task);
        let of_norm = |norm: f64| self.per_square * norm * (norm / boost.factor(norm)) + self.fixed;
        inverse_steps
            .iter_mut()
            .zip(norms)
            .for_each(|(inverse_step, norm)| *inverse_step = of_norm(norm.get()));
        if let Some(common) = task.common_norm {
            for (feature, inverse_step) in (first..task.features()).zip(&mut *inverse_steps) {
                let factor = regularizer.term(feature).l1 / regularizer.lambda();
                *inverse_step = if factor > 0.0 { factor * factor * of_norm(common) } else { *inverse_step };
            }
        }
        inverse_steps
            .iter_mut()
            .skip(norms.len())
            .for_each(|inverse_step| *inverse_step = self.intercept_inverse_step);
    }

    pub fn adapt(&mut self, observed: &Observed) {
        let Movement { rows, energy, row_curvature, .. } = observed.movement;
        let ratio = observed.distance / energy;
        let (excess, damping) = match observed.gap_balance {
            Some(balance) => ((ratio * balance / KINKED_RATIO).sqrt(), 1.0),
            None => (ratio / SMOOTH_RATIO, (FREE_ADAPTATIONS / (self.adaptations + 1.0)).min(1.0)),
        };
        if self.per_square == 0.0 || excess.is_nan() {
            return;
        }
        // Ever smaller corrections, so that the steps settle and the method's guarantee returns.
        self.adaptations += 1.0;
        let ceiling = match observed.gap_balance {
            Some(_) => 100.0,
            None if observed.overshot => 0.5,
            None => 10.0,
        };
        let factor = excess.clamp(1e-2, ceiling).powf(0.5 / self.adaptations.sqrt() * damping);
        let before = self.per_square;
        self.per_square =
            (before / factor).clamp(self.first_per_square * 1e-12, self.first_per_square * 1e12);
        let factor = before / self.per_square;
        // The intercept is a feature of mean square one, unless its share calls for more or less.
        let as_a_feature = 1.0 / (self.rows * self.per_square);
        let mean_curvature = factor
            * if rows > 0.0 {
                row_curvature / rows
            } else {
                1.0 / (INTERCEPT_SHARE * self.intercept_inverse_step)
            };
        self.intercept_inverse_step = 1.0
            / as_a_feature
                .min(mean_curvature / 2.0)
                .max(INTERCEPT_SHARE * mean_curvature)
                .clamp(1e-200, 1e200);
    }
}

/// The `eta` at which an average row has the `wanted` row curvature.
fn first_eta(task: &Task, wanted: f64) -> f64 {
    let (penalty, rows) = (task.objective.regularizer.elastic_net(), task.all_rows);
    let stride = task.features() / SAMPLE + 1;

    // A column shorter than the l1 threshold seldom gets a weight, and then adds no row curvature.
    let norms = task.norms.iter().step_by(stride).map(|norm| norm.get()).filter(|&norm| norm > penalty.l1);
    let boost = Boost::of(task);
    let mean_squares: Vec<_> = norms.map(|norm| (norm * norm / rows, boost.factor(norm))).collect();
    let total = |term: &dyn Fn(f64, f64) -> f64| {
        stride as f64 * mean_squares.iter().map(|&(square, boost)| term(square, boost)).sum::<f64>()
    };
    // A feature with less of a penalty than the others still needs a centre.
    if task.objective.regularizer.is_uniform()
        && !mean_squares.is_empty()
        && total(&|square, _| square / penalty.l2) <= NEEDS_NO_CENTRE * wanted
    {
        let largest = task.norms.iter().fold(0.0f64, |largest, norm| largest.max(norm.get()));
        // Replicas shorten every step, so with them the steps start where they can adapt to that.
        let has_replicas =
            task.peers().ranks() > 1 || useful_threads(task).is_some_and(|threads| threads > 1);
        let times = if has_replicas { 0.1 } else { 1e5 };
        return (times * largest * largest / rows / penalty.l2).max(if has_replicas { 0.0 } else { wanted });
    }
    let mut eta = wanted / total(&|_, boost| boost).max(1.0);
    let free = task.objective.regularizer.free_features(task.features()).count() as f64;
    while eta * (1.0 + free) < wanted
        && total(&|square, boost| square / (square / (eta * boost) + penalty.l2)) < 0.8 * wanted
    {
        eta *= 1.5;
    }
    eta
}

/// Nesterov's extrapolation of the centre, begun afresh whenever the objective rises.
#[derive(Serialize, Deserialize)]
pub(crate) struct Momentum {
    streak: f64,
    last_primal: f64,
}

impl Momentum {
    pub fn new() -> Self {
        Self { streak: 0.0, last_primal: f64::INFINITY }
    }

    /// Whether the objective has just risen by more than noise, given the absolute gap.
    pub fn overshot(&self, primal: f64, gap: f64) -> bool {
        primal - self.last_primal > OVERSHOOT * gap
    }

    /// The share of the last move to add to the new centre.
    pub fn next(&mut self, primal: f64) -> f64 {
        self.streak = if primal <= self.last_primal { self.streak + 1.0 } else { 0.0 };
        self.last_primal = primal;
        ((self.streak - 1.0) / (self.streak + 2.0)).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::Boost;

    #[test]
    fn only_long_columns_are_boosted_and_only_so_far() {
        let factors = [0.5, 2.0, 6.0, 1e9].map(|norm| Boost { per_norm: 0.5 }.factor(norm));
        assert_eq!(factors, [1.0, 1.0, 3.0, 400.0]);
        assert_eq!(Boost { per_norm: 0.0 }.factor(1e9), 1.0);
    }
}
