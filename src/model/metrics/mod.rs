//! How well a model predicts labelled rows.

mod amounts;
mod classes;
mod concordance;
mod labels;
mod measure;
mod null_model;
mod ranking;
mod samples;
mod sorted;

use amounts::{AmountMeter, AmountMetrics};
use classes::{ClassMeter, ClassMetrics};
use labels::{LabelScore, SetMeter, SetMetrics};
pub use measure::Measure;
use measure::{Family, Reading};
use samples::{SampleMeter, SampleMetrics};
use serde::Serialize;

use super::scoring::{Locate, Scored, Take, score_inputs};
use super::{Inputs, Model, Order, score_together};
use crate::error::{Error, Result};
use crate::runtime::Workspace;
use crate::source::MISSING_LABEL;

/// How well a model predicts some rows. It serialises to the JSON of `bmtrain eval`.
#[derive(Clone, Debug, Serialize)]
pub struct Metrics {
    /// Those that have a weight.
    pub rows: u64,
    #[serde(flatten)]
    pub(crate) details: Details,
    #[serde(skip)]
    loss: f64,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Details {
    Amounts(AmountMetrics),
    Classes(ClassMetrics),
    Sets(SetMetrics),
    Samples(SampleMetrics),
}

impl Details {
    pub fn label_scores(&self) -> &[LabelScore] {
        match self {
            Self::Amounts(_) | Self::Samples(_) => &[],
            Self::Classes(classes) => &classes.labels,
            Self::Sets(sets) => &sets.labels,
        }
    }
}

impl Metrics {
    /// The measures that are defined, the usual one first.
    pub fn measures(&self) -> Vec<(Measure, f64)> {
        let all = match &self.details {
            Details::Amounts(amounts) => amounts.measures(),
            Details::Classes(classes) => classes.measures(),
            Details::Sets(sets) => sets.measures(),
            Details::Samples(samples) => vec![samples.measure()],
        };
        all.into_iter().filter_map(|(measure, value)| Some((measure, value?))).collect()
    }

    /// `None` where the model or the rows do not define it.
    pub fn get(&self, wanted: Measure) -> Option<f64> {
        self.measures()
            .into_iter()
            .chain((!self.loss.is_nan()).then_some((Measure::Loss, self.loss)))
            .find(|found| found.0 == wanted)
            .map(|found| found.1)
    }

    /// For where many are kept: without what grows with the number of labels.
    pub(crate) fn without_details(mut self) -> Self {
        match &mut self.details {
            Details::Amounts(amounts) => amounts.labels = Vec::new(),
            Details::Classes(classes) => (classes.labels, classes.confusion) = (Vec::new(), None),
            Details::Sets(sets) => sets.labels = Vec::new(),
            Details::Samples(_) => {}
        }
        self
    }

    /// The one measure to minimise: the share of wrong rows, what a ranking lacks, or the RMSE.
    pub(crate) fn error(&self) -> f64 {
        [Measure::Accuracy, Measure::Ndcg, Measure::Concordance]
            .into_iter()
            .find_map(|measure| self.get(measure))
            .map(|accuracy| 1.0 - accuracy)
            .or(self.get(Measure::Rmse))
            .unwrap_or(f64::NAN)
    }

    pub(crate) fn error_name(loss: crate::problem::Loss) -> &'static str {
        if loss.classifies() || loss.ties_rows() { "error" } else { "RMSE" }
    }
}

enum Meter<'a> {
    Amounts(AmountMeter<'a>),
    Classes(Box<ClassMeter<'a>>),
    Sets(SetMeter<'a>),
    Samples(Box<SampleMeter<'a>>),
}

/// Adds rows up, each by its weight.
pub(crate) struct Tally<'a> {
    meter: Meter<'a>,
    rows: u64,
    weight: f64,
    loss: f64,
    /// Rows with a label that the model does not know, and where the first of them is.
    strangers: (u64, String),
}

impl<'a> Tally<'a> {
    /// The scores may be of any model with the same labels as `model`. For `only` one measure, it keeps less.
    pub fn new(model: &'a Model, only: Option<Measure>, workspace: &Workspace) -> Result<Self> {
        let meter = match Family::of(&model.about) {
            Family::Amounts => Meter::Amounts(AmountMeter::new(model)),
            Family::Classes => Meter::Classes(ClassMeter::new(model, only, workspace)?.into()),
            Family::Sets => Meter::Sets(SetMeter::new(model)),
            Family::Samples => Meter::Samples(SampleMeter::new(model, workspace).into()),
        };
        Ok(Self { meter, rows: 0, weight: 0.0, loss: 0.0, strangers: (0, String::new()) })
    }

    pub fn weight(&self) -> f64 {
        self.weight
    }

    pub fn add(&mut self, row: Scored, locate: Locate) -> Result<()> {
        if row.weight == 0.0 {
            return Ok(());
        }
        let is_missing = |label: &f64| label.to_bits() == MISSING_LABEL.to_bits();
        let reading = match &mut self.meter {
            _ if row.labels.iter().any(is_missing) => Err("the row has no label".into()),
            Meter::Sets(meter) => meter.add(row),
            _ if row.labels.is_empty() => Err("the row has no label".into()),
            Meter::Amounts(meter) => meter.add(row),
            Meter::Classes(meter) => meter.add(row)?,
            Meter::Samples(meter) => meter.add(row)?,
        };
        let reading =
            reading.map_err(|cause: String| Error::input(format!("{}: {cause}", locate(row.line))))?;
        (self.rows, self.weight, self.loss) =
            (self.rows + 1, self.weight + row.weight, self.loss + row.weight * reading.loss);
        if reading.has_unknown_label {
            self.strangers.0 += 1;
            if self.strangers.0 == 1 {
                self.strangers.1 =
                    format!("{}: the model was not trained on {}", locate(row.line), row.name_of_label());
            }
        }
        Ok(())
    }

    pub fn finish(mut self, workspace: &Workspace) -> Result<Metrics> {
        if let (count @ 1.., first) = &self.strangers {
            workspace.observer.warning(&format!("{first}; {count} such row(s) count as wrong"));
        }
        let details = match self.meter {
            Meter::Amounts(meter) => Details::Amounts(meter.finish()),
            Meter::Classes(meter) => Details::Classes(meter.finish(self.weight, workspace)?),
            Meter::Sets(meter) => Details::Sets(meter.finish(self.weight, self.loss)),
            Meter::Samples(meter) => {
                let metrics;
                (metrics, self.loss) = meter.finish()?;
                Details::Samples(metrics)
            }
        };
        Ok(Metrics { rows: self.rows, details, loss: self.loss / self.weight })
    }
}

/// Every row counts once, unless a column of weights is named or the caller has weighed it.
pub(crate) fn evaluate(model: &Model, inputs: Inputs, workspace: &Workspace) -> Result<Metrics> {
    tally_rows(model, inputs, workspace, |take| score_inputs(model, inputs, Order::Any, workspace, take))
}

/// The same where all ranks call it, and divide the input.
pub(crate) fn evaluate_together(model: &Model, inputs: Inputs, workspace: &Workspace) -> Result<Metrics> {
    tally_rows(model, inputs, workspace, |take| score_together(model, inputs, Order::Any, workspace, take))
}

fn tally_rows(
    model: &Model,
    inputs: Inputs,
    workspace: &Workspace,
    score: impl FnOnce(&mut dyn Take) -> Result<()>,
) -> Result<Metrics> {
    let mut tally = Tally::new(model, None, workspace)?;
    let is_weighted = inputs.options.weight_column.is_some() || inputs.input.has_batches();
    score(&mut |row, locate| {
        tally.add(Scored { weight: if is_weighted { row.weight } else { 1.0 }, ..row }, locate)
    })?;
    if tally.rows == 0 {
        return Err(Error::input(format!(
            "{} has no rows{}",
            inputs.input.name(),
            inputs.options.weight_column.as_ref().map_or("", |_| " with a weight")
        )));
    }
    tally.finish(workspace)
}
