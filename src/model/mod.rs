//! A trained model: its weights, its file, and its use on new rows.

mod export;
mod file;
mod metrics;
mod scoring;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sprs::{CsMatViewI, SpIndex};

pub(crate) use export::write_tsv;
pub(crate) use metrics::{Metrics, evaluate};
pub(crate) use scoring::{Inputs, Order, score_inputs};

use crate::input::{Class, FourierMap, Schema};
use crate::objective::{Loss, Penalty, sigmoid};

/// A linear model. It holds only its non-zero weights.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub(crate) about: About,
    /// As the training data numbered its features; ascending.
    pub(crate) indices: Vec<u32>,
    pub(crate) weights: Vec<f64>,
    /// The columns of the table that it was trained on.
    pub(crate) schema: Option<Arc<Schema>>,
}

/// All but the weights. The order of fields is the file format: see docs/formats.md.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct About {
    pub loss: Loss,
    pub penalty: Penalty,
    pub lambda: f64,
    /// The negative and the positive class; none for regression.
    pub classes: Vec<Class>,
    pub intercept: Option<f64>,
    /// The map that rows go through first. The weights are then those of its features.
    pub fourier: Option<FourierMap>,
    pub rows: u64,
    pub features: u64,
    pub primal: f64,
    pub dual: Option<f64>,
}

impl Model {
    /// The non-zero weights, each with the index that the training data gave its feature, ascending.
    pub fn weights(&self) -> impl ExactSizeIterator<Item = (u32, f64)> + '_ {
        self.indices.iter().copied().zip(self.weights.iter().copied())
    }

    /// For a model trained on a table: each feature's index, with its column's name, and for a
    /// one-hot feature the text that sets it.
    pub fn feature_names(&self) -> impl Iterator<Item = (u32, &str, Option<&str>)> {
        self.schema.iter().flat_map(|schema| schema.features())
    }

    /// The weight of the feature with this index.
    pub(crate) fn weight(&self, index: u32) -> f64 {
        self.indices.binary_search(&index).map_or(0.0, |place| self.weights[place])
    }

    /// The intercept, if one was fitted.
    pub fn intercept(&self) -> Option<f64> {
        self.about.intercept
    }

    /// The loss that the model was trained with.
    pub fn loss(&self) -> Loss {
        self.about.loss
    }

    /// `x . w + b` for one row, given as indices with their values. Unknown features add nothing.
    pub fn score(&self, row: impl IntoIterator<Item = (u32, f64)>) -> f64 {
        if let Some(map) = self.about.fourier {
            let row: Vec<_> = row.into_iter().collect();
            let terms = self.weights().map(|(index, weight)| weight * map.feature(index, &row));
            return terms.sum::<f64>() + self.intercept().unwrap_or(0.0);
        }
        row.into_iter().map(|(index, value)| value * self.weight(index)).sum::<f64>()
            + self.intercept().unwrap_or(0.0)
    }

    /// The score of each row of a matrix, which may be stored by rows or by columns.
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
                .map(|row| {
                    self.score(row.iter().filter_map(|(column, &value)| entry((column, value.into()))))
                })
                .collect(),
        }
    }

    /// The label that a score predicts, spelled as in the training data. `None` for regression.
    pub fn label(&self, score: f64) -> Option<&str> {
        self.about.classes.get(usize::from(score > 0.0)).map(|class| class.spelling.as_str())
    }

    /// The chance of the larger label at a score. `None` unless the loss is logistic.
    pub fn probability(&self, score: f64) -> Option<f64> {
        (self.about.loss == Loss::Logistic).then(|| sigmoid(score))
    }

    /// The memory that a model with this many non-zero weights takes.
    pub(crate) fn cost(weights: usize) -> usize {
        weights * (size_of::<u32>() + size_of::<f64>())
    }
}
