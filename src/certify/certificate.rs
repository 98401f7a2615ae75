//! Turns any dual variables `alpha`, with `mu = sum alpha_i x_i`, into a lower bound on the optimum:
//!
//! ```text
//! dual = - sum L_i*(alpha_i) - R*(-mu)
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
use super::{Certifier, MuSum, Rounding, SavedSums};
use crate::error::Result;
use crate::problem::{Conjugate, Objective, Price};
use crate::store::NormBound;

/// The most that a conjugate's own rounding, and that of its argument, come to, as a share of its terms.
pub(super) const CONJUGATE_ROUNDING: f64 = 64.0 * f64::EPSILON;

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
pub(crate) struct DualBound {
    pub bound: Bound,
    /// Whether `mu` was summed afresh for it.
    pub is_fresh: bool,
    /// What the bound would be if nothing had been rounded. It is only for steering.
    pub estimate: f64,
    /// The length of the dual variables.
    pub length: f64,
}

impl DualBound {
    /// One that proves nothing, and steers toward an audit.
    pub fn expecting(estimate: f64) -> Self {
        Self { estimate, length: 1.0, ..Self::of_fresh(0.0) }
    }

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
}

/// The features so far, under one allowance for errors in their `mu`.
struct Tally<'a> {
    conjugate: Conjugate<'a>,
    /// For each output, and each unit of a column's norm.
    slack: Vec<f64>,
    fixed_slack: f64,
}

impl<'a> Tally<'a> {
    fn new(objective: &'a Objective, slack: Vec<f64>, fixed_slack: f64) -> Self {
        Self { conjugate: Conjugate::new(&objective.regularizer, objective.is_joint()), slack, fixed_slack }
    }
}

impl<'a> Certificate<'a> {
    /// The most that it allocates.
    pub fn bytes_needed(objective: &Objective) -> usize {
        Balance::bytes_needed(objective) + 2 * objective.regularizer.bytes_needed()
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
        for tally in [&mut self.safe, &mut self.plain] {
            tally.conjugate.add_features(mu, norms, &tally.slack, tally.fixed_slack);
        }
    }

    /// Takes the next feature, each of whose cells is known to within its `slack`.
    pub(super) fn add_feature(&mut self, mu: &[f64], slack: &[f64]) {
        let norm = self.certifier.norms[self.safe.conjugate.next_feature()].get();
        for tally in [&mut self.safe, &mut self.plain] {
            tally.conjugate.add_feature(mu, slack, norm);
        }
    }

    /// What is taken off an output's targets, which is free only if its dual variables sum to zero.
    pub(super) fn centre(&self, output: usize) -> f64 {
        self.balance.outputs[output].centre
    }

    /// Once every feature has been added.
    pub fn finish(self) -> Result<DualBound> {
        self.finish_less(0.0)
    }

    /// The same, where the true dual variables may have conjugates larger by `excess`.
    pub(super) fn finish_less(self, excess: f64) -> Result<DualBound> {
        let Certifier { objective, store, tol, .. } = self.certifier;
        let share = (store.features() + objective.outputs.pow(2) + 8) as f64 * f64::EPSILON;
        let (safe, plain) = (self.safe.conjugate.prices(share), self.plain.conjugate.prices(0.0));
        let groups = safe.first().map_or(0, Vec::len);
        let (mut bounds, mut estimates) = (vec![0.0f64; groups], vec![0.0f64; groups]);
        let keep_better =
            |best: &mut f64, found: f64| *best = if found.is_finite() { best.max(found) } else { *best };
        for (safe, plain) in safe.iter().zip(&plain) {
            let factors: Vec<_> =
                safe.iter().map(|price| price.free_pressure.map_or(price.shrink, |_| 0.0)).collect();
            let mut rows = self.conjugates(&factors)?;
            for (group, price) in safe.iter().enumerate().filter(|own| own.1.free_pressure.is_none()) {
                keep_better(&mut bounds[group], -rows[group][0] - rows[group][1] - price.paid);
            }
            let differs = |(factor, price): (&f64, &Price)| *factor < price.shrink * (1.0 - tol / 100.0);
            if self.certifier.peers().any(factors.iter().zip(plain).any(differs)) {
                rows = self.conjugates(&Vec::from_iter(plain.iter().map(|price| price.shrink)))?;
            }
            for (group, price) in plain.iter().enumerate() {
                // An audit can remove the pressure on free features. That costs about the share of the dual variables
                // that it moves, times the size of their conjugates.
                let moved =
                    price.free_pressure.map_or(0.0, |pressure| pressure / self.balance.outputs[group].length);
                let [conjugates, rounding] = rows[group];
                keep_better(
                    &mut estimates[group],
                    -conjugates - price.paid - moved * rounding / self.conjugate_rounding(),
                );
            }
        }
        if self.certifier.has_surrogate_duals() {
            bounds.fill(0.0);
        }
        let bound =
            (bounds.iter().sum::<f64>() * (1.0 - bounds.len() as f64 * f64::EPSILON) - excess).max(0.0);
        // Processors may round a singular value differently, and all ranks must get one number.
        let first = |number: f64| self.certifier.peers().take_from(0, number);
        Ok(DualBound {
            bound: Bound(first(bound)),
            is_fresh: self.is_fresh,
            estimate: first(bound.max(estimates.iter().sum())),
            length: self.balance.outputs.iter().fold(0.0, |longest, own| own.length.max(longest)),
        })
    }

    fn conjugate_rounding(&self) -> f64 {
        CONJUGATE_ROUNDING * self.certifier.objective.outputs as f64 + 2.0 * self.balance.rounding
    }

    /// With the balanced dual variables shrunk by `factors`, one for each output or one for all:
    /// for each of those, the sum of the conjugates, and the most that rounding can have taken from it.
    fn conjugates(&self, factors: &[f64]) -> Result<Vec<[f64; 2]>> {
        let (balance, last) = (&self.balance, factors.len() - 1);
        if factors.iter().all(|&factor| factor == 0.0) {
            return Ok(vec![[0.0; 2]; factors.len()]);
        }
        if let Some((_, state)) = self.certifier.samples() {
            // No loss is negative, so shrunk dual variables have the minorant that is shrunk alike.
            let (mut sum, mut size) = (CompensatedSum::default(), 0.0);
            state.minorants.for_each_entry(|_, own| {
                sum.add(own[0]);
                size += own[0].abs();
            })?;
            let sums = self.certifier.peers().totals([sum.get(), self.conjugate_rounding() * size]);
            return Ok(vec![sums.map(|sum| factors[0] * sum)]);
        }
        let empty = (CompensatedSum::default(), 0.0);
        let lanes = self.certifier.sum_tiles(vec![empty; factors.len()], |sums, tile| {
            let group = tile.output.min(last);
            balance.apply(tile, factors[group]);
            let (value, size) = tile.conjugates(self.certifier.objective);
            sums[group].0.add(value);
            sums[group].1 += size;
        })?;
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
    pub fn dual_bound(&self, sums: &MuSum) -> Result<DualBound> {
        self.certificate_of(sums)?.finish()
    }

    /// Nothing, if `sums` is only a guess.
    pub fn dual_bound_of_saved(&self, sums: &SavedSums) -> Result<Option<DualBound>> {
        if !sums.proves_at(self.objective.regularizer.strength.l1) {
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
        Ok(self.certificate_of(sums)?.plain.conjugate.dual_norm())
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
        let (columns, norms) = (RowColumns::new(&store, &objective).unwrap(), store.column_norms().unwrap());
        let certifier = Certifier {
            store: &store,
            objective: &objective,
            columns: &columns,
            norms: &norms,
            all_rows: rows.len() as f64,
            tol: 0.0,
        };
        let measure = |model: &Vec<f64>| {
            let (_, primal) = certifier.take_slopes(&model[..2 * objective.outputs]).unwrap();
            columns.duals.update_entries(|_, duals| duals[0] *= stretch).unwrap();
            (certifier.dual_bound(&certifier.sum_afresh().unwrap()).unwrap().bound.get(), primal.value)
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
