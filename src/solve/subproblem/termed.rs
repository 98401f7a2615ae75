//! Weights kept implicit, as `ThresholdMatrix` keeps them, where each feature has a [`Term`] of its own.

use crate::error::Result;
use crate::matrix::{Row, Value};
use crate::memory::{Budget, Buffer};
use crate::problem::{Objective, Term};

pub(super) struct TermedWeights<'a> {
    /// For each feature, its step size and then its prox inputs.
    pub cells: Buffer<f64>,
    objective: &'a Objective,
}

impl<'a> TermedWeights<'a> {
    pub fn bytes_needed(features: usize, outputs: usize) -> usize {
        Buffer::<f64>::bytes_needed(features * (outputs + 1))
    }

    pub fn zeroed(budget: &Budget, features: usize, objective: &'a Objective) -> Result<Self> {
        Ok(Self {
            cells: Buffer::zeroed(budget, features * (objective.outputs + 1), "the weights")?,
            objective,
        })
    }

    #[inline(always)]
    pub fn get(&self, feature: usize, prox_inputs: &mut [f64]) -> f64 {
        let own = &self.cells[feature * (prox_inputs.len() + 1)..];
        prox_inputs.copy_from_slice(&own[1..=prox_inputs.len()]);
        own[0]
    }

    #[inline(always)]
    pub fn set(&mut self, feature: usize, prox_inputs: &[f64], step_size: f64) {
        let own = &mut self.cells[feature * (prox_inputs.len() + 1)..];
        own[0] = step_size;
        own[1..=prox_inputs.len()].copy_from_slice(prox_inputs);
    }

    /// Each `wanted` output's score, and a bound on how fast it changes as the prox inputs move by up to `step_bound` times the row.
    #[inline(always)]
    pub fn probe<V: Value>(
        &self,
        row: Row<V>,
        wanted: &[usize],
        step_bound: f64,
        scores: &mut [f64],
        slopes: &mut [f64],
    ) {
        let (outputs, cells) = (self.objective.outputs, &self.cells[..]);
        for &output in wanted {
            let (mut score, mut slope) = (0.0, 0.0);
            row.for_each(|feature, value| {
                let (term, own): (Term, _) =
                    (self.objective.term(feature), &cells[feature * (outputs + 1)..]);
                let can_move =
                    own[1 + output].abs() + step_bound * value.abs() >= term.l1 && term.lower < term.upper;
                score += value * term.prox(own[1 + output], own[0]);
                slope += if can_move { own[0] * value * value } else { 0.0 };
            });
            (scores[output], slopes[output]) = (score, slope);
        }
    }

    /// Adds the row, times each output's factor, to the prox inputs.
    #[inline(always)]
    pub fn shift<V: Value>(&mut self, row: Row<V>, factors: &[f64]) {
        let (outputs, cells) = (self.objective.outputs, &mut self.cells[..]);
        for (output, &factor) in factors[..outputs].iter().enumerate().filter(|own| *own.1 != 0.0) {
            row.for_each(|feature, value| cells[feature * (outputs + 1) + 1 + output] += factor * value);
        }
    }
}
