//! A problem that has been checked against its data, in the form that solvers work on.

use super::loss::WeightedLoss;
use super::structure::{Groups, Norm};
use super::{ElasticNet, Loss, Noise, Penalty, Problem, RowLoss, ScalarLoss, Structure, Targets};
use crate::error::Result;
use crate::matrix::{Rows, soft_threshold};
use crate::store::Store;

/// Solvers keep a model as one vector of *cells*: each feature's weights side by side, one for each
/// output, and then the intercepts.
#[derive(Clone, Debug)]
pub(crate) struct Objective {
    pub loss: ScalarLoss,
    pub named_loss: Loss,
    pub targets: Targets,
    pub outputs: usize,
    /// Nothing, where there is a `structure`.
    pub penalty: ElasticNet,
    pub structure: Option<Structure>,
    pub intercept: bool,
    pub noise: Option<Noise>,
    /// Of the rows.
    pub mean_weight: f64,
}

impl Objective {
    pub fn new(problem: &Problem, loss: Loss, store: &Store) -> Result<Self> {
        let (targets, outputs) = Targets::new(loss, store)?;
        let norm = match problem.penalty {
            // With one output and no groups, the group lasso is the lasso.
            Penalty::GroupLasso if outputs > 1 || !problem.groups.is_empty() => Some(Norm::Groups(
                Groups::new(&problem.groups, &store.feature_indices()?, &store.workspace.budget)?.into(),
            )),
            Penalty::Nuclear => Some(Norm::Nuclear),
            _ => None,
        };
        let mut objective = Self {
            loss: loss.scalar(),
            named_loss: loss,
            targets,
            outputs,
            penalty: ElasticNet::NONE,
            structure: norm.map(|norm| Structure { lambda: 0.0, norm }),
            intercept: problem.intercept,
            noise: problem.noise.clone(),
            mean_weight: 1.0,
        };
        objective.set_lambda(problem.penalty, problem.lambda);
        Ok(objective)
    }

    pub fn set_lambda(&mut self, penalty: Penalty, lambda: f64) {
        match &mut self.structure {
            Some(structure) => structure.lambda = lambda,
            None => self.penalty = penalty.scaled(lambda),
        }
    }

    pub fn lambda(&self) -> f64 {
        self.structure.as_ref().map_or(self.penalty.l1 + self.penalty.l2, |structure| structure.lambda)
    }

    /// Whether it has one output and a penalty on single weights, as most methods need.
    pub fn is_scalar(&self) -> bool {
        self.outputs == 1 && self.structure.is_none()
    }

    /// The curvature of an average row's loss, where that of the loss itself is taken to be at most `cap`.
    pub fn curvature(&self, cap: f64) -> f64 {
        self.loss.smoothness().min(cap) * self.mean_weight
    }

    /// Whether the loss takes all of a row's scores together.
    pub fn is_joint(&self) -> bool {
        self.named_loss.joint().is_some()
    }

    /// The threshold that the dual norm of `mu` may reach for nothing.
    pub fn threshold(&self) -> f64 {
        self.structure.as_ref().map_or(self.penalty.l1, |structure| structure.lambda)
    }

    pub fn penalty_of(&self, model: &[f64]) -> f64 {
        let weights = &model[..model.len() - self.outputs];
        self.structure
            .as_ref()
            .map_or_else(|| self.penalty.value(weights), |structure| structure.value(weights, self.outputs))
    }

    /// Sets `model` to the minimum of `penalty(w) + inverse_step |w|^2 / 2 - prox_inputs . w`.
    pub fn shrink(&self, prox_inputs: &[f64], inverse_step: f64, model: &mut [f64]) {
        let (outputs, weights) = (self.outputs, prox_inputs.len() - self.outputs);
        match &self.structure {
            Some(structure) => structure.shrink(
                &prox_inputs[..weights],
                outputs,
                |_| inverse_step,
                |feature, own| model[feature * outputs..][..outputs].copy_from_slice(own),
            ),
            None => {
                let ElasticNet { l1, l2 } = self.penalty;
                model.iter_mut().zip(&prox_inputs[..weights]).for_each(|(weight, &prox_input)| {
                    *weight = soft_threshold(prox_input, l1) / (inverse_step + l2)
                });
            }
        }
        for (intercept, prox_input) in model[weights..].iter_mut().zip(&prox_inputs[weights..]) {
            *intercept = if self.intercept { prox_input / inverse_step } else { 0.0 };
        }
    }

    /// The loss of a row, where there is one output.
    #[inline(always)]
    pub fn loss_at(&self, label: f64, weight: f64) -> WeightedLoss<'_> {
        WeightedLoss { loss: &self.loss, target: self.targets.of(label), weight }
    }

    #[inline(always)]
    pub fn loss_of_row(&self, rows: &Rows, row: usize) -> WeightedLoss<'_> {
        self.loss_at(rows.labels[row], rows.weight_of(row))
    }
}
