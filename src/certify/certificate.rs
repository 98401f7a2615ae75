//! Turns any dual variables `alpha`, with `mu = sum alpha_i x_i`, into a lower bound on the optimum:
//!
//! ```text
//! dual = - sum conjugate_i(alpha_i) - sum_j (|mu_j| - l1)_+^2 / (2 l2)
//! ```
//!
//! `alpha` is made feasible first: moved into the conjugate's domain, and then only shrunk.
//!
//! - An intercept needs a [`Balance`]. That moves `mu_j` by at most the length of the change times the
//!   norm of column `j` (Cauchy-Schwarz), and adding this to `|mu_j|` saves summing `mu` again.
//!   What rounding can have done to `mu_j` is added in the same way.
//! - Without an l2 term, the dual norm of `mu` must be at most lambda, so all of `alpha` shrinks to
//!   make it so. Outputs that neither the loss nor the penalty ties together shrink apart.

use serde::{Deserialize, Serialize};

use super::balance::Balance;
use super::compensated::CompensatedSum;
use super::tally::{CONJUGATE_ROUNDING, Reach, Tally};
use super::term_sums::TermSums;
use super::{Certifier, MuSum, Rounding, SavedSums};
use crate::error::Result;
use crate::problem::Objective;
use crate::store::NormBound;

/// A number that the optimum is at least. No loss is negative, so 0 always is one.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Bound(f64);

impl Bound {
    pub fn get(self) -> f64 {
        self.0
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

/// What some dual variables are worth.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Judgement {
    pub bound: Bound,
    /// Whether `mu` was summed afresh for it.
    pub is_fresh: bool,
    /// What the bound would be if nothing had been rounded. It is only for steering.
    pub estimate: f64,
    /// The length of the dual variables.
    pub length: f64,
}

impl Judgement {
    pub(super) fn of_fresh(bound: f64) -> Self {
        Self { bound: Bound(bound), is_fresh: true, estimate: bound, length: 0.0 }
    }
}

/// Collects `mu` in runs of features, so that no solver has to hold it as one vector.
pub(crate) struct Certificate<'a> {
    certifier: Certifier<'a>,
    balance: Balance,
    /// With the allowance for rounding, and without it.
    safe: Tally<'a>,
    plain: Tally<'a>,
    is_fresh: bool,
    next_feature: usize,
}

impl<'a> Certificate<'a> {
    /// The most that it allocates.
    pub fn cost(objective: &Objective, features: usize) -> usize {
        let structure = objective.structure.as_ref();
        Balance::cost(objective)
            + 2 * structure.map_or(0, |structure| structure.cost(features, objective.outputs))
    }

    /// For the certifier's dual variables, whose `mu` has this `rounding`.
    pub fn begin(certifier: Certifier<'a>, rounding: Rounding) -> Result<Self> {
        let (objective, balance) = (certifier.objective, Balance::find(&certifier)?);
        let share = rounding.share + balance.rounding;
        let safe = balance
            .outputs
            .iter()
            .map(|own| own.moved + share * (own.length + own.moved) + rounding.per_norm);
        Ok(Self {
            safe: Tally::new(objective, safe.collect(), rounding.fixed),
            plain: Tally::new(objective, balance.outputs.iter().map(|own| own.moved).collect(), 0.0),
            is_fresh: rounding.is_fresh,
            next_feature: 0,
            certifier,
            balance,
        })
    }

    /// For dual variables that are known to lie near feasible ones, which need no factors.
    pub(super) fn of_balanced(certifier: Certifier<'a>, rounding: Rounding) -> Result<Self> {
        let begun = Self::begin(certifier, rounding)?;
        Ok(Self { balance: begun.balance.without_factors(), ..begun })
    }

    /// Takes the next features, as many as have both a norm and a `mu` for every output.
    #[inline(always)]
    pub fn add_features(&mut self, mu: &[f64], norms: &[NormBound]) {
        let objective = self.certifier.objective;
        self.safe.add_features(objective, self.next_feature, mu, norms);
        self.plain.add_features(objective, self.next_feature, mu, norms);
        self.next_feature += norms.len().min(mu.len() / objective.outputs);
    }

    /// Takes the next feature, each of whose cells is known to within its `slack`.
    pub(super) fn add_feature(&mut self, mu: &[f64], slack: &[f64]) {
        let (term, norm) = (
            self.certifier.objective.bound_term(self.next_feature),
            self.certifier.norms[self.next_feature].get(),
        );
        let l1 = term.l1;
        self.next_feature += 1;
        for tally in [&mut self.safe, &mut self.plain] {
            tally
                .terms
                .iter_mut()
                .zip(mu.iter().zip(slack))
                .for_each(|(sums, (&mu, &slack))| sums.add(term, mu, slack, norm));
            match &mut tally.structured {
                Some(dual_norm) => dual_norm.add_feature(mu, slack),
                None => (tally.reaches.iter_mut().zip(mu.iter().zip(slack)))
                    .for_each(|(reach, (mu, slack))| reach.add(mu.abs() + slack, l1)),
            }
        }
    }

    /// What is taken off an output's targets, which is free only if its dual variables sum to zero.
    pub(super) fn centre(&self, output: usize) -> f64 {
        self.balance.outputs[output].centre
    }

    /// Once every feature has been added.
    pub fn finish(self) -> Result<Judgement> {
        self.finish_less(0.0)
    }

    /// The same, where the true dual variables may have conjugates larger by `excess`.
    pub(super) fn finish_less(self, excess: f64) -> Result<Judgement> {
        let Certifier { objective, store, tol, .. } = self.certifier;
        let share = (store.features() + objective.outputs.pow(2) + 8) as f64 * f64::EPSILON;
        let (safe, plain) = (self.safe.finish(objective, share), self.plain.finish(objective, 0.0));
        let (mut bounds, mut estimates) = (vec![0.0f64; safe.len()], vec![0.0f64; safe.len()]);
        let keep_better = |best: &mut [f64], found: &mut dyn Iterator<Item = f64>| {
            best.iter_mut()
                .zip(found)
                .for_each(|(best, found)| *best = if found.is_finite() { best.max(found) } else { *best })
        };
        if objective.terms.is_some() {
            let found = self.with_terms(share)?;
            keep_better(&mut bounds, &mut found.iter().map(|found| found[0]));
            keep_better(&mut estimates, &mut found.iter().map(|found| found[1]));
        } else if objective.penalty.l2 > 0.0 {
            let sums = self.conjugates(&vec![1.0; safe.len()])?;
            let paid = |reach: &Reach| reach.squares / (2.0 * objective.penalty.l2);
            keep_better(
                &mut bounds,
                &mut sums.iter().zip(&safe).map(|(sum, reach)| -sum[0] - sum[1] - paid(reach)),
            );
            keep_better(
                &mut estimates,
                &mut sums.iter().zip(&plain).map(|(sum, reach)| -sum[0] - paid(reach)),
            );
        }
        if objective.threshold() > 0.0 && objective.terms.is_none() {
            let shrink = |reach: &Reach| {
                if reach.squares.is_nan() { 0.0 } else { (objective.threshold() / reach.dual_norm).min(1.0) }
            };
            let paid = [safe[0].paid, plain[0].paid];
            let [safe, plain] = [safe, plain].map(|reaches| reaches.iter().map(shrink).collect::<Vec<_>>());
            let mut sums = self.conjugates(&safe)?;
            keep_better(&mut bounds, &mut sums.iter().map(|sum| -sum[0] - sum[1] - paid[0]));
            if self
                .certifier
                .peers()
                .any(safe.iter().zip(&plain).any(|(safe, plain)| *safe < plain * (1.0 - tol / 100.0)))
            {
                sums = self.conjugates(&plain)?;
            }
            keep_better(&mut estimates, &mut sums.iter().map(|sum| -sum[0] - paid[1]));
        }
        let bound =
            (bounds.iter().sum::<f64>() * (1.0 - bounds.len() as f64 * f64::EPSILON) - excess).max(0.0);
        // Processors may round a singular value differently, and all ranks must get one number.
        let first = |number: f64| self.certifier.peers().take_from(0, number);
        Ok(Judgement {
            bound: Bound(first(bound)),
            is_fresh: self.is_fresh,
            estimate: first(bound.max(estimates.iter().sum())),
            length: self.balance.outputs.iter().fold(0.0, |longest, own| own.length.max(longest)),
        })
    }

    /// The bound and the estimate, for each output or for all.
    fn with_terms(&self, share: f64) -> Result<Vec<[f64; 2]>> {
        let [safe, plain] =
            [&self.safe.terms, &self.plain.terms].map(|sums| match self.certifier.objective.is_joint() {
                true => vec![sums.iter().fold(TermSums::NONE, TermSums::join)],
                false => sums.clone(),
            });
        let of_rows = |sums: &[TermSums], overlooks_free| {
            self.conjugates(&sums.iter().map(|own| own.shrink(overlooks_free)).collect::<Vec<_>>())
        };
        let (safe_rows, plain_rows) = (of_rows(&safe, false)?, of_rows(&plain, true)?);
        let found = |output: usize| {
            let (safe, plain, [conjugates, rounding]) = (safe[output], plain[output], plain_rows[output]);
            // An audit can remove the pressure on free features. That costs about the share of the dual variables
            // that it moves, times the size of their conjugates.
            let moved = plain.free_squares.sqrt() / self.balance.outputs[output].length;
            [
                -safe_rows[output][0] - safe_rows[output][1] - safe.paid(safe.shrink(false), share),
                -conjugates
                    - plain.paid(plain.shrink(true), 0.0)
                    - moved * rounding / self.conjugate_rounding(),
            ]
        };
        Ok((0..safe.len()).map(found).collect())
    }

    fn conjugate_rounding(&self) -> f64 {
        CONJUGATE_ROUNDING * self.certifier.objective.outputs as f64 + 2.0 * self.balance.rounding
    }

    /// With the balanced dual variables shrunk by `factors`, one for each output or one for all:
    /// for each of those, the sum of the conjugates, and the most that rounding can have taken from it.
    fn conjugates(&self, factors: &[f64]) -> Result<Vec<[f64; 2]>> {
        let (objective, balance, last) = (self.certifier.objective, &self.balance, factors.len() - 1);
        let empty = (CompensatedSum::default(), 0.0);
        let lanes = self.certifier.sum_duals(
            vec![empty; factors.len()],
            #[inline(always)]
            |sums, cell| {
                let (group, centre) = (cell.output.min(last), balance.outputs[cell.output].centre);
                let (value, size) = cell.conjugate(objective, factors[group] * balance.factor(&cell), centre);
                sums[group].0.add(value);
                sums[group].1 += size;
            },
        )?;
        let share = self.conjugate_rounding();
        let total = |group: usize| {
            lanes.iter().fold(empty, |all, lane| (all.0.join(lane[group].0), all.1 + lane[group].1))
        };
        let mut sums: Vec<_> =
            (0..factors.len()).map(total).map(|(value, size)| [value.get(), share * size]).collect();
        self.certifier.peers().sum(sums.as_flattened_mut());
        Ok(sums)
    }
}

impl<'a> Certifier<'a> {
    fn certificate_of(&self, sums: &MuSum) -> Result<Certificate<'a>> {
        let mut certificate = Certificate::begin(*self, sums.rounding())?;
        certificate.add_features(sums, self.norms);
        Ok(certificate)
    }

    /// What the dual variables prove, if `sums` is their `mu`.
    pub fn judge(&self, sums: &MuSum) -> Result<Judgement> {
        self.certificate_of(sums)?.finish()
    }

    /// Nothing, if `sums` is only a guess.
    pub fn judge_saved(&self, sums: &SavedSums) -> Result<Option<Judgement>> {
        if !sums.proves_at(self.objective.threshold()) {
            return Ok(None);
        }
        let mut certificate = Certificate::begin(*self, sums.rounding)?;
        sums.mu.for_each_window(|first, mu| {
            certificate.add_features(mu, &self.norms[first as usize..]);
            Ok(())
        })?;
        certificate.finish().map(Some)
    }

    /// The penalty's dual norm of `mu`; for an elastic net, that of its l1 term.
    pub fn dual_norm(&self, sums: &MuSum) -> Result<f64> {
        let reaches = self.certificate_of(sums)?.plain.finish(self.objective, 0.0);
        Ok(reaches.iter().fold(0.0, |largest, reach| reach.dual_norm.max(largest)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::problem::{Loss, Penalty, Problem, RowColumns};
    use crate::runtime::Workspace;
    use crate::store::{Conversion, convert_matrix};
    use crate::testing::seeded;

    /// For rows of one feature `x` and a label, and for each model: the bound from the slopes of the
    /// loss at that model times `stretch`, and its objective.
    fn bounds_and_values(
        loss: Loss,
        penalty: Penalty,
        rows: &[(f64, f64)],
        models: &[Vec<f64>],
        stretch: f64,
    ) -> Vec<(f64, f64)> {
        let matrix = rows.iter().map(|&(x, label)| (label, [(0, x)].into_iter()));
        let store = convert_matrix(matrix, &Conversion::default(), &Workspace::for_tests(16 << 20)).unwrap();
        let objective = Objective::new(&Problem::new(loss, penalty), loss, &store).unwrap();
        let (columns, norms) =
            (RowColumns::new(&store, objective.outputs).unwrap(), store.column_norms().unwrap());
        let certifier = Certifier {
            store: &store,
            objective: &objective,
            columns: &columns,
            norms: &norms,
            all_rows: rows.len() as f64,
            tol: 0.0,
        };
        let measure = |model: &Vec<f64>| {
            let (_, cost) = certifier.take_slopes(&model[..2 * objective.outputs]).unwrap();
            columns.duals.update_entries(|_, duals| duals[0] *= stretch).unwrap();
            (certifier.judge(&certifier.sum_afresh().unwrap()).unwrap().bound.get(), cost.value)
        };
        models.iter().map(measure).collect()
    }

    #[test]
    fn the_gap_closes_at_the_lasso_solution() {
        // Centred x, so b is the mean of y and w is (x . y - lambda) / |x|^2.
        let rows = [(-1.0, 0.0), (1.0, 4.0)];
        let (bound, value) = bounds_and_values(Loss::Squared, Penalty::L1, &rows, &[vec![1.5, 2.0]], 1.0)[0];
        assert!(value == 1.75 && (1.75 - 1e-12..1.75).contains(&bound), "{bound}");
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
            // Dual variables outside the domain prove no more than those inside.
            stretch in prop::sample::select(vec![1.0, 1.0, 3.0, -1.0]),
        ) {
            let rows: Vec<_> = xs.into_iter().zip((0..classes).cycle().map(f64::from)).collect();
            let found = bounds_and_values(loss, penalty, &rows, &models, stretch);
            let (bound, value) = found.iter().fold((0.0f64, f64::MAX), |best, found| (best.0.max(found.0), best.1.min(found.1)));
            prop_assert!(bound <= value, "{bound} > {value}");
        }
    }
}
