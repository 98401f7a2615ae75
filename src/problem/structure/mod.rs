//! Penalties that are known by their proximal maps: the group lasso, the nuclear norm, and a user's own.
//!
//! They see the weights as a matrix with a row for each feature and a column for each output.

mod custom;
mod groups;
mod nuclear;

use std::sync::Arc;

use custom::Conjugates;
pub use custom::CustomPenalty;
pub(super) use groups::Groups;
use nuclear::Gram;

use crate::matrix::squared_norm;

#[derive(Clone)]
pub(crate) struct Structure {
    pub lambda: f64,
    pub(super) norm: Norm,
}

#[derive(Clone)]
pub(super) enum Norm {
    Groups(Arc<Groups>),
    Nuclear,
    Custom(Arc<dyn CustomPenalty>),
}

impl Structure {
    /// The most that any of its operations allocates.
    pub fn cost(&self, features: usize, outputs: usize) -> usize {
        match self.norm {
            Norm::Groups(_) => 8 * features,
            Norm::Custom(_) => 0,
            Norm::Nuclear => 96 * outputs * outputs,
        }
    }

    /// Whether [`shrink`](Self::shrink) needs all features to have the same inverse step.
    pub fn needs_one_inverse_step(&self) -> bool {
        matches!(self.norm, Norm::Nuclear)
    }

    /// The arithmetic in a [`shrink`](Self::shrink), counted in the rows' entries that cost as much.
    pub fn work(&self, features: usize, outputs: usize) -> f64 {
        (features * if self.needs_one_inverse_step() { 4 + outputs / 2 } else { 4 }) as f64
    }

    pub(super) fn value(&self, weights: &[f64], outputs: usize) -> f64 {
        self.lambda
            * match &self.norm {
                Norm::Groups(groups) => {
                    groups.norms(|feature| squared_norm(&weights[feature * outputs..][..outputs])).sum()
                }
                Norm::Nuclear => nuclear::norm(weights, outputs),
                Norm::Custom(code) => weights.iter().map(|&weight| code.value(weight)).sum(),
            }
    }

    /// Minimises `penalty(w) + sum_j inverse_step_j |w_j|^2 / 2 - prox_inputs_j . w_j`, and hands `take` each feature's weights.
    pub fn shrink(
        &self,
        prox_inputs: &[f64],
        outputs: usize,
        inverse_step: impl Fn(usize) -> f64,
        mut take: impl FnMut(usize, &[f64]),
    ) {
        match &self.norm {
            Norm::Groups(groups) => groups.shrink(self.lambda, prox_inputs, outputs, inverse_step, take),
            Norm::Nuclear => nuclear::shrink(self.lambda, prox_inputs, outputs, inverse_step, take),
            Norm::Custom(code) => {
                let mut weights = vec![0.0; outputs];
                for (feature, own) in prox_inputs.chunks_exact(outputs).enumerate() {
                    let step = 1.0 / inverse_step(feature);
                    weights
                        .iter_mut()
                        .zip(own)
                        .for_each(|(weight, input)| *weight = code.prox(step * input, step * self.lambda));
                    take(feature, &weights);
                }
            }
        }
    }
}

/// An upper bound on the dual norm of a matrix whose cells are each known only to within some slack.
pub(crate) enum DualNorm<'a> {
    /// With each feature's squared norm.
    Groups(&'a Groups, Vec<f64>),
    /// With the sum of the squared slacks.
    Nuclear(Gram, f64),
    Custom(Conjugates<'a>),
}

impl<'a> DualNorm<'a> {
    pub fn new(structure: &'a Structure, outputs: usize) -> Self {
        match &structure.norm {
            Norm::Groups(groups) => Self::Groups(groups, Vec::with_capacity(groups.features())),
            Norm::Nuclear => Self::Nuclear(Gram::new(outputs), 0.0),
            Norm::Custom(penalty) => Self::Custom(Conjugates {
                penalty: &**penalty,
                lambda: structure.lambda,
                dual_norm: 0.0,
                paid: 0.0,
            }),
        }
    }

    pub fn add_feature(&mut self, cells: &[f64], slack: &[f64]) {
        match self {
            Self::Groups(_, squares) => {
                squares.push(cells.iter().zip(slack).map(|(cell, slack)| (cell.abs() + slack).powi(2)).sum())
            }
            Self::Custom(conjugates) => {
                cells.iter().zip(slack).for_each(|(&mu, &slack)| conjugates.add(mu, slack))
            }
            Self::Nuclear(gram, squares) => {
                gram.add(cells);
                *squares += squared_norm(slack);
            }
        }
    }

    /// NaN if any cell is.
    pub fn total(&self) -> f64 {
        match self {
            Self::Groups(groups, squares) => groups
                .norms(|feature| squares[feature])
                .fold(0.0, |largest, norm| if norm > largest || norm.is_nan() { norm } else { largest }),
            Self::Nuclear(gram, squares) => gram.largest_singular_value() + squares.sqrt(),
            Self::Custom(conjugates) => conjugates.dual_norm + 0.0 * conjugates.paid,
        }
    }

    /// The penalty's conjugate, once the dual norm has been brought within lambda. That of a norm is 0.
    pub fn paid(&self) -> f64 {
        if let Self::Custom(conjugates) = self { conjugates.paid } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::memory::Budget;
    use crate::testing::seeded;

    fn structure(nuclear: bool, lambda: f64) -> Structure {
        let groups =
            Groups::new(&[vec![40, 10], vec![30, 99]], &[10, 20, 30, 40], &Budget::new(64 << 20, 1)).unwrap();
        Structure { lambda, norm: if nuclear { Norm::Nuclear } else { Norm::Groups(groups.into()) } }
    }

    #[test]
    fn values_match_the_closed_forms() {
        let weights = [3.0, 0.0, 0.0, 0.0, 0.0, 2.0, 4.0, 0.0];
        assert!((structure(true, 2.0).value(&weights, 2) - 14.0).abs() < 1e-14);
        assert_eq!(structure(false, 2.0).value(&weights, 2), 14.0);
        let rank_one = [1.0, 3.0, 2.0, 6.0, 2.0, 6.0, 0.0, 0.0];
        assert!((structure(true, 1.0).value(&rank_one, 2) - 90f64.sqrt()).abs() < 1e-14);
    }

    proptest! {
        #![proptest_config(seeded(500))]
        /// What is left of the prox inputs must be a subgradient of the norm at the weights.
        #[test]
        fn shrinking_meets_the_conditions_for_an_optimum(
            nuclear in any::<bool>(),
            prox_inputs in prop::collection::vec(-2.0..2.0f64, 12),
            powers in prop::collection::vec(-4.0..4.0f64, 4),
            lambda in 0.1..4.0f64,
        ) {
            let structure = structure(nuclear, lambda);
            let (inverse_step, mut weights) = (|feature: usize| 10f64.powf(powers[if nuclear { 0 } else { feature }]), [f64::NAN; 12]);
            structure.shrink(&prox_inputs, 3, inverse_step, |feature, own| weights[3 * feature..][..3].copy_from_slice(own));
            let left: Vec<f64> = (0..12).map(|cell| prox_inputs[cell] - inverse_step(cell / 3) * weights[cell]).collect();
            let mut dual_norm = DualNorm::new(&structure, 3);
            left.chunks(3).for_each(|cells| dual_norm.add_feature(cells, &[0.0; 3]));
            prop_assert!(dual_norm.total() <= lambda * (1.0 + 1e-9));
            let (product, value): (f64, _) = (left.iter().zip(weights).map(|(left, weight)| left * weight).sum(), structure.value(&weights, 3));
            prop_assert!((product - value).abs() <= 1e-9 * value);
        }
    }
}
