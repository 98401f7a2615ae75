//! Turns any dual variables `alpha`, with `mu = sum alpha_i x_i`, into a lower bound on the optimum:
//!
//! ```text
//! dual = - sum conjugate_i(alpha_i) - sum_j (|mu_j| - l1)_+^2 / (2 l2)
//! ```
//!
//! Two repairs make `alpha` feasible first. Both only shrink it, so it stays in the conjugate's domain.
//!
//! - An intercept needs a [`Balance`]. That moves `mu_j` by at most the norm of the change times the
//!   norm of column `j` (Cauchy-Schwarz), and adding this to `|mu_j|` saves summing `mu` again.
//! - Without an l2 term, the dual norm of `mu` must be at most lambda, so all of `alpha` shrinks to
//!   make it so. Outputs that neither the loss nor the penalty ties together shrink apart.

use super::balance::Balance;
use crate::error::Result;
use crate::problem::{DualNorm, Objective, RowColumns, VectorLoss};
use crate::store::NormBound;

/// Features that are walked once for each output.
const RUN: usize = 256;

/// Collects `mu` in runs of features, so that no solver has to hold it as one vector.
pub(crate) struct Certificate<'a> {
    objective: &'a Objective,
    columns: &'a RowColumns,
    balance: Balance,
    /// For each output, the largest `|mu_j|`, and the sum of the squared excesses over l1.
    sizes: Vec<[f64; 2]>,
    structured: Option<DualNorm<'a>>,
}

impl<'a> Certificate<'a> {
    /// The most that it allocates.
    pub fn cost(objective: &Objective, features: usize) -> usize {
        Balance::cost(objective)
            + objective.structure.as_ref().map_or(0, |structure| structure.cost(features, objective.outputs))
    }

    pub fn begin(objective: &'a Objective, columns: &'a RowColumns) -> Result<Self> {
        let structured =
            objective.structure.as_ref().map(|structure| DualNorm::new(structure, objective.outputs));
        let (balance, sizes) = (Balance::find(objective, columns)?, vec![[0.0; 2]; objective.outputs]);
        Ok(Self { objective, columns, balance, sizes, structured })
    }

    /// Takes the next features, as many as have both a norm and a `mu` for every output.
    pub fn add_features(&mut self, mu: &[f64], norms: &[NormBound]) {
        let (outputs, l1) = (self.objective.outputs, self.objective.penalty.l1);
        if let Some(dual_norm) = &mut self.structured {
            let features = mu.chunks_exact(outputs).zip(norms);
            return features
                .for_each(|(mu, norm)| dual_norm.add_feature(mu, &self.balance.moved, norm.get()));
        }
        for (mu, norms) in mu.chunks(RUN * outputs).zip(norms.chunks(RUN)) {
            for (output, (moved, sizes)) in self.balance.moved.iter().zip(&mut self.sizes).enumerate() {
                let [mut largest, mut squares] = *sizes;
                for (mu, norm) in mu[output..].iter().step_by(outputs).zip(norms) {
                    let size = mu.abs() + moved * norm.get();
                    largest = if size > largest { size } else { largest };
                    // A NaN must spoil the bound, and `max` would drop it.
                    let excess = size - l1;
                    squares += if excess <= 0.0 { 0.0 } else { excess * excess };
                }
                *sizes = [largest, squares];
            }
        }
    }

    /// The penalty's dual norm of `mu`; for an elastic net, that of its l1 term.
    pub fn dual_norm(&self) -> f64 {
        self.structured.as_ref().map_or_else(
            || self.sizes.iter().fold(0.0, |largest, size| size[0].max(largest)),
            DualNorm::total,
        )
    }

    /// The bound, once every feature has been added. It is never below 0, which always holds.
    pub fn finish(mut self) -> Result<f64> {
        let mut penalty = self.objective.penalty;
        let tied = self.structured.is_some() || self.objective.named_loss.joint().is_some();
        if tied {
            let largest = self.dual_norm();
            self.sizes = vec![[largest, self.sizes.iter().map(|size| size[1]).sum::<f64>() + 0.0 * largest]];
            penalty.l1 = self.objective.structure.as_ref().map_or(penalty.l1, |structure| structure.lambda);
        }
        let conjugates = |scale: &dyn Fn(f64) -> f64| -> Result<Vec<f64>> {
            let scaled = self.balance.factors.iter().zip(self.sizes.iter().cycle());
            let factors: Vec<_> =
                scaled.map(|(factors, size)| factors.map(|factor| factor * scale(size[0]))).collect();
            let totals = conjugates(self.objective, self.columns, &factors)?;
            Ok(if tied { vec![totals.iter().sum()] } else { totals })
        };
        let mut best = vec![0.0f64; self.sizes.len()];
        if penalty.l2 > 0.0 {
            for ((best, conjugate), size) in best.iter_mut().zip(conjugates(&|_| 1.0)?).zip(&self.sizes) {
                *best = best.max(-conjugate - size[1] / (2.0 * penalty.l2));
            }
        }
        if penalty.l1 > 0.0 && !self.sizes.iter().any(|size| size[1].is_nan()) {
            for (best, conjugate) in
                best.iter_mut().zip(conjugates(&|largest| (penalty.l1 / largest).min(1.0))?)
            {
                *best = best.max(-conjugate);
            }
        }
        // Processors may round a singular value differently, and all ranks must get one number.
        Ok(self.columns.peers.take_from(0, best.iter().sum()))
    }
}

/// The sum of the rows' conjugates.
pub(crate) fn total_conjugate(objective: &Objective, columns: &RowColumns) -> Result<f64> {
    Ok(conjugates(objective, columns, &Balance::none(objective.outputs).factors)?.iter().sum())
}

/// For each output, the sum of the rows' conjugates after the `factors` of a [`Balance`].
fn conjugates(objective: &Objective, columns: &RowColumns, factors: &[[f64; 2]]) -> Result<Vec<f64>> {
    let factor = |output: usize, dual: f64| factors[output][usize::from(dual > 0.0)];
    let (mut totals, mut loss) = (vec![0.0; objective.outputs], VectorLoss::new(objective));
    if let [total] = &mut totals[..] {
        columns.for_each_window(|window| {
            let rows = window.duals.iter().zip(window.labels).enumerate();
            let conjugate = |(row, (&dual, &label))| {
                objective.loss_at(label, window.weight_of(row)).conjugate(dual * factor(0, dual))
            };
            *total += rows.map(conjugate).sum::<f64>();
            Ok(())
        })?;
    } else {
        columns.for_each_row(|duals, labels, weight| {
            loss.take_row(labels, weight).add_conjugates(duals, factor, &mut totals)
        })?;
    }
    columns.peers.sum(&mut totals);
    Ok(totals)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::problem::{Loss, Penalty, Problem};
    use crate::runtime::Workspace;
    use crate::store::{Conversion, convert_matrix};
    use crate::testing::seeded;

    /// For rows of one feature `x` and a label, and for each model: the bound from the slopes of the
    /// loss at that model, and its objective.
    fn bounds_and_values(
        loss: Loss,
        penalty: Penalty,
        rows: &[(f64, f64)],
        models: &[Vec<f64>],
    ) -> Vec<(f64, f64)> {
        let matrix = rows.iter().map(|&(x, label)| (label, [(0, x)].into_iter()));
        let store = convert_matrix(matrix, &Conversion::default(), &Workspace::for_tests(16 << 20)).unwrap();
        let objective = Objective::new(&Problem::new(loss, penalty), loss, &store).unwrap();
        let (outputs, mut loss) = (objective.outputs, VectorLoss::new(&objective));
        let columns = RowColumns::new(&store, outputs).unwrap();
        let measure = |model: &Vec<f64>| {
            let (mut mu, mut value) = (vec![0.0; outputs], objective.penalty_of(&model[..2 * outputs]));
            for (row, &(x, label)) in (0..).zip(rows) {
                let scores: Vec<f64> =
                    (0..outputs).map(|output| model[output] * x + model[outputs + output]).collect();
                let mut slopes = vec![0.0; outputs];
                loss.take_row(&[label], 1.0).dual_step(&mut slopes, &scores, &mut vec![0.0; outputs]);
                value += loss.value(&scores);
                mu.iter_mut().zip(&slopes).for_each(|(mu, slope)| *mu += x * slope);
                columns.duals.write(row, &slopes).and_then(|()| columns.labels.write(row, &[label])).unwrap();
            }
            let mut certificate = Certificate::begin(&objective, &columns).unwrap();
            certificate.add_features(
                &mu,
                &[NormBound::above(rows.iter().map(|row| row.0 * row.0).sum::<f64>().sqrt())],
            );
            (certificate.finish().unwrap(), value)
        };
        models.iter().map(measure).collect()
    }

    #[test]
    fn the_gap_closes_at_the_lasso_solution() {
        // Centred x, so b is the mean of y and w is (x . y - lambda) / |x|^2.
        let found =
            bounds_and_values(Loss::Squared, Penalty::L1, &[(-1.0, 0.0), (1.0, 4.0)], &[vec![1.5, 2.0]]);
        assert_eq!(found, [(1.75, 1.75)]);
    }

    proptest! {
        #![proptest_config(seeded(100))]
        #[test]
        fn no_model_is_below_any_bound(
            xs in prop::collection::vec(-2.0..3.0f64, 3..12),
            classes in 2..4u32,
            loss in prop::sample::select(vec![Loss::Squared, Loss::Logistic, Loss::Hinge, Loss::Quantile(0.8), Loss::Multinomial, Loss::CrammerSinger]),
            penalty in prop::sample::select(vec![Penalty::L1, Penalty::L2, Penalty::ElasticNet(0.5), Penalty::GroupLasso, Penalty::Nuclear]),
            models in prop::collection::vec(prop::collection::vec(-0.8..0.8f64, 6), 100),
        ) {
            let rows: Vec<_> = xs.into_iter().zip((0..classes).cycle().map(f64::from)).collect();
            let found = bounds_and_values(loss, penalty, &rows, &models);
            let (bound, value) = found.iter().fold((0.0f64, f64::MAX), |best, found| (best.0.max(found.0), best.1.min(found.1)));
            prop_assert!(bound <= value + 1e-12, "{bound} > {value}");
        }
    }
}
