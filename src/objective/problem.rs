//! The problem as a user states it, and its checked form that solvers work on.

use super::targets::choose_loss;
use super::{ElasticNet, Loss, Penalty, RowLoss, ScalarLoss, Targets};
use crate::error::{Error, Result};
use crate::matrix::{Rows, vectorized, with_values};
use crate::store::{Column, Store};

/// Minimise `sum of loss(y, x . w + b) + lambda * penalty(w)`. The loss is summed, not averaged.
///
/// | Field | Default | Range |
/// |---|---|---|
/// | `loss` | chosen from the labels | |
/// | `penalty` | [`Penalty::L1`] | |
/// | `lambda` | 1 | above 0 |
/// | `intercept` | true | |
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Problem {
    /// `None` gives [`Loss::SquaredHinge`] for classes and [`Loss::Squared`] for amounts.
    pub loss: Option<Loss>,
    /// The penalty on `w`.
    pub penalty: Penalty,
    /// The weight of the penalty: one over LIBLINEAR's `C`.
    pub lambda: f64,
    /// Whether to fit `b`.
    pub intercept: bool,
}

impl Default for Problem {
    fn default() -> Self {
        Self { loss: None, penalty: Penalty::L1, lambda: 1.0, intercept: true }
    }
}

impl Problem {
    /// The default problem with this loss and penalty.
    pub fn new(loss: Loss, penalty: Penalty) -> Self {
        Self { loss: Some(loss), penalty, ..Self::default() }
    }

    /// The checks that need no data.
    pub(crate) fn validate(&self) -> Result<()> {
        if !(self.lambda.is_normal() && self.lambda > 0.0) {
            return Err(Error::usage(format!(
                "--lambda must be above 0 for an optimum to be certified, not {}",
                self.lambda
            )));
        }
        self.loss.map_or(Ok(()), Loss::validate)?;
        self.penalty.validate()
    }

    /// The loss that was given, or else the one that the labels call for.
    pub(crate) fn loss_for(&self, store: &Store) -> Result<Loss> {
        if let Some(loss) = self.loss {
            return Ok(loss);
        }
        let (loss, reason) = choose_loss(store.name(), &store.header.labels)?;
        store.workspace.monitor.note(&format!("using --loss {loss}, as {reason}"));
        Ok(loss)
    }
}

/// Solvers keep a model as one vector: a weight for each feature, and then the intercept.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Objective {
    pub loss: ScalarLoss,
    pub named_loss: Loss,
    pub targets: Targets,
    pub penalty: ElasticNet,
    pub intercept: bool,
}

impl Objective {
    pub fn new(problem: &Problem, loss: Loss, store: &Store) -> Result<Self> {
        Ok(Self {
            loss: loss.scalar(),
            named_loss: loss,
            targets: Targets::new(loss, store)?,
            penalty: problem.penalty.scaled(problem.lambda),
            intercept: problem.intercept,
        })
    }

    pub fn penalty_of(&self, model: &[f64]) -> f64 {
        self.penalty.value(&model[..model.len() - 1])
    }

    /// The sum of the rows' conjugates, with one factor on the negative dual variables and one on the positive.
    pub fn conjugates(&self, duals: &Column, targets: &Column, factors: [f64; 2]) -> Result<f64> {
        let mut total = 0.0;
        duals.zip_windows(targets, |duals, targets| {
            let conjugate = |(&dual, &target): (&f64, &f64)| {
                self.loss.conjugate(target, dual * factors[usize::from(dual > 0.0)])
            };
            total += duals.iter().zip(targets).map(conjugate).sum::<f64>();
        })?;
        Ok(total)
    }

    /// The sum of the losses of `rows` under `model`.
    pub fn loss_of(&self, model: &[f64], rows: &Rows) -> f64 {
        let intercept = model[model.len() - 1];
        with_values!(&rows.values, |values| vectorized(
            #[inline(always)]
            || {
                let mut sum = 0.0;
                for (index, &label) in rows.labels.iter().enumerate() {
                    sum += self
                        .loss
                        .value(self.targets.of(label), rows.row(values, index).dot(model) + intercept);
                }
                sum
            }
        ))
    }
}
