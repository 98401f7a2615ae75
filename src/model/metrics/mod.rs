//! How well a model predicts labelled rows.

mod amounts;
mod classes;
mod labels;

use amounts::{AmountMeter, AmountMetrics};
use classes::{ClassMeter, ClassMetrics};
use labels::{LabelScore, SetMeter, SetMetrics};
use serde::Serialize;

use super::scoring::{Locate, Scored, score_store};
use super::{Inputs, Model, Order, score_inputs};
use crate::error::{Error, Result};
use crate::input::MISSING_LABEL;
use crate::objective::OutputKind;
use crate::runtime::Workspace;
use crate::store::{Store, joined_name};

/// One number for how good a model is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Measure {
    /// The share of rows whose labels are all right
    Accuracy,
    /// The area under the ROC curve, for two classes
    Auc,
    /// The mean of the classes' or labels' F1
    MacroF1,
    /// F1 over all labels together, for rows with several
    MicroF1,
    /// The share of single labels that are wrong, for rows with several
    HammingLoss,
    /// For logistic and multinomial models
    LogLoss,
    /// The root of the mean squared error
    Rmse,
    /// The mean absolute error
    Mae,
    /// The share of the variance that is explained
    R2,
    /// The mean of the loss that is trained
    Loss,
}

impl Measure {
    pub fn name(self) -> &'static str {
        match self {
            Self::Accuracy => "accuracy",
            Self::Auc => "AUC",
            Self::MacroF1 => "macro F1",
            Self::MicroF1 => "micro F1",
            Self::HammingLoss => "Hamming loss",
            Self::LogLoss => "log loss",
            Self::Rmse => "RMSE",
            Self::Mae => "MAE",
            Self::R2 => "R2",
            Self::Loss => "loss",
        }
    }

    pub fn is_better_higher(self) -> bool {
        matches!(self, Self::Accuracy | Self::Auc | Self::MacroF1 | Self::MicroF1 | Self::R2)
    }

    /// Those that a model has, the usual one first. Some rows may leave one undefined.
    pub fn all_for(about: &super::About) -> Vec<Self> {
        let mut all = match Family::of(about) {
            Family::Amounts => vec![Self::Rmse, Self::Mae, Self::R2],
            Family::Classes if about.classes.len() == 2 => vec![Self::Accuracy, Self::Auc, Self::MacroF1],
            Family::Classes => vec![Self::Accuracy, Self::MacroF1],
            Family::Sets => vec![Self::MicroF1, Self::MacroF1, Self::Accuracy, Self::HammingLoss],
        };
        all.extend(about.loss.gives_chances().then_some(Self::LogLoss));
        all.push(Self::Loss);
        all
    }
}

enum Family {
    Amounts,
    Classes,
    Sets,
}

impl Family {
    fn of(about: &super::About) -> Self {
        match about.kind {
            OutputKind::Amounts => Self::Amounts,
            OutputKind::Binary if about.outputs > 1 => Self::Sets,
            OutputKind::Binary | OutputKind::Classes => Self::Classes,
            OutputKind::Sets => Self::Sets,
        }
    }
}

/// A measure is `None` where the model or the rows do not define it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Metrics {
    pub rows: u64,
    #[serde(flatten)]
    pub details: Details,
    #[serde(skip)]
    loss: f64,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Details {
    Amounts(AmountMetrics),
    Classes(ClassMetrics),
    Sets(SetMetrics),
}

impl Details {
    pub fn label_scores(&self) -> &[LabelScore] {
        match self {
            Self::Amounts(_) => &[],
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
        };
        all.into_iter().filter_map(|(measure, value)| Some((measure, value?))).collect()
    }

    pub fn get(&self, wanted: Measure) -> Option<f64> {
        self.measures()
            .into_iter()
            .chain([(Measure::Loss, self.loss)])
            .find(|found| found.0 == wanted)
            .map(|found| found.1)
    }

    /// For where many are kept: without what grows with the number of labels.
    pub fn without_details(mut self) -> Self {
        match &mut self.details {
            Details::Amounts(amounts) => amounts.labels = Vec::new(),
            Details::Classes(classes) => (classes.labels, classes.confusion) = (Vec::new(), None),
            Details::Sets(sets) => sets.labels = Vec::new(),
        }
        self
    }

    /// The one measure to minimise: the share of wrong rows, or the RMSE.
    pub fn error(&self) -> f64 {
        self.get(Measure::Accuracy)
            .map(|accuracy| 1.0 - accuracy)
            .or(self.get(Measure::Rmse))
            .unwrap_or(f64::NAN)
    }

    pub fn error_name(loss: crate::objective::Loss) -> &'static str {
        if loss.classifies() { "error" } else { "RMSE" }
    }
}

enum Meter<'a> {
    Amounts(AmountMeter<'a>),
    Classes(Box<ClassMeter<'a>>),
    Sets(SetMeter<'a>),
}

/// Adds rows up.
struct Tally<'a> {
    meter: Meter<'a>,
    rows: u64,
    weight: f64,
    loss: f64,
    /// Rows with a label that the model does not know, and where the first of them is.
    strangers: (u64, String),
}

/// What a meter found in one row.
struct Reading {
    loss: f64,
    has_unknown_label: bool,
}

impl<'a> Tally<'a> {
    fn new(model: &'a Model, workspace: &Workspace) -> Result<Self> {
        let meter = match Family::of(&model.about) {
            Family::Amounts => Meter::Amounts(AmountMeter::new(model)),
            Family::Classes => Meter::Classes(ClassMeter::new(model, workspace)?.into()),
            Family::Sets => Meter::Sets(SetMeter::new(model)),
        };
        Ok(Self { meter, rows: 0, weight: 0.0, loss: 0.0, strangers: (0, String::new()) })
    }

    fn add(&mut self, row: Scored, locate: Locate) -> Result<()> {
        let is_missing = |label: &f64| label.to_bits() == MISSING_LABEL.to_bits();
        let reading = match &mut self.meter {
            _ if row.labels.iter().any(is_missing) => Err("the row has no label".into()),
            Meter::Sets(meter) => meter.add(row),
            _ if row.labels.is_empty() => Err("the row has no label".into()),
            Meter::Amounts(meter) => meter.add(row),
            Meter::Classes(meter) => meter.add(row)?,
        };
        let reading =
            reading.map_err(|cause: String| Error::input(format!("{}: {cause}", locate(row.line))))?;
        (self.rows, self.weight, self.loss) =
            (self.rows + 1, self.weight + row.weight, self.loss + row.weight * reading.loss);
        if reading.has_unknown_label {
            self.strangers.0 += 1;
            if self.strangers.0 == 1 {
                self.strangers.1 = locate(row.line);
            }
        }
        Ok(())
    }

    fn finish(self, workspace: &Workspace) -> Result<Metrics> {
        if let (count @ 1.., first) = &self.strangers {
            workspace.monitor.warning(&format!(
                "{first}: the model was not trained on this label; {count} such row(s) count as wrong"
            ));
        }
        let details = match self.meter {
            Meter::Amounts(meter) => Details::Amounts(meter.finish()),
            Meter::Classes(meter) => Details::Classes(meter.finish(self.weight, workspace)?),
            Meter::Sets(meter) => Details::Sets(meter.finish(self.weight, self.loss)),
        };
        Ok(Metrics { rows: self.rows, details, loss: self.loss / self.weight })
    }
}

/// Every row counts once.
pub(crate) fn evaluate(model: &Model, inputs: Inputs, workspace: &Workspace) -> Result<Metrics> {
    let mut tally = Tally::new(model, workspace)?;
    score_inputs(model, inputs, Order::Any, workspace, |row, locate| {
        tally.add(Scored { weight: 1.0, ..row }, locate)
    })?;
    if tally.rows == 0 {
        return Err(Error::input(format!("{} has no rows", joined_name(inputs.paths))));
    }
    tally.finish(workspace)
}

/// Measures the rows of a store that `is_wanted` picks by their labels, in the store's order. Each counts by its weight.
pub(crate) fn evaluate_some(
    model: &Model,
    store: &Store,
    mut is_wanted: impl FnMut(&[f64]) -> bool,
) -> Result<Metrics> {
    let (mut tally, locate) =
        (Tally::new(model, &store.workspace)?, |line| store.header.origins.locate(line));
    score_store(model, store, |row| {
        if is_wanted(row.labels) && row.weight > 0.0 { tally.add(row, &locate) } else { Ok(()) }
    })?;
    tally.finish(&store.workspace)
}
