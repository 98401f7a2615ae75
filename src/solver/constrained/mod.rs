//! Problems with one convex constraint for each row.

pub(crate) mod ball;
mod engine;
mod equalities;
mod noisy_store;
mod quasi_newton;
pub(super) mod robust_svm;

use engine::Engine;
pub use equalities::{dual_ascent, method_of_multipliers};

use super::stopping::Rounds;
use super::{Settings, Status};
use crate::error::{Error, Result};
use crate::matrix::{Rows, with_values};
use crate::store::{Column, NormBound, Store};

/// Minimise a convex `objective(x)` subject to a convex `constraint(x, row) <= 0` for every row.
/// Both must be differentiable, and are taken to be so from `x = 0` on.
pub trait Constraints {
    /// The length of `x`.
    fn variables(&self) -> usize;

    /// Returns the objective, and adds its gradient to `gradient`.
    fn objective(&self, x: &[f64], gradient: &mut [f64]) -> f64;

    /// At most 0 where the row's constraint holds.
    fn constraint(&self, x: &[f64], row: Row) -> f64;

    /// Adds `factor` times the gradient of the row's constraint to `gradient`.
    fn add_gradient(&self, x: &[f64], row: Row, factor: f64, gradient: &mut [f64]);

    /// What the objective pays for each unit by which a row of weight 1 breaks its constraint.
    /// By default none may.
    fn slack_cost(&self) -> f64 {
        f64::INFINITY
    }
}

/// One row of a data set. Its features go by their position in
/// [`Dataset::feature_indices`](crate::Dataset::feature_indices).
#[derive(Clone, Copy)]
pub struct Row<'a> {
    rows: &'a Rows,
    index: usize,
}

impl Row<'_> {
    /// Its first label, which is NaN if that is text.
    #[inline]
    pub fn label(self) -> f64 {
        self.rows.labels_of(self.index)[0]
    }

    /// Its product with the start of `x`, which must have a number for every feature.
    #[inline]
    pub fn dot(self, x: &[f64]) -> f64 {
        with_values!(&self.rows.values, |values| self.rows.row(values, self.index).dot(x))
    }

    /// Adds `factor` times the row to the start of `sums`.
    #[inline]
    pub fn add_to(self, factor: f64, sums: &mut [f64]) {
        with_values!(&self.rows.values, |values| self.rows.row(values, self.index).add_to(factor, sums))
    }

    /// Calls `visit` with the position and value of each feature that is not zero, and perhaps of others.
    #[inline]
    pub fn for_each(self, visit: impl FnMut(usize, f64)) {
        with_values!(&self.rows.values, |values| self.rows.row(values, self.index).for_each(visit))
    }
}

/// Where a constrained solve ended. It comes without a certificate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// Why the run ended.
    pub status: Status,
    /// The variables.
    pub x: Vec<f64>,
    /// Their objective, with what any slack costs.
    pub objective: f64,
    /// The most by which they break a constraint.
    pub max_violation: f64,
    /// Steps of the multipliers, which for constraints from rows are reads of the data.
    pub rounds: u64,
}

/// Solves on `store`, with `multipliers` for its rows. `on_round` hears each round's number and residual.
pub(crate) fn solve(
    store: &Store,
    problem: &dyn Constraints,
    settings: &Settings,
    multipliers: &Column,
    on_round: &dyn Fn(u64, f64),
) -> Result<Solution> {
    settings.validate()?;
    if problem.variables() == 0 || problem.slack_cost().is_nan() || problem.slack_cost() <= 0.0 {
        return Err(Error::usage("a constrained problem needs a variable, and a slack cost above 0"));
    }
    let row_square = 1.0 + NormBound::sum_of_squares(&store.column_norms()?) / store.all_rows() as f64;
    let mut engine = Engine::new(store, problem, settings, multipliers, row_square)?;
    let mut rounds = Rounds::begin(settings);
    loop {
        let found = engine.visit_blocks()?;
        on_round(rounds.count + 1, found.residual);
        if let Some(status) = rounds.end_one(found.residual, &store.workspace.peers) {
            return Ok(Solution {
                status,
                x: engine.into_consensus(),
                objective: found.objective,
                max_violation: found.violation,
                rounds: rounds.count,
            });
        }
        engine.agree(&found);
    }
}
