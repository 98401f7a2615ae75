//! The objective at a model, and how far rounding can have moved that.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Bound, Certifier};
use crate::error::Result;
use crate::problem::{OutputKind, RowLoss};

/// The objective of a model. Only the certifier can make one, or change it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Primal {
    pub(super) value: f64,
    pub(super) loss: LossSum,
    /// The model, once written in the data's units, costs within this much of `value`.
    pub(super) doubt: f64,
    /// Whether every row is fitted but for the rounding of its label.
    pub(super) is_zero: bool,
}

/// The sum of the rows' losses under one model, which holds under any penalty.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LossSum {
    pub(super) sum: f64,
    /// Of that model.
    pub(super) checksum: u64,
}

impl LossSum {
    pub(super) fn of(model: &[f64], sum: f64) -> Self {
        Self { sum, checksum: xxh3_64(bytemuck::cast_slice(model)) }
    }

    pub fn is_of(&self, model: &[f64]) -> bool {
        self.checksum == Self::of(model, 0.0).checksum
    }
}

/// The share of an `objective` that `bound` leaves open.
pub(crate) fn relative_gap(objective: f64, bound: f64) -> f64 {
    if bound >= objective { 0.0 } else { 1.0 - bound / objective }
}

impl Primal {
    pub const UNMEASURED: Self = Self {
        value: f64::INFINITY,
        loss: LossSum { sum: f64::INFINITY, checksum: 0 },
        doubt: 0.0,
        is_zero: false,
    };

    pub fn value(&self) -> f64 {
        self.value
    }

    pub fn loss(&self) -> LossSum {
        self.loss
    }

    /// Whether the penalty adds nothing to it.
    pub fn is_all_loss(&self) -> bool {
        self.value == self.loss.sum
    }

    /// The share of it that `bound` leaves open.
    pub fn gap(&self, bound: f64) -> f64 {
        if self.is_zero { 0.0 } else { relative_gap(self.value, bound) }
    }

    /// Whether the model is certainly within `tol` of the optimum.
    pub fn is_certified(&self, bound: Bound, tol: f64) -> bool {
        self.is_zero || (self.value.is_finite() && self.value + self.doubt - bound.get() <= tol * self.value)
    }

    /// Whether rounding may have moved it by more than this `share`.
    pub fn is_in_doubt(&self, share: f64) -> bool {
        self.value.is_finite() && self.doubt > share * self.value
    }

    /// Whether `bound` is above the objective by more than rounding, which only a bug can cause.
    pub fn refutes(&self, bound: Bound) -> bool {
        bound.get() > self.value + self.doubt
    }
}

impl Certifier<'_> {
    /// The objective at `model` under this problem's penalty. None if `loss` is another model's.
    pub fn reprice(&self, model: &[f64], loss: LossSum) -> Option<Primal> {
        loss.is_of(model).then(|| self.primal(model, loss.sum))
    }

    /// From the sum of the losses of all rows.
    pub(super) fn primal(&self, model: &[f64], loss: f64) -> Primal {
        let (objective, error) = (self.objective, self.error_of_scores(model));
        // One rank's penalty counts, so that all get one number even if their processors round differently.
        let value = loss + self.peers().take_from(0, objective.regularizer.value(model));
        let (steepest, mut smoothness) = (objective.loss.steepest(), objective.loss.smoothness());
        // Adding an offset, or taking the logarithm of a label, rounds a score once more.
        let error = error + 2.0 * f64::EPSILON * objective.size_of_shifts;
        if let Some(labels) = &objective.log_labels {
            // Within half a unit of its score, a row's curvature is at most four times its loss and its scale.
            let is_near = error < 0.5 * labels.least_weight.sqrt();
            smoothness = if is_near {
                4.0 * (labels.largest_scale + loss / labels.least_weight)
            } else {
                f64::INFINITY
            };
        }
        if objective.samples.is_some() {
            // Each built-in one has a gradient whose square is at most this times twice the loss.
            smoothness = 4.0 * self.all_rows;
        }
        // The factors of 2 cover a joint loss, whose slope and curvature are spread over two scores.
        let by_slope = 2.0 * steepest * (self.all_rows * objective.mean_weight).sqrt() * error;
        let by_curvature = 2.0 * (smoothness * loss).sqrt() * error + smoothness * error * error;
        let moved = if error == 0.0 { 0.0 } else { by_slope.min(by_curvature) };
        Primal {
            value,
            loss: LossSum::of(model, loss),
            doubt: moved + self.rounding_of_losses(model.len()) * value,
            is_zero: false,
        }
    }

    /// The share by which adding up the losses, and the penalties of so many `weights`, can be off.
    pub(super) fn rounding_of_losses(&self, weights: usize) -> f64 {
        // Rows are summed by segment, and segments are at most as many as chunks or rows.
        let chunks = (self.store.chunk_count() + 8 * self.store.largest_chunk().0) as f64;
        (self.peers().largest(chunks).min(self.all_rows) + weights as f64 + 16.0) * f64::EPSILON
    }

    /// The most that rounding can have moved the rows' scores, as the root of the weighted sum of squares.
    fn error_of_scores(&self, model: &[f64]) -> f64 {
        let (outputs, ones) = (self.objective.outputs, self.all_rows.sqrt());
        let (weights, intercepts) = model.split_at(model.len() - outputs);
        let dead_zone = self.objective.loss.piecewise().map_or(0.0, |loss| loss.dead_zone);
        let mut size = ones * (intercepts.iter().map(|intercept| intercept.abs()).sum::<f64>() + dead_zone);
        let (scaling, mut terms) = (self.store.lens.scaling.as_ref(), 0);
        for (feature, (own, norm)) in weights.chunks_exact(outputs).zip(self.norms).enumerate() {
            let weight: f64 = own.iter().map(|weight| weight.abs()).sum();
            // The written model takes a centre back into its intercept.
            let centre =
                scaling.map_or(0.0, |scaling| (scaling.centre(feature) * scaling.factor(feature)).abs());
            (size, terms) =
                (size + weight * (norm.get() + ones * centre), terms + usize::from(weight != 0.0));
        }
        let terms = terms.min(self.peers().largest(self.store.largest_chunk().1 as f64) as usize);
        (terms + 4) as f64 * f64::EPSILON * size * self.objective.mean_weight.sqrt()
    }

    fn allows_zeros(&self) -> bool {
        (0..self.store.features()).all(|feature| self.objective.term(feature).clamp(0.0) == 0.0)
    }

    /// Intercepts that fit every row at no cost, as with a constant label, once the labels are known.
    pub fn perfect_intercepts(&self) -> Result<Option<(Vec<f64>, Primal)>> {
        let objective = self.objective;
        if objective.targets.kind() != OutputKind::Amounts
            || objective.extras.has_offset
            || (objective.loss.piecewise().is_none() && objective.log_labels.is_none())
            || !self.allows_zeros()
        {
            return Ok(None);
        }
        let mut ranges = vec![(f64::MAX, f64::MIN); objective.outputs];
        self.columns.for_each_row(|_, labels, weight| {
            for ((least, greatest), &label) in ranges.iter_mut().zip(labels).filter(|_| weight > 0.0) {
                (*least, *greatest) = (least.min(label), greatest.max(label));
            }
        })?;
        let fit = |(least, greatest): (f64, f64)| {
            let ends = [self.peers().least(least), self.peers().largest(greatest)];
            if objective.log_labels.is_some() {
                return (ends[0] == ends[1] && (objective.intercept || ends[0] == 1.0))
                    .then_some(ends[0].ln());
            }
            let intercept = if objective.intercept { f64::midpoint(ends[0], ends[1]) } else { 0.0 };
            ends.iter()
                .all(|&end| objective.loss.precise_value(end, intercept.into()) == 0.0)
                .then_some(intercept)
        };
        let Some(intercepts) = ranges.iter().copied().map(fit).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        // The logarithm of a label is rounded.
        let of_a_row = ranges
            .iter()
            .zip(&intercepts)
            .map(|(range, &own)| objective.loss.precise_value(self.peers().largest(range.1), own.into()));
        let value = self.all_rows * objective.mean_weight * of_a_row.sum::<f64>();
        let loss = LossSum { sum: value, checksum: 0 };
        Ok(Some((intercepts, Primal { value, loss, doubt: 0.0, is_zero: true })))
    }
}
