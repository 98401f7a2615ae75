//! How well a model predicts labelled rows.

use serde::Serialize;

use super::scoring::{Locate, Scored};
use super::{Inputs, Model, Order, score_inputs};
use crate::error::{Error, Result};
use crate::input::MISSING_LABEL;
use crate::objective::{Loss, RowLoss};
use crate::runtime::Workspace;
use crate::store::{Merger, RunWriter, joined_name, sort_key};

/// A measure is `None` where the model or the rows do not define it.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Metrics {
    Classification { rows: u64, accuracy: f64, auc: Option<f64>, log_loss: Option<f64> },
    Regression { rows: u64, rmse: f64, mae: f64, r2: Option<f64> },
}

impl Metrics {
    pub fn rows(&self) -> u64 {
        let (Self::Classification { rows, .. } | Self::Regression { rows, .. }) = self;
        *rows
    }

    /// The one measure to minimise: the share of wrong labels, or the RMSE.
    pub fn error(&self) -> f64 {
        match *self {
            Self::Classification { accuracy, .. } => 1.0 - accuracy,
            Self::Regression { rmse, .. } => rmse,
        }
    }

    pub fn error_name(loss: Loss) -> &'static str {
        if loss.classifies() { "error" } else { "RMSE" }
    }

    /// The measures that are defined, under the names that people use.
    pub fn named(&self) -> Vec<(&'static str, f64)> {
        let all = match *self {
            Self::Classification { accuracy, auc, log_loss, .. } => {
                [("accuracy", Some(accuracy)), ("AUC", auc), ("log loss", log_loss)]
            }
            Self::Regression { rmse, mae, r2, .. } => [("RMSE", Some(rmse)), ("MAE", Some(mae)), ("R2", r2)],
        };
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}

pub(crate) fn evaluate(model: &Model, inputs: Inputs, workspace: &Workspace) -> Result<Metrics> {
    let metrics = if model.loss().classifies() {
        classification(model, inputs, workspace)
    } else {
        regression(model, inputs, workspace)
    }?;
    if metrics.rows() == 0 {
        Err(Error::input(format!("{} has no rows", joined_name(inputs.paths))))
    } else {
        Ok(metrics)
    }
}

fn bad_label(row: &Scored, locate: Locate, expected: &str) -> Error {
    let cause = if row.label.to_bits() == MISSING_LABEL.to_bits() {
        "the row has no label".into()
    } else {
        format!("the label is not {expected}")
    };
    Error::input(format!("{}: {cause}", locate(row.line)))
}

fn classification(model: &Model, inputs: Inputs, workspace: &Workspace) -> Result<Metrics> {
    let classes = &model.about.classes;
    let expected = format!(
        "'{}' or '{}', the labels that the model was trained on",
        classes[0].spelling, classes[1].spelling
    );
    let mut by_score = RunWriter::new(workspace, workspace.budget.available() / 8)?;
    let (mut rows, mut correct, mut log_loss) = (0, 0u64, (model.loss() == Loss::Logistic).then_some(0.0));
    score_inputs(model, inputs, Order::Any, workspace, |batch, locate| {
        for row in batch {
            let class = classes.iter().position(|class| class.code == row.label.to_bits());
            let positive = class.ok_or_else(|| bad_label(row, locate, &expected))? == 1;
            rows += 1;
            correct += u64::from(positive == (row.score > 0.0));
            if let Some(sum) = &mut log_loss {
                *sum += Loss::Logistic.scalar().value(if positive { 1.0 } else { -1.0 }, row.score);
            }
            by_score.push_item(sort_key(row.score), &u8::from(positive))?;
        }
        Ok(())
    })?;
    let auc =
        area_under_curve(Merger::new(by_score.finish()?, workspace, workspace.budget.available() / 2)?)?;
    Ok(Metrics::Classification {
        rows,
        accuracy: correct as f64 / rows as f64,
        auc,
        log_loss: log_loss.map(|sum| sum / rows as f64),
    })
}

/// The chance that a positive row scores above a negative one, a tie counting half.
fn area_under_curve(mut by_score: Merger) -> Result<Option<f64>> {
    let (mut seen, mut pairs_won) = ([0.0; 2], 0.0);
    while let Some((key, _)) = by_score.peek() {
        let mut tied = [0.0; 2];
        while let Some((_, class)) = by_score.peek().filter(|next| next.0 == key) {
            tied[usize::from(class[0])] += 1.0;
            by_score.advance()?;
        }
        pairs_won += tied[1] * (seen[0] + tied[0] / 2.0);
        seen = [seen[0] + tied[0], seen[1] + tied[1]];
    }
    let pairs = seen[0] * seen[1];
    Ok((pairs > 0.0).then(|| pairs_won / pairs))
}

fn regression(model: &Model, inputs: Inputs, workspace: &Workspace) -> Result<Metrics> {
    let (mut rows, mut squared, mut absolute) = (0, 0.0, 0.0);
    // Welford's running mean and sum of squared deviations, which large labels do not cancel.
    let (mut mean, mut spread) = (0.0, 0.0);
    score_inputs(model, inputs, Order::Any, workspace, |batch, locate| {
        for row in batch {
            if row.label.is_nan() {
                return Err(bad_label(row, locate, "a number, which a regression model needs"));
            }
            rows += 1;
            squared += (row.label - row.score).powi(2);
            absolute += (row.label - row.score).abs();
            let deviation = row.label - mean;
            mean += deviation / rows as f64;
            spread += deviation * (row.label - mean);
        }
        Ok(())
    })?;
    let r2 = (spread > 0.0).then(|| 1.0 - squared / spread);
    Ok(Metrics::Regression { rows, rmse: (squared / rows as f64).sqrt(), mae: absolute / rows as f64, r2 })
}
