//! The latent group lasso, for groups that overlap: the least sum of the norms of parts, one for each group, that add up
//! to the weights (Jacob, Obozinski and Vert 2009). Its dual norm is still the largest of the groups' norms.
//!
//! Let `t_g` stand for the norm of a part, and `T_j` for their sum over the groups of feature `j`. The norm is the least
//! of `(sum w_j^2 / T_j + sum t_g) / 2`. So any `t` gives a value that is not too small, and the parts are never formed.

use super::groups::{Groups, penalised, shrunk_norm};
use super::norm::{DualNorm, Norm, Strengths, Take};
use crate::matrix::squared_norm;

/// Descent on the `t_g` ends once none moves by this share of the largest.
const SETTLED: f64 = 1e-13;
const MOST_SWEEPS: usize = 2000;

pub(crate) struct LatentGroups(pub Groups);

impl LatentGroups {
    /// Each feature's `T_j`, and the sum of the `t_g`, at which `sum square_j / (rate_j T_j + base)^2` is 1 for each group
    /// with a part, and at most that for the others. `features` has each one's square and rate.
    fn solve(&self, features: &[[f64; 2]], base: f64) -> (Vec<f64>, f64) {
        let (mut norms, mut totals) = (vec![0.0f64; self.0.iter().count()], vec![0.0f64; features.len()]);
        let mut visits_all = true;
        for _ in 0..MOST_SWEEPS {
            let (mut moved, mut largest) = (0.0f64, 0.0f64);
            for (members, norm) in self.0.iter().zip(&mut norms).filter(|own| visits_all || *own.1 > 0.0) {
                let term = |&id: &u32| {
                    let [square, rate] = features[id as usize];
                    (square > 0.0)
                        .then(|| [square, rate, base + rate * (totals[id as usize] - *norm).max(0.0)])
                };
                let new = shrunk_norm(members.iter().filter_map(term));
                members.iter().for_each(|&id| totals[id as usize] += new - *norm);
                (moved, largest, *norm) = (moved.max((new - *norm).abs()), largest.max(new), new);
            }
            let is_settled = moved <= SETTLED * largest;
            if is_settled && visits_all {
                break;
            }
            visits_all = is_settled;
        }
        // Afresh, so that a feature whose groups have no part gets exactly 0.
        totals.fill(0.0);
        for (members, norm) in self.0.iter().zip(&norms) {
            members.iter().for_each(|&id| totals[id as usize] += norm);
        }
        (totals, norms.iter().sum())
    }

    /// For each feature with a penalty, what `describe` makes of it and the square of its factor.
    fn features(&self, strengths: Strengths, describe: impl Fn(usize, f64) -> [f64; 2]) -> Vec<[f64; 2]> {
        let mut features = vec![[0.0; 2]; self.0.features];
        for (id, term) in self.0.iter().flat_map(|members| penalised(strengths, members)) {
            features[id] = describe(id, (term.l1 / strengths.lambda()).powi(2));
        }
        features
    }
}

impl Norm for LatentGroups {
    fn value(&self, strengths: Strengths, weights: &[f64]) -> f64 {
        let outputs = strengths.outputs;
        let features = self.features(strengths, |id, factor| {
            [factor * squared_norm(&weights[id * outputs..][..outputs]), 1.0]
        });
        let (totals, norms) = self.solve(&features, 0.0);
        let shares =
            features.iter().zip(totals).filter(|own| own.0[0] != 0.0).map(|(own, total)| own[0] / total);
        strengths.lambda() * f64::midpoint(shares.sum(), norms)
    }

    fn shrink(
        &self,
        strengths: Strengths,
        prox_inputs: &[f64],
        inverse_step: &dyn Fn(usize) -> f64,
        take: Take,
    ) {
        let (outputs, lambda) = (strengths.outputs, strengths.lambda());
        let (inputs, mut weights) = (|id: usize| &prox_inputs[id * outputs..][..outputs], vec![0.0; outputs]);
        let features = self
            .features(strengths, |id, factor| [squared_norm(inputs(id)) / factor, inverse_step(id) / factor]);
        for (id, total) in self
            .solve(&features, lambda)
            .0
            .into_iter()
            .enumerate()
            .filter(|own| strengths.term(own.0).l1 > 0.0)
        {
            let share = total / (inverse_step(id) * total + strengths.term(id).l1.powi(2) / lambda);
            weights.iter_mut().zip(inputs(id)).for_each(|(weight, input)| *weight = share * input);
            take(id, &weights);
        }
    }

    fn dual_norm<'a>(&'a self, strengths: Strengths<'a>) -> Box<dyn DualNorm + 'a> {
        self.0.dual_norm(strengths)
    }

    fn bytes_needed(&self, strengths: Strengths) -> usize {
        self.0.bytes_needed(strengths).max(24 * self.0.features + 8 * self.0.iter().count())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::memory::Budget;
    use crate::problem::ElasticNet;
    use crate::runtime::Workspace;
    use crate::testing::seeded;

    const STRENGTHS: Strengths =
        Strengths { common: ElasticNet { l1: 1.0, l2: 0.0 }, terms: None, outputs: 1 };

    fn latent(listed: &[Vec<u32>], features: u32, budget: &Budget) -> LatentGroups {
        LatentGroups(Groups::new(listed, &Vec::from_iter(0..features), budget).unwrap())
    }

    #[test]
    fn two_pairs_that_share_a_feature_have_the_closed_form() {
        // The shared weight is split in proportion to the others, so the two norms add up to that of (|a| + |c|, b).
        let norm = latent(&[vec![0, 1], vec![1, 2]], 3, &Workspace::for_tests(16 << 20).budget);
        assert!((norm.value(STRENGTHS, &[1.0, 4.0, -2.0]) - 5.0).abs() < 1e-12);
    }

    proptest! {
        #![proptest_config(seeded(300))]
        #[test]
        fn shrinking_closes_fenchel_young(
            listed in prop::collection::vec(prop::collection::btree_set(0..7u32, 1..5), 1..6),
            cells in prop::collection::vec((-3.0..3.0f64, 0.2..5.0f64), 7),
        ) {
            let listed: Vec<_> = listed.into_iter().map(Vec::from_iter).collect();
            let (norm, mut weights) = (latent(&listed, 7, &Workspace::for_tests(16 << 20).budget), [0.0; 7]);
            norm.shrink(STRENGTHS, &Vec::from_iter(cells.iter().map(|cell| cell.0)), &|id| cells[id].1, &mut |id, own| weights[id] = own[0]);
            let forces: Vec<f64> = cells.iter().zip(weights).map(|(cell, weight)| cell.0 - cell.1 * weight).collect();
            prop_assert!(listed.iter().all(|group| group.iter().map(|&id| forces[id as usize].powi(2)).sum::<f64>() < 1.0 + 1e-7));
            let work: f64 = forces.iter().zip(weights).map(|(force, weight)| force * weight).sum();
            prop_assert!((norm.value(STRENGTHS, &weights) - work).abs() < 1e-6);
        }
    }
}
