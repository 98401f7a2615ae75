//! A problem that has been checked against its data, in the form that solvers work on.

use std::sync::Arc;

use super::checks::check_conjugate;
use super::loss::WeightedLoss;
use super::samples::{RiskSets, Samples, check_keys};
use super::{
    Effects, Link, LogLabels, Loss, Method, Noise, Problem, Regularizer, RowLoss, ScalarLoss, Targets, Term,
};
use crate::error::{Error, Result};
use crate::gram::{GramForm, Pattern};
use crate::matrix::{RowExtras, Rows};
use crate::store::Store;

const CHECKED_ROWS: usize = 8;

/// Solvers keep a model as one vector of *cells*: each feature's weights side by side, one for each
/// output, and then the intercepts.
#[derive(Clone)]
pub(crate) struct Objective {
    pub loss: ScalarLoss,
    pub named_loss: Loss,
    pub targets: Targets,
    pub outputs: usize,
    pub regularizer: Regularizer,
    /// Of the features' Gram matrix, where the data is a table with large categories.
    pub pattern: Option<Arc<Pattern>>,
    pub effects: Option<Arc<Effects>>,
    /// Where the loss ties rows together, once those have their weights.
    pub samples: Option<Arc<Samples>>,
    pub extras: RowExtras,
    pub log_labels: Option<LogLabels>,
    /// Of the offsets and of the labels' logarithms: the root of the weighted sum of their squares.
    pub size_of_shifts: f64,
    pub intercept: bool,
    pub noise: Option<Noise>,
    /// Of the rows.
    pub mean_weight: f64,
}

impl Objective {
    pub fn new(problem: &Problem, loss: Loss, store: &Store) -> Result<Self> {
        check_keys(loss, store)?;
        let (targets, outputs) = Targets::new(loss, store)?;
        let extras = store.shape().extras;
        if extras.has_offset && (outputs > 1 || loss.joint().is_some()) {
            return Err(Error::usage(format!(
                "--offset and --exposure need a loss with one score, and this problem has {outputs}"
            )));
        }
        let objective = Self {
            loss: loss.scalar_with(&problem.custom_loss),
            named_loss: loss,
            targets,
            outputs,
            regularizer: Regularizer::new(problem, store, outputs)?,
            pattern: None,
            effects: None,
            samples: None,
            extras,
            log_labels: None,
            size_of_shifts: 0.0,
            // A shift of all scores changes no built-in loss of this kind, so an intercept that the model drops lets columns be centred.
            intercept: if loss.ties_rows() { loss != Loss::CustomSample } else { problem.intercept },
            noise: problem.noise.clone(),
            mean_weight: 1.0,
        };
        objective.check_custom_loss(problem, store)?;
        Ok(objective)
    }

    /// At the targets of a few rows, since a wrong conjugate would give a false bound.
    fn check_custom_loss(&self, problem: &Problem, store: &Store) -> Result<()> {
        let Loss::Custom { .. } = self.named_loss else { return Ok(()) };
        let code = problem
            .custom_loss
            .0
            .as_deref()
            .ok_or_else(|| Error::usage("a custom loss needs Problem::set_loss"))?;
        if self.named_loss.classifies() {
            return [-1.0, 1.0].into_iter().try_for_each(|target| check_conjugate(code, target));
        }
        store.sample(1)?.labels_only()?.for_each_chunk(|rows, _| {
            let mut weighed = (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0).take(CHECKED_ROWS);
            weighed.try_for_each(|row| check_conjugate(code, rows.labels_of(row)[0]))
        })
    }

    /// Whether it has one output and a penalty on single weights, as most methods need.
    pub fn is_scalar(&self) -> bool {
        self.outputs == 1 && self.regularizer.is_separable()
    }

    /// The curvature of an average row's loss, where that of the loss itself is taken to be at most `cap`.
    pub fn curvature(&self, cap: f64) -> f64 {
        let usual =
            self.samples.as_ref().map_or(self.loss.smoothness().min(cap), |samples| samples.curvature());
        self.log_labels.as_ref().map_or(usual, |labels| labels.curvature) * self.mean_weight
    }

    /// Whether scores are in the units of the labels, and not those of a margin or a link.
    pub fn has_units(&self) -> bool {
        !self.named_loss.classifies()
            && !self.named_loss.ties_rows()
            && self.named_loss.link() == Link::Identity
    }

    pub fn gram_form(&self, store: &Store) -> GramForm {
        GramForm::of_store(store, self.intercept, self.pattern.as_ref())
    }

    /// Whether the loss takes all of a row's scores together.
    pub fn is_joint(&self) -> bool {
        self.named_loss.joint().is_some()
    }

    /// Under Cox's loss.
    pub fn risk_sets(&self) -> Option<&RiskSets> {
        if let Samples::RiskSets(sets) = self.samples.as_deref()? { Some(sets) } else { None }
    }

    /// The absorbed effects, if Newton's method takes them out.
    pub fn eliminated(&self) -> Option<&Effects> {
        self.effects.as_deref().filter(|effects| effects.method != Method::Plain)
    }

    /// The way, up or down, in which the loss of a row with this target falls for ever; or 0.
    pub fn tail(&self, target: f64) -> f64 {
        let (least, greatest) = self.loss.slopes(target);
        if self.named_loss.has_tails() { f64::from(greatest == 0.0) - f64::from(least == 0.0) } else { 0.0 }
    }

    /// Of each of a feature's weights.
    #[inline(always)]
    pub fn term(&self, feature: usize) -> Term {
        self.regularizer.term(feature)
    }

    /// The same problem on a store that has only the `chosen` features.
    pub fn on_some(&self, chosen: &[u32], store: &Store) -> Result<Self> {
        Ok(Self {
            regularizer: self.regularizer.on_some(chosen, &store.workspace.budget)?,
            pattern: None,
            effects: None,
            ..self.clone()
        })
    }

    /// Sets `model` to the minimum of `R(w) + inverse_step |w|^2 / 2 - prox_inputs . w`.
    pub fn shrink(&self, prox_inputs: &[f64], inverse_step: f64, model: &mut [f64]) {
        let (outputs, weights) = (self.outputs, prox_inputs.len() - self.outputs);
        let take = |feature: usize, own: &[f64]| model[feature * outputs..][..outputs].copy_from_slice(own);
        self.regularizer.shrink(&prox_inputs[..weights], |_| inverse_step, take);
        for (intercept, prox_input) in model[weights..].iter_mut().zip(&prox_inputs[weights..]) {
            *intercept = if self.intercept { prox_input / inverse_step } else { 0.0 };
        }
    }

    /// The loss of a row, where there is one output.
    #[inline(always)]
    pub fn loss_at(&self, labels: &[f64], weight: f64) -> WeightedLoss<'_> {
        WeightedLoss {
            loss: &self.loss,
            target: self.targets.of(labels[0]),
            offset: self.extras.offset(labels),
            weight,
        }
    }

    #[inline(always)]
    pub fn loss_of_row(&self, rows: &Rows, row: usize) -> WeightedLoss<'_> {
        self.loss_at(rows.labels_of(row), rows.weight_of(row))
    }
}
