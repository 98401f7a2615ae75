//! All of a model but its weights. The order of fields is the file format: see docs/formats.md.

use serde::{Deserialize, Serialize};

use crate::encode::FourierMap;
use crate::error::{Error, Result};
use crate::problem::{CustomLoss, Foreign, Loss, OutputKind, Penalty, ScalarLoss};
use crate::source::{Class, quoted};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct About {
    pub loss: Loss,
    pub kind: OutputKind,
    pub outputs: u32,
    /// None for amounts, the negative and the positive for binary outputs, and else one an output.
    pub classes: Vec<Class>,
    pub intercepts: Option<Vec<f64>>,
    /// The map that rows go through first. The weights are then those of its features.
    pub fourier: Option<FourierMap>,
    /// None for a model from LIBLINEAR.
    pub training: Option<Training>,
    /// For measuring a custom loss, until the model is saved.
    #[serde(skip)]
    pub code: Foreign<dyn CustomLoss>,
    #[serde(skip)]
    pub sample_code: Foreign<dyn crate::problem::SampleLoss>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Training {
    pub penalty: Penalty,
    pub lambda: f64,
    pub standardize: bool,
    pub rows: u64,
    pub features: u64,
    pub primal: f64,
    pub dual: Option<f64>,
}

impl About {
    pub fn scalar_loss(&self) -> ScalarLoss {
        self.loss.scalar_with(&self.code)
    }

    pub fn is_consistent(&self) -> bool {
        let outputs = self.outputs as usize;
        let classes = match self.kind {
            OutputKind::Amounts => 0,
            OutputKind::Binary => 2,
            OutputKind::Classes | OutputKind::Sets => outputs,
        };
        (1..=usize::from(u16::MAX)).contains(&outputs)
            && self.classes.len() == classes
            && self.loss.classifies() == (classes > 0)
            && (self.loss.joint().is_none() || self.kind == OutputKind::Classes)
            && self.intercepts.as_ref().is_none_or(|intercepts| intercepts.len() == outputs)
            && self.fourier.is_none_or(|map| map.validate().is_ok())
    }

    fn describe_outputs(&self) -> String {
        let labels: Vec<_> =
            self.classes.iter().take(8).map(|class| quoted(class.spelling.as_bytes())).collect();
        let more = if self.classes.len() > labels.len() { " and more" } else { "" };
        let kind = if labels.is_empty() { "amounts".into() } else { labels.join(", ") };
        format!("{} {} for {kind}{more}", self.outputs, if self.outputs == 1 { "score" } else { "scores" })
    }

    /// For each output of `other`, the place of the same output here, and the sign that makes it the same.
    pub fn places_in(&self, other: &Self) -> Result<Vec<(usize, f64)>> {
        let place = |class: &Class| self.classes.iter().position(|own| own.code == class.code);
        let places: Option<Vec<usize>> = other.classes.iter().map(place).collect();
        let places = places.filter(|_| (self.kind, self.outputs) == (other.kind, other.outputs));
        let places = places.ok_or_else(|| {
            Error::input(format!(
                "the model to start from has other labels or outputs than this problem: {}, against {}",
                self.describe_outputs(),
                other.describe_outputs()
            ))
        })?;
        Ok(match self.kind {
            OutputKind::Classes | OutputKind::Sets => places.into_iter().map(|place| (place, 1.0)).collect(),
            _ => (0..self.outputs as usize)
                .map(|place| (place, if places == [1, 0] { -1.0 } else { 1.0 }))
                .collect(),
        })
    }
}
