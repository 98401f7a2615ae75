//! Measures that compare the rows of a sample with each other, and so must sort them first.

use serde::Serialize;

use super::sorted::{Item, Items};
use super::{Measure, Reading, concordance, ranking};
use crate::error::Result;
use crate::model::Model;
use crate::model::scoring::Scored;
use crate::problem::Loss;
use crate::runtime::Workspace;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SampleMetrics {
    Ndcg(Option<f64>),
    Concordance(Option<f64>),
}

impl SampleMetrics {
    pub(super) fn measure(self) -> (Measure, Option<f64>) {
        match self {
            Self::Ndcg(value) => (Measure::Ndcg, value),
            Self::Concordance(value) => (Measure::Concordance, value),
        }
    }
}

pub(super) struct SampleMeter<'a> {
    model: &'a Model,
    workspace: Workspace,
    /// It takes memory only once there are rows.
    items: Option<Items>,
}

impl<'a> SampleMeter<'a> {
    pub fn new(model: &'a Model, workspace: &Workspace) -> Self {
        Self { model, workspace: workspace.clone(), items: None }
    }

    /// The inner error is a row that does not suit the model.
    pub fn add(&mut self, row: Scored) -> Result<Result<Reading, String>> {
        let loss = self.model.loss();
        let (group, time, label) = match (row.keys, row.labels) {
            (_, &[label]) if label.is_nan() || (label < 0.0 && loss == Loss::Listwise) => {
                return Ok(Err(format!(
                    "{} is not one that the {} loss takes",
                    row.name_of_label(),
                    loss.name()
                )));
            }
            (&[query], &[label]) if query >= 0.0 && loss.takes_queries() => (query.to_bits(), 0.0, label),
            (&[stratum, time], &[label]) if !loss.takes_queries() => (stratum.to_bits(), time, label),
            _ if loss.takes_queries() => {
                return Ok(Err(
                    "the row needs one label and a query: qid:, or the model's column of queries".into(),
                ));
            }
            _ => return Ok(Err("the row needs the model's time, event and strata".into())),
        };
        let items = match &mut self.items {
            Some(items) => items,
            empty => empty.insert(Items::new(&self.workspace)?),
        };
        items.push(group, Item { group, time, label, score: row.scores[0], weight: row.weight, rank: 0 })?;
        Ok(Ok(Reading { loss: 0.0, has_unknown_label: false }))
    }

    /// With the sum of the losses.
    pub fn finish(self) -> Result<(SampleMetrics, f64)> {
        let about = &self.model.about;
        let (value, loss) = match (self.items, about.loss.ties()) {
            (None, _) => (None, f64::NAN),
            (Some(items), Some(ties)) => concordance::measure(items, ties, &self.workspace)?,
            (Some(items), None) => ranking::measure(
                items,
                about.loss.of_queries(&about.sample_code).as_deref(),
                &self.workspace,
            )?,
        };
        Ok((
            if about.loss.takes_queries() {
                SampleMetrics::Ndcg(value)
            } else {
                SampleMetrics::Concordance(value)
            },
            loss,
        ))
    }
}
