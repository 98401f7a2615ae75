//! A trained model: its weights, its file, and its use on new rows.

mod about;
mod dense;
mod deploy;
mod effects;
mod export;
mod file;
mod genotypes;
mod groups;
mod liblinear;
mod metrics;
mod scoring;

use std::sync::Arc;

pub(crate) use about::{About, Training};
pub(crate) use deploy::Prediction;
pub(crate) use effects::Estimate;
pub(crate) use export::{NamedWeights, as_cell, write_tsv};
pub(crate) use groups::Groups;
pub(crate) use liblinear::LiblinearForm;
pub(crate) use metrics::{Details, Tally, evaluate, evaluate_together};
pub use metrics::{Measure, Metrics};
pub(crate) use scoring::{
    Inputs, ModelSize, Order, Scored, pool, score_store, score_together, with_full_advice,
};
use sprs::{CsMatViewI, SpIndex};

use crate::encode::Schema;
use crate::problem::{Loss, OutputKind, StandardErrors, log_sum_exp, sigmoid};

/// A linear model, which gives a row one score for each of its outputs. It holds only the features
/// that have a non-zero weight.
///
/// | Trained on | Outputs |
/// |---|---|
/// | Amounts, or two classes | One for each label column, so usually one |
/// | More classes, or under a loss of all scores together | One for each class |
/// | Sets of labels | One for each label |
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub(crate) about: About,
    /// As the training data numbered its features; ascending.
    pub(crate) indices: Vec<u32>,
    /// For each of `indices`, one for each output.
    pub(crate) weights: Vec<f64>,
    /// The columns of the table that it was trained on.
    pub(crate) schema: Option<Arc<Schema>>,
    /// Their kind; and one for each of `indices`, the intercept's if there is one, and then their degrees of freedom,
    /// which format version 2 lacks.
    pub(crate) errors: Option<(StandardErrors, Vec<f64>)>,
    /// The least and the greatest index in the training data. Format version 1 lacks them.
    pub(crate) extent: Option<(u32, u32)>,
    pub(crate) groups: Groups,
}

impl Model {
    /// The number of scores that a row gets.
    pub fn outputs(&self) -> usize {
        self.about.outputs as usize
    }

    /// The class, label or label column that each output stands for; none where there is one output
    /// of one label column.
    pub fn output_names(&self) -> Vec<String> {
        match (self.about.kind, &self.schema) {
            (OutputKind::Classes | OutputKind::Sets, _) => {
                self.about.classes.iter().map(|class| class.spelling.clone()).collect()
            }
            (_, Some(schema)) if self.outputs() > 1 => schema.label_names(),
            _ if self.outputs() > 1 => (1..=self.outputs()).map(|output| output.to_string()).collect(),
            _ => Vec::new(),
        }
    }

    /// The index that the training data gave each feature, ascending, with its weight for each output.
    pub fn weights(&self) -> impl ExactSizeIterator<Item = (u32, &[f64])> {
        self.indices.iter().copied().zip(self.weights.chunks_exact(self.outputs()))
    }

    /// For a model trained on a table: each feature's index, with its column's name, and for a
    /// one-hot feature the text that sets it. Hashed features have no names.
    pub fn feature_names(&self) -> impl Iterator<Item = (u32, &str, Option<&str>)> {
        self.schema.iter().flat_map(|schema| schema.features())
    }

    /// The weights of the feature with this index, if it has any.
    pub(crate) fn weights_of(&self, index: u32) -> Option<&[f64]> {
        self.indices
            .binary_search(&index)
            .ok()
            .map(|place| &self.weights[place * self.outputs()..][..self.outputs()])
    }

    pub(crate) fn nonzero_weights(&self) -> usize {
        self.weights.iter().filter(|&&weight| weight != 0.0).count()
    }

    /// The intercept of each output, if they were fitted.
    pub fn intercepts(&self) -> Option<&[f64]> {
        self.about.intercepts.as_deref()
    }

    /// If the fit gave them: a standard error for each of the [`weights`](Self::weights), and then the intercept's.
    /// Absorbed effects have NaN.
    pub fn standard_errors(&self) -> Option<&[f64]> {
        let estimates = self.indices.len() + usize::from(self.about.intercepts.is_some());
        self.errors.as_ref().map(|(_, errors)| &errors[..estimates])
    }

    /// Of the dispersion, if the standard errors rest on an estimate of it.
    pub(crate) fn degrees_of_freedom(&self) -> Option<f64> {
        let ((kind, numbers), estimates) = (self.errors.as_ref()?, self.standard_errors()?.len());
        if let Some(&stored) = numbers.get(estimates) {
            return stored.is_finite().then_some(stored);
        }
        // An earlier release's model counts its rows of weight 0 among the others.
        let is_estimated =
            *kind == StandardErrors::Model && !matches!(self.loss(), Loss::Logistic | Loss::Poisson);
        is_estimated.then_some(self.about.training?.rows as f64 - estimates as f64)
    }

    /// The amount that a score predicts: its exponential under a log link, and otherwise itself.
    pub fn amount(&self, score: f64) -> f64 {
        self.loss().link().mean(score)
    }

    /// The loss that the model was trained with.
    pub fn loss(&self) -> Loss {
        self.about.loss
    }

    /// `x . w + b` for each output, of one row given as indices with their values. Unknown features add nothing,
    /// and any offset is left to the caller.
    pub fn score(&self, row: impl IntoIterator<Item = (u32, f64)>) -> Vec<f64> {
        let mut scores = vec![0.0; self.outputs()];
        let mut add = |value: f64, weights: &[f64]| {
            scores.iter_mut().zip(weights).for_each(|(score, weight)| *score += value * weight)
        };
        if let Some(map) = self.about.fourier {
            let row: Vec<_> = row.into_iter().collect();
            self.weights().for_each(|(index, weights)| add(map.feature(index, &row), weights));
        } else {
            row.into_iter().for_each(|(index, value)| add(value, self.weights_of(index).unwrap_or_default()));
        }
        add(1.0, self.intercepts().unwrap_or_default());
        scores
    }

    /// The scores of a matrix's rows, one row's after another's. It may be stored by rows or by columns.
    pub fn scores<N: Copy + Into<f64>, I: SpIndex, P: SpIndex>(
        &self,
        matrix: CsMatViewI<N, I, P>,
    ) -> Vec<f64> {
        let by_rows = matrix.is_csc().then(|| matrix.map(|&value| value.into()).to_csr());
        let entry = |(column, value): (usize, f64)| Some((u32::try_from(column).ok()?, value));
        match by_rows {
            Some(matrix) => self.scores::<f64, I, P>(matrix.view()),
            None => matrix
                .outer_iterator()
                .flat_map(|row| {
                    self.score(row.iter().filter_map(|(column, &value)| entry((column, value.into()))))
                })
                .collect(),
        }
    }

    /// The labels that one row's scores predict, spelled as in the training data: its class, its
    /// set of labels, or a label for each label column. A regression model gives none.
    pub fn labels<'a>(&'a self, scores: &'a [f64]) -> impl Iterator<Item = &'a str> {
        let best = best_class(scores);
        let class = move |(output, &score): (usize, &f64)| match self.about.kind {
            OutputKind::Amounts => None,
            OutputKind::Binary => Some(usize::from(score > 0.0)),
            OutputKind::Classes => (output == best).then_some(output),
            OutputKind::Sets => (score > 0.0).then_some(output),
        };
        scores
            .iter()
            .enumerate()
            .filter_map(class)
            .filter_map(|class| Some(self.about.classes.get(class)?.spelling.as_str()))
    }

    /// The chance of each output's class or label, from one row's scores; for two classes and one
    /// output, that of the larger label. `None` unless the loss is logistic or multinomial.
    pub fn probabilities(&self, scores: &[f64]) -> Option<Vec<f64>> {
        Some(match self.log_odds(scores)? {
            logs if self.about.kind == OutputKind::Classes => {
                let total = log_sum_exp(&logs);
                logs.iter().map(|log| (log - total).exp()).collect()
            }
            _ => scores.iter().map(|&score| sigmoid(score)).collect(),
        })
    }

    /// The logarithms of numbers in proportion to the classes' chances.
    fn log_odds(&self, scores: &[f64]) -> Option<Vec<f64>> {
        match self.loss() {
            Loss::Multinomial => Some(scores.to_vec()),
            Loss::Logistic => {
                Some(scores.iter().map(|&score| score.min(0.0) - (-score.abs()).exp().ln_1p()).collect())
            }
            _ => None,
        }
    }

    /// With its table's columns.
    pub(crate) fn whole_bytes(&self) -> usize {
        self.bytes_needed() + self.schema.as_ref().map_or(0, |schema| schema.bytes_needed())
    }

    /// The memory that a model with weights for this many features takes.
    fn bytes_for(features: usize, outputs: usize) -> usize {
        features.saturating_mul(size_of::<u32>() + outputs * size_of::<f64>())
    }

    pub(crate) fn bytes_needed(&self) -> usize {
        Self::bytes_for(self.indices.len(), self.outputs())
    }
}

/// The first of those with the highest score.
fn best_class(scores: &[f64]) -> usize {
    (0..scores.len()).fold(0, |best, class| if scores[class] > scores[best] { class } else { best })
}
