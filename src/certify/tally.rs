//! What the features add to a bound: how far `mu` reaches, under some allowance for its errors.

use super::term_sums::TermSums;
use crate::problem::{DualNorm, Objective};
use crate::store::NormBound;

/// Features that are walked once for each output.
const RUN: usize = 256;

/// The most that a conjugate's own rounding, and that of its argument, come to, as a share of its terms.
pub(super) const CONJUGATE_ROUNDING: f64 = 64.0 * f64::EPSILON;

/// How far some outputs' `mu` reaches.
#[derive(Clone, Copy, Default)]
pub(super) struct Reach {
    pub dual_norm: f64,
    /// The sum of the squared excesses over l1.
    pub squares: f64,
    /// The conjugate of a custom penalty.
    pub paid: f64,
}

impl Reach {
    #[inline(always)]
    pub fn add(&mut self, size: f64, l1: f64) {
        self.dual_norm = if size > self.dual_norm { size } else { self.dual_norm };
        // A NaN must spoil the bound, and `max` would drop it.
        let excess = size - l1;
        self.squares += if excess <= 0.0 { 0.0 } else { excess * excess };
    }
}

/// The features so far, under one allowance for errors in their `mu`.
pub(super) struct Tally<'a> {
    /// For each output, and each unit of a column's norm.
    slack: Vec<f64>,
    fixed_slack: f64,
    pub reaches: Vec<Reach>,
    pub structured: Option<DualNorm<'a>>,
    /// For each output, in place of the reaches, where features have terms of their own.
    pub terms: Vec<TermSums>,
}

impl<'a> Tally<'a> {
    pub fn new(objective: &'a Objective, slack: Vec<f64>, fixed_slack: f64) -> Self {
        let structured =
            objective.structure.as_ref().map(|structure| DualNorm::new(structure, objective.outputs));
        let terms = vec![TermSums::NONE; if objective.terms.is_some() { objective.outputs } else { 0 }];
        Self { slack, fixed_slack, reaches: vec![Reach::default(); objective.outputs], structured, terms }
    }

    #[inline(always)]
    pub fn add_features(&mut self, objective: &Objective, first: usize, mu: &[f64], norms: &[NormBound]) {
        let (outputs, l1) = (self.reaches.len(), objective.penalty.l1);
        if !self.terms.is_empty() {
            for (feature, (mu, norm)) in (first..).zip(mu.chunks_exact(outputs).zip(norms)) {
                for ((sums, &mu), slack) in self.terms.iter_mut().zip(mu).zip(&self.slack) {
                    sums.add(
                        objective.bound_term(feature),
                        mu,
                        slack * norm.get() + self.fixed_slack,
                        norm.get(),
                    );
                }
            }
            return;
        }
        if let Some(dual_norm) = &mut self.structured {
            let mut slack = vec![0.0; outputs];
            for (mu, norm) in mu.chunks_exact(outputs).zip(norms) {
                slack
                    .iter_mut()
                    .zip(&self.slack)
                    .for_each(|(own, each)| *own = each * norm.get() + self.fixed_slack);
                dual_norm.add_feature(mu, &slack);
            }
            return;
        }
        for (mu, norms) in mu.chunks(RUN * outputs).zip(norms.chunks(RUN)) {
            for (output, (slack, total)) in self.slack.iter().zip(&mut self.reaches).enumerate() {
                let mut reach = *total;
                for (mu, norm) in mu[output..].iter().step_by(outputs).zip(norms) {
                    reach.add(mu.abs() + (slack * norm.get() + self.fixed_slack), l1);
                }
                *total = reach;
            }
        }
    }

    /// One reach for each output, or one for all if they are tied. Sums over the features are widened by `share`.
    pub fn finish(&self, objective: &Objective, share: f64) -> Vec<Reach> {
        let widened = |reach: Reach| Reach { squares: reach.squares * (1.0 + share), ..reach };
        let join = |all: Reach, reach: &Reach| Reach {
            dual_norm: all.dual_norm.max(reach.dual_norm),
            squares: all.squares + reach.squares,
            paid: 0.0,
        };
        match self.structured.as_ref().map(|own| (own.total(), own.paid())) {
            Some((total, paid)) => vec![Reach {
                dual_norm: total * (1.0 + share),
                squares: 0.0 * total,
                paid: paid * (1.0 + share + CONJUGATE_ROUNDING),
            }],
            None if objective.is_joint() => vec![widened(self.reaches.iter().fold(Reach::default(), join))],
            None => self.reaches.iter().copied().map(widened).collect(),
        }
    }
}
