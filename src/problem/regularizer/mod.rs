//! `R(w)`: the penalty with lambda multiplied in, each feature's factor, and the bounds.
//!
//! It is known by its value, its proximal map and its conjugate. An elastic net is a [`Term`] on each weight. Any other
//! penalty is a [`Norm`] of the matrix that has a row for each feature, times its factor, and a column for each output.

mod conjugate;
mod custom;
mod groups;
mod latent_groups;
mod norm;
mod nuclear;
mod term;
mod term_sums;
mod terms;

use std::sync::Arc;

pub(crate) use conjugate::Conjugate;
use groups::Groups;
use norm::{DualNorm, Norm, Strengths};
use nuclear::Nuclear;
pub(crate) use term::Term;
pub(crate) use term_sums::Price;
use term_sums::TermSums;
pub(crate) use terms::Terms;

use super::checks::check_penalty;
use super::{ElasticNet, Penalty, Problem};
use crate::error::{Error, Result};
use crate::memory::Budget;
use crate::store::Store;

#[derive(Clone)]
pub(crate) struct Regularizer {
    /// With lambda multiplied in. Under a norm, `l1` is lambda.
    pub strength: ElasticNet,
    norm: Option<Arc<dyn Norm>>,
    /// Where features differ in their penalty or have bounds, or none has a penalty.
    terms: Option<Arc<Terms>>,
    outputs: usize,
}

impl Regularizer {
    /// Without the problem's terms, which are [set](Self::set_terms) once the features' scales are known.
    pub fn new(problem: &Problem, store: &Store, outputs: usize) -> Result<Self> {
        let norm: Option<Arc<dyn Norm>> = match problem.penalty {
            _ if problem.lambda == 0.0 => None,
            // With one output and no groups, the group lasso is the lasso.
            Penalty::GroupLasso if outputs > 1 || !problem.groups.is_empty() => {
                match Groups::new(&problem.groups, &store.feature_indices()?, &store.workspace.budget)? {
                    groups if !groups.overlap() => Some(Arc::new(groups)),
                    _ if problem.has_bounds() => {
                        return Err(Error::usage("groups that overlap take no --lower or --upper"));
                    }
                    groups => Some(Arc::new(latent_groups::LatentGroups(groups))),
                }
            }
            Penalty::Nuclear => Some(Arc::new(Nuclear)),
            Penalty::Custom => {
                let code = problem.custom_penalty.0.clone();
                let code = code.ok_or_else(|| Error::usage("a custom penalty needs Problem::set_penalty"))?;
                check_penalty(&*code)?;
                Some(Arc::new(code))
            }
            _ => None,
        };
        Ok(Self { strength: problem.penalty.scaled(problem.lambda), norm, terms: None, outputs })
    }

    pub fn set_terms(&mut self, terms: Terms) {
        self.terms = Some(terms.into());
    }

    #[inline(always)]
    fn strengths(&self) -> Strengths<'_> {
        Strengths { common: self.strength, terms: self.terms.as_deref(), outputs: self.outputs }
    }

    pub fn lambda(&self) -> f64 {
        self.strengths().lambda()
    }

    /// Whether it is a sum of [terms](Self::term), which a step on a row, or a quadratic model, can take exactly.
    pub fn is_separable(&self) -> bool {
        self.norm.is_none()
    }

    /// Whether all features have the same term.
    pub fn is_uniform(&self) -> bool {
        self.terms.is_none()
    }

    /// Whether it sets single weights to zero.
    pub fn is_sparse(&self) -> bool {
        self.elastic_net().l1 > 0.0
    }

    /// The part of it that is on single weights, before any factors.
    #[inline(always)]
    pub fn elastic_net(&self) -> ElasticNet {
        if self.norm.is_some() { ElasticNet::NONE } else { self.strength }
    }

    /// Of each of a feature's weights. The intercept, which comes after the last, is free only where features differ.
    #[inline(always)]
    pub fn term(&self, feature: usize) -> Term {
        self.strengths().term(feature)
    }

    /// The term that a bound is made with.
    pub fn bound_term(&self, feature: usize) -> Term {
        self.terms.as_ref().map_or(Term::of(self.strength), |terms| terms.for_bound(feature, self.strength))
    }

    /// The features, of so many, whose terms are of this kind.
    fn features_with(&self, features: usize, is_kind: impl Fn(Term) -> bool) -> impl Iterator<Item = usize> {
        (0..if self.terms.is_some() { features } else { 0 })
            .filter(move |&feature| is_kind(self.term(feature)))
    }

    /// The features, of so many, whose weights can run off at no cost.
    pub fn free_features(&self, features: usize) -> impl Iterator<Item = usize> {
        self.features_with(features, Term::is_free)
    }

    /// Those that no lambda keeps at zero.
    pub fn forced_features(&self, features: usize) -> impl Iterator<Item = usize> {
        self.features_with(features, |term| term.l1 + term.l2 == 0.0 || term.clamp(0.0) != 0.0)
    }

    /// Moves the weights of the features from `first` on within their bounds.
    pub fn clamp(&self, first: usize, cells: &mut [f64]) {
        for (cell, weight) in cells.iter_mut().enumerate().take_while(|_| self.terms.is_some()) {
            *weight = self.term(first + cell / self.outputs).clamp(*weight);
        }
    }

    /// Of a model, whose intercepts cost nothing. It is infinite out of bounds.
    pub fn value(&self, model: &[f64]) -> f64 {
        let weights = &model[..model.len() - self.outputs];
        let terms =
            weights.iter().enumerate().map(|(cell, &weight)| (self.term(cell / self.outputs), weight));
        match (&self.norm, &self.terms) {
            (None, None) => self.strength.value(weights),
            (None, Some(_)) => terms.map(|(term, weight)| term.value(weight)).sum(),
            (_, Some(_)) if terms.clone().any(|(term, weight)| term.clamp(weight) != weight) => f64::INFINITY,
            (Some(norm), _) => norm.value(self.strengths(), weights),
        }
    }

    /// Minimises `R(w) + sum_j inverse_step_j |w_j|^2 / 2 - prox_inputs_j . w_j`, and hands `take` each feature's weights.
    pub fn shrink(
        &self,
        prox_inputs: &[f64],
        inverse_step: impl Fn(usize) -> f64,
        mut take: impl FnMut(usize, &[f64]),
    ) {
        if let Some(norm) = &self.norm {
            norm.shrink(self.strengths(), prox_inputs, &inverse_step, &mut take);
        }
        let mut weights = vec![0.0; self.outputs];
        for (feature, inputs) in prox_inputs.chunks_exact(self.outputs).enumerate() {
            let term = self.term(feature);
            if self.norm.is_none() || term.l1 == 0.0 {
                let step_size = 1.0 / (inverse_step(feature) + term.l2);
                weights
                    .iter_mut()
                    .zip(inputs)
                    .for_each(|(weight, &input)| *weight = term.prox(input, step_size));
                take(feature, &weights);
            }
        }
    }

    /// Whether [`shrink`](Self::shrink) needs inverse steps in proportion to the squares of the factors.
    pub fn needs_one_step(&self) -> bool {
        self.norm.as_ref().is_some_and(|norm| norm.needs_one_step())
    }

    /// The arithmetic in a [`shrink`](Self::shrink), counted in the rows' entries that cost as much.
    pub fn work(&self, features: usize) -> f64 {
        (features * if self.needs_one_step() { 4 + self.outputs / 2 } else { 4 }) as f64
    }

    /// The most that any of its operations allocates.
    pub fn bytes_needed(&self) -> usize {
        self.norm.as_ref().map_or(0, |norm| norm.bytes_needed(self.strengths()))
    }

    /// For a store that has only the `chosen` features, where it is separable or those are free.
    pub fn on_some(&self, chosen: &[u32], budget: &Budget) -> Result<Self> {
        let terms = self.terms.as_ref().map(|terms| terms.of_some(chosen, budget)).transpose()?;
        Ok(Self { norm: None, terms: terms.map(Arc::new), ..*self })
    }

    /// The same, with each penalised weight held as near to 0 as its bounds allow.
    pub fn at_rest_on(&self, chosen: &[u32], budget: &Budget) -> Result<Self> {
        let terms = self.terms.as_ref().map(|terms| terms.of_some(chosen, budget)).transpose()?;
        let strength = ElasticNet { l1: if chosen.is_empty() { 1.0 } else { f64::MIN_POSITIVE }, l2: 0.0 };
        Ok(Self { strength, norm: None, terms: terms.map(|terms| terms.at_rest().into()), ..*self })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::problem::CustomPenalty;
    use crate::testing::seeded;

    const ANY: f64 = f64::INFINITY;

    /// `|w| + w^2 / 2`
    struct Net;

    impl CustomPenalty for Net {
        fn value(&self, weight: f64) -> f64 {
            weight.abs() + weight * weight / 2.0
        }

        fn prox(&self, input: f64, step: f64) -> f64 {
            input.signum() * (input.abs() - step).max(0.0) / (1.0 + step)
        }

        fn conjugate(&self, slope: f64) -> f64 {
            (slope.abs() - 1.0).max(0.0).powi(2) / 2.0
        }
    }

    fn regularizer(penalty: Penalty, lambda: f64, outputs: usize, terms: Option<&[[f64; 3]]>) -> Regularizer {
        let budget = Budget::new(64 << 20, 1);
        let norm: Option<Arc<dyn Norm>> = match penalty {
            Penalty::GroupLasso => Some(Arc::new(
                Groups::new(&[vec![40, 10], vec![30, 99]], &[10, 20, 30, 40], &budget).unwrap(),
            )),
            Penalty::Nuclear => Some(Arc::new(Nuclear)),
            Penalty::Custom => Some(Arc::new(Arc::new(Net) as Arc<dyn CustomPenalty>)),
            _ => None,
        };
        Regularizer {
            strength: penalty.scaled(lambda),
            norm,
            terms: terms.map(|terms| Terms::given(terms, &budget).into()),
            outputs,
        }
    }

    #[test]
    fn values_match_the_closed_forms() {
        let model = [3.0, 0.0, 0.0, 0.0, 0.0, 2.0, 4.0, 0.0, 9.0, 9.0];
        assert!((regularizer(Penalty::Nuclear, 2.0, 2, None).value(&model) - 14.0).abs() < 1e-14);
        assert_eq!(regularizer(Penalty::GroupLasso, 2.0, 2, None).value(&model), 14.0);
        let rank_one = [1.0, 3.0, 2.0, 6.0, 2.0, 6.0, 0.0, 0.0, 0.0, 0.0];
        assert!((regularizer(Penalty::Nuclear, 1.0, 2, None).value(&rank_one) - 90f64.sqrt()).abs() < 1e-14);
        let mut terms = [[0.0, -ANY, ANY], [1.0, -ANY, ANY], [3.0, -ANY, ANY], [0.5, -ANY, ANY]];
        assert_eq!(regularizer(Penalty::GroupLasso, 2.0, 2, Some(&terms)).value(&model), 2.0 * (2.0 + 6.0));
        terms[2][2] = 1.0;
        assert_eq!(regularizer(Penalty::GroupLasso, 2.0, 2, Some(&terms)).value(&model), ANY);
    }

    proptest! {
        #![proptest_config(seeded(3000))]
        /// What is left of the prox inputs is a subgradient at the weights exactly when Fenchel-Young is an equality.
        #[test]
        fn shrinking_closes_fenchel_young(
            penalty in prop::sample::select(vec![Penalty::GroupLasso, Penalty::Nuclear, Penalty::Custom, Penalty::ElasticNet(0.7)]),
            prox_inputs in prop::collection::vec(-2.0..2.0f64, 12),
            other in prop::collection::vec(-3.0..3.0f64, 15),
            powers in prop::collection::vec(-2.0..2.0f64, 4),
            factors in prop::collection::vec(prop::sample::select(vec![1.0, 0.3, 2.0]), 4),
            bounds in prop::collection::vec(prop::sample::select(vec![(-ANY, ANY), (0.0, ANY), (-0.2, 0.5), (-ANY, -0.1)]), 4),
            (has_terms, lambda) in (any::<bool>(), 0.1..4.0f64),
        ) {
            let is_nuclear = penalty == Penalty::Nuclear;
            let terms: Vec<_> = factors.iter().zip(bounds).map(|(&factor, (lower, upper))| if is_nuclear { [factor, -ANY, ANY] } else { [factor, lower, upper] }).collect();
            let regularizer = regularizer(penalty, lambda, 3, has_terms.then_some(&terms));
            let inverse_step = |feature: usize| if is_nuclear { 10f64.powf(powers[0]) * regularizer.term(feature).l1.powi(2) } else { 10f64.powf(powers[feature]) };
            let mut model = [f64::NAN; 15];
            regularizer.shrink(&prox_inputs, inverse_step, |feature, own| model[3 * feature..][..3].copy_from_slice(own));
            let mu: Vec<f64> = (0..12).map(|cell| inverse_step(cell / 3) * model[cell] - prox_inputs[cell]).collect();
            let mut conjugate = Conjugate::new(&regularizer, true);
            mu.chunks(3).for_each(|cells| conjugate.add_feature(cells, &[0.0; 3], 1.0));
            let Price { shrink, paid, .. } = conjugate.prices(0.0)[0][0];
            let excess = |model: &[f64]| regularizer.value(model) + paid + shrink * (0..12).map(|cell| mu[cell] * model[cell]).sum::<f64>();
            prop_assert!(shrink > 1.0 - 1e-7 && excess(&model).abs() <= 1e-6 * (1.0 + regularizer.value(&model)), "{shrink} {}", excess(&model));
            let mut other = other;
            regularizer.clamp(0, &mut other);
            prop_assert!(excess(&other) >= -1e-9);
        }
    }
}
