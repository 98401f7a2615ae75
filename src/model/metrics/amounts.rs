//! Errors in predicted amounts.

use serde::Serialize;

use super::{Measure, Reading};
use crate::model::Model;
use crate::model::scoring::Scored;
use crate::problem::{RowLoss, ScalarLoss};

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Errors {
    pub rmse: f64,
    pub mae: f64,
    pub r2: Option<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct ColumnErrors {
    pub label: String,
    #[serde(flatten)]
    pub errors: Errors,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct AmountMetrics {
    /// Over all cells, but for R2, which is the mean of the columns'.
    #[serde(flatten)]
    overall: Errors,
    /// Where there are several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<ColumnErrors>,
}

impl AmountMetrics {
    pub(super) fn measures(&self) -> Vec<(Measure, Option<f64>)> {
        let Errors { rmse, mae, r2 } = self.overall;
        vec![(Measure::Rmse, Some(rmse)), (Measure::Mae, Some(mae)), (Measure::R2, r2)]
    }
}

#[derive(Clone, Copy, Default)]
struct Sums {
    squared: f64,
    absolute: f64,
    /// Welford's running mean and sum of squared deviations, which large labels do not cancel.
    mean: f64,
    spread: f64,
}

pub(super) struct AmountMeter<'a> {
    model: &'a Model,
    loss: ScalarLoss,
    columns: Vec<Sums>,
    weight: f64,
}

impl<'a> AmountMeter<'a> {
    pub fn new(model: &'a Model) -> Self {
        Self {
            model,
            loss: model.loss().scalar(),
            columns: vec![Sums::default(); model.outputs()],
            weight: 0.0,
        }
    }

    pub fn add(&mut self, row: Scored) -> Result<Reading, String> {
        if row.labels.len() != self.columns.len() {
            return Err(format!(
                "the row has {} labels, and the model predicts {}",
                row.labels.len(),
                self.columns.len()
            ));
        } else if row.labels.iter().any(|label| label.is_nan()) {
            return Err("the label is not a number, which a regression model needs".into());
        }
        self.weight += row.weight;
        let mut loss = 0.0;
        for ((sums, &label), &score) in self.columns.iter_mut().zip(row.labels).zip(row.scores) {
            sums.squared += row.weight * (label - score).powi(2);
            sums.absolute += row.weight * (label - score).abs();
            let deviation = label - sums.mean;
            sums.mean += deviation * (row.weight / self.weight);
            sums.spread += row.weight * deviation * (label - sums.mean);
            loss += self.loss.value(label, score);
        }
        Ok(Reading { loss, has_unknown_label: false })
    }

    pub fn finish(self) -> AmountMetrics {
        let errors = |sums: &Sums| Errors {
            rmse: (sums.squared / self.weight).sqrt(),
            mae: sums.absolute / self.weight,
            r2: (sums.spread > 0.0).then(|| 1.0 - sums.squared / sums.spread),
        };
        let (each, count) = (self.columns.iter().map(errors), self.columns.len() as f64);
        let overall = Errors {
            rmse: (each.clone().map(|errors| errors.rmse.powi(2)).sum::<f64>() / count).sqrt(),
            mae: each.clone().map(|errors| errors.mae).sum::<f64>() / count,
            r2: each.clone().map(|errors| errors.r2).sum::<Option<f64>>().map(|sum| sum / count),
        };
        let labels = self
            .model
            .output_names()
            .into_iter()
            .zip(each)
            .map(|(label, errors)| ColumnErrors { label, errors });
        AmountMetrics { overall, labels: labels.collect() }
    }
}
