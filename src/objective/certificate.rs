//! Turns any dual variables `alpha`, with `mu = sum alpha_i x_i`, into a lower bound on the optimum:
//!
//! ```text
//! dual = - sum conjugate_i(alpha_i) - sum_j (|mu_j| - l1)_+^2 / (2 l2)
//! ```
//!
//! Two repairs make `alpha` feasible first. Both only shrink it, so it stays in the conjugate's domain.
//!
//! - An intercept needs `sum alpha = 0`, so the side that outweighs the other shrinks by a factor
//!   `1 - t`. That moves `mu_j` by at most `t * |that side| * |column j|` (Cauchy-Schwarz), and
//!   adding this to `|mu_j|` saves keeping the two sides of `mu` apart.
//! - Without an l2 term, every `|mu_j|` must be at most `l1`, so all of `alpha` shrinks to make it so.

use super::Objective;
use crate::error::Result;
use crate::store::{Column, NormBound};

/// Collects `mu` a feature at a time, so that no solver has to hold it as one vector.
pub(crate) struct Certificate<'a> {
    objective: &'a Objective,
    duals: &'a Column,
    /// The factors on the negative and on the positive dual variables that make them sum to zero.
    balance: [f64; 2],
    /// The norm of the change that this makes.
    moved: f64,
    largest: f64,
    squared_excess: f64,
}

impl<'a> Certificate<'a> {
    pub fn begin(objective: &'a Objective, duals: &'a Column) -> Result<Self> {
        let mut certificate =
            Self { objective, duals, balance: [1.0; 2], moved: 0.0, largest: 0.0, squared_excess: 0.0 };
        if objective.intercept {
            let (mut sums, mut squares) = ([0.0; 2], [0.0; 2]);
            duals.for_each_window(|_, duals| {
                // Summing by window first keeps the rounding small on billions of rows.
                for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
                    let sizes = duals.iter().map(|dual| (sign * dual).max(0.0));
                    let (sum, square) =
                        sizes.fold((0.0, 0.0), |(sum, square), size| (sum + size, square + size * size));
                    sums[side] += sum;
                    squares[side] += square;
                }
                Ok(())
            })?;
            if sums[0] != sums[1] {
                let heavier = usize::from(sums[1] > sums[0]);
                certificate.balance[heavier] = sums[1 - heavier] / sums[heavier];
                certificate.moved = (1.0 - certificate.balance[heavier]) * f64::sqrt(squares[heavier]);
            }
        }
        Ok(certificate)
    }

    #[inline(always)]
    pub fn add_feature(&mut self, mu: f64, norm: NormBound) {
        let size = mu.abs() + self.moved * norm.get();
        self.largest = self.largest.max(size);
        // A NaN must spoil the bound, and `max` would drop it.
        let excess = size - self.objective.penalty.l1;
        self.squared_excess += if excess <= 0.0 { 0.0 } else { excess * excess };
    }

    /// The bound, once every feature has been added. It is never below 0, which always holds.
    pub fn finish(self, targets: &Column) -> Result<f64> {
        let penalty = self.objective.penalty;
        let mut best = 0.0f64;
        if penalty.l2 > 0.0 {
            best = best.max(-self.conjugates(targets, 1.0)? - self.squared_excess / (2.0 * penalty.l2));
        }
        if penalty.l1 > 0.0 && !self.squared_excess.is_nan() {
            best = best.max(-self.conjugates(targets, (penalty.l1 / self.largest).min(1.0))?);
        }
        Ok(best)
    }

    fn conjugates(&self, targets: &Column, scale: f64) -> Result<f64> {
        self.objective.conjugates(self.duals, targets, self.balance.map(|factor| factor * scale))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::objective::{Loss, Penalty, RowLoss, Targets};
    use crate::runtime::Workspace;
    use crate::testing::seeded;

    /// The bound for one feature `x`, from the slopes of the loss at the model `(w, b)`; and that model's objective.
    fn bound_and_value(objective: &Objective, rows: &[(f64, f64)], w: f64, b: f64) -> (f64, f64) {
        let workspace = Workspace::for_tests(16 << 20);
        let column = |items: Vec<f64>| {
            let column = Column::zeroed(items.len() as u64, &workspace).unwrap();
            column.write(0, &items).map(|()| column).unwrap()
        };
        let slopes: Vec<f64> =
            rows.iter().map(|&(x, y)| objective.loss.dual_step(y, 0.0, w * x + b, 0.0).0).collect();
        let mu = rows.iter().zip(&slopes).map(|(row, slope)| row.0 * slope).sum();
        let duals = column(slopes);
        let mut certificate = Certificate::begin(objective, &duals).unwrap();
        certificate
            .add_feature(mu, NormBound::above(rows.iter().map(|row| row.0 * row.0).sum::<f64>().sqrt()));
        let value = rows.iter().map(|&(x, y)| objective.loss.value(y, w * x + b)).sum::<f64>()
            + objective.penalty.value(&[w]);
        (certificate.finish(&column(rows.iter().map(|row| row.1).collect())).unwrap(), value)
    }

    fn objective(loss: Loss, penalty: Penalty) -> Objective {
        Objective {
            loss: loss.scalar(),
            named_loss: loss,
            targets: Targets::Numbers,
            penalty: penalty.scaled(1.0),
            intercept: true,
        }
    }

    #[test]
    fn the_gap_closes_at_the_lasso_solution() {
        // Centred x, so b is the mean of y and w is (x . y - lambda) / |x|^2.
        let (bound, value) =
            bound_and_value(&objective(Loss::Squared, Penalty::L1), &[(-1.0, 0.0), (1.0, 4.0)], 1.5, 2.0);
        assert_eq!((bound, value), (1.75, 1.75));
    }

    proptest! {
        #![proptest_config(seeded(200))]
        #[test]
        fn no_model_is_below_any_bound(
            rows in prop::collection::vec((-2.0..3.0f64, prop::sample::select(vec![-1.0, 1.0])), 2..12),
            loss in prop::sample::select(vec![Loss::Squared, Loss::Logistic, Loss::Hinge, Loss::Quantile(0.8)]),
            ratio in prop::sample::select(vec![0.0, 0.5, 1.0]),
        ) {
            let objective = objective(loss, Penalty::ElasticNet(ratio));
            let grid = (0..81).map(|cell| bound_and_value(&objective, &rows, f64::from(cell / 9 - 4) / 4.0, f64::from(cell % 9 - 4) / 4.0));
            let (bound, value) = grid.fold((0.0f64, f64::MAX), |best, found| (best.0.max(found.0), best.1.min(found.1)));
            prop_assert!(bound <= value + 1e-12, "{bound} > {value}");
        }
    }
}
