//! How well each label is found, and the measures for rows that have several.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Measure, Reading};
use crate::model::Model;
use crate::model::scoring::Scored;
use crate::problem::{OutputKind, RowLoss, ScalarLoss, sign};
use crate::source::ClassIndex;

/// Labels that the model never saw, up to so many that more would hardly move a mean.
const MOST_UNSEEN: usize = 1 << 14;

/// The weight of the rows that have a label, of those that are predicted to, and of those that are both.
#[derive(Clone, Copy, Default)]
pub(super) struct Hits {
    /// The count of the first.
    pub rows: u64,
    pub actual: f64,
    pub predicted: f64,
    pub both: f64,
}

impl Hits {
    fn f1(self) -> Option<f64> {
        ratio(2.0 * self.both, self.actual + self.predicted)
    }
}

/// Labels that the model never saw. It predicts none of them, so each has an F1 of 0.
#[derive(Default)]
pub(super) struct Unseen {
    codes: BTreeSet<u64>,
    weight: f64,
}

impl Unseen {
    pub fn add(&mut self, label: f64, weight: f64) {
        self.codes.extend((self.codes.len() < MOST_UNSEEN).then_some(label.to_bits()));
        self.weight += weight;
    }
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct LabelScore {
    pub label: String,
    pub rows: u64,
    pub precision: Option<f64>,
    pub recall: Option<f64>,
    pub f1: Option<f64>,
}

/// Each label's scores, and the mean F1 of those that occur or are predicted.
pub(super) fn score_labels(
    names: impl IntoIterator<Item = String>,
    hits: &[Hits],
    unseen: &Unseen,
) -> (Vec<LabelScore>, Option<f64>) {
    let score = |(label, &hits): (String, &Hits)| LabelScore {
        label,
        rows: hits.rows,
        precision: ratio(hits.both, hits.predicted),
        recall: ratio(hits.both, hits.actual),
        f1: hits.f1(),
    };
    let defined = hits.iter().filter_map(|hits| hits.f1());
    (
        names.into_iter().zip(hits).map(score).collect(),
        ratio(defined.clone().sum(), (defined.count() + unseen.codes.len()) as f64),
    )
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct SetMetrics {
    accuracy: f64,
    micro_f1: Option<f64>,
    macro_f1: Option<f64>,
    hamming_loss: f64,
    /// The mean over the labels.
    log_loss: Option<f64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<LabelScore>,
}

impl SetMetrics {
    pub(super) fn measures(&self) -> Vec<(Measure, Option<f64>)> {
        vec![
            (Measure::MicroF1, self.micro_f1),
            (Measure::MacroF1, self.macro_f1),
            (Measure::Accuracy, Some(self.accuracy)),
            (Measure::HammingLoss, Some(self.hamming_loss)),
            (Measure::LogLoss, self.log_loss),
        ]
    }
}

pub(super) struct SetMeter<'a> {
    model: &'a Model,
    index: ClassIndex,
    loss: ScalarLoss,
    /// Whether the current row has each label.
    has: Vec<bool>,
    hits: Vec<Hits>,
    unseen: Unseen,
    exact: f64,
}

impl<'a> SetMeter<'a> {
    pub fn new(model: &'a Model) -> Self {
        let (index, outputs) = (ClassIndex::new(&model.about.classes), model.outputs());
        Self {
            model,
            index,
            loss: model.about.scalar_loss(),
            has: vec![false; outputs],
            hits: vec![Hits::default(); outputs],
            unseen: Unseen::default(),
            exact: 0.0,
        }
    }

    pub fn add(&mut self, row: Scored) -> Result<Reading, String> {
        let places = row.labels.iter().map(|&label| self.index.place(label));
        let has_unknown_label = places.clone().any(|place| place.is_none());
        if self.model.about.kind == OutputKind::Sets {
            self.has.fill(false);
            let unseen = row.labels.iter().filter(|&&label| self.index.place(label).is_none());
            unseen.for_each(|&label| self.unseen.add(label, row.weight));
            places.flatten().for_each(|place| self.has[place] = true);
        } else if has_unknown_label || row.labels.len() != self.has.len() {
            return Err(format!(
                "expected {} label columns, each with {}",
                self.has.len(),
                either(self.model)
            ));
        } else {
            self.has.iter_mut().zip(places).for_each(|(has, place)| *has = place == Some(1));
        }
        let (mut loss, mut exact) = (0.0, !has_unknown_label);
        for ((hits, &has), &score) in self.hits.iter_mut().zip(&self.has).zip(row.scores) {
            hits.rows += u64::from(has);
            hits.actual += row.weight * f64::from(has);
            hits.predicted += row.weight * f64::from(score > 0.0);
            hits.both += row.weight * f64::from(has && score > 0.0);
            exact &= has == (score > 0.0);
            loss += self.loss.value(sign(has), score);
        }
        self.exact += row.weight * f64::from(exact);
        Ok(Reading { loss, has_unknown_label })
    }

    /// `weight` and `loss` are sums over the rows.
    pub fn finish(self, weight: f64, loss: f64) -> SetMetrics {
        let sum = |part: fn(&Hits) -> f64| self.hits.iter().map(part).sum();
        let all = Hits {
            rows: 0,
            actual: sum(|hits| hits.actual) + self.unseen.weight,
            predicted: sum(|hits| hits.predicted),
            both: sum(|hits| hits.both),
        };
        let ((labels, macro_f1), cells) = (
            score_labels(self.model.output_names(), &self.hits, &self.unseen),
            weight * self.hits.len() as f64,
        );
        SetMetrics {
            accuracy: self.exact / weight,
            micro_f1: all.f1(),
            macro_f1,
            hamming_loss: (all.actual + all.predicted - 2.0 * all.both)
                / (cells + weight * self.unseen.codes.len() as f64),
            log_loss: self.model.loss().gives_chances().then_some(loss / cells),
            labels,
        }
    }
}

pub(super) fn either(model: &Model) -> String {
    let classes = &model.about.classes;
    format!(
        "'{}' or '{}', the labels that the model was trained on",
        classes[0].spelling, classes[1].spelling
    )
}
