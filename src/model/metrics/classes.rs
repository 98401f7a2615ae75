//! The measures for rows that have one class each.

use std::sync::Arc;

use serde::{Serialize, Serializer};

use super::labels::{Hits, LabelScore, Unseen, either, score_labels};
use super::{Measure, Reading};
use crate::error::Result;
use crate::memory::Buffer;
use crate::model::scoring::Scored;
use crate::model::{Model, best_class};
use crate::problem::{RowLoss, ScalarLoss, log_sum_exp, sign};
use crate::runtime::Workspace;
use crate::source::ClassIndex;
use crate::store::{Merger, RunWriter, sort_key};

#[derive(Clone, Debug, Serialize)]
pub(crate) struct ClassMetrics {
    accuracy: f64,
    auc: Option<f64>,
    macro_f1: Option<f64>,
    log_loss: Option<f64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<LabelScore>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confusion: Option<Confusion>,
}

impl ClassMetrics {
    pub(super) fn measures(&self) -> Vec<(Measure, Option<f64>)> {
        vec![
            (Measure::Accuracy, Some(self.accuracy)),
            (Measure::Auc, self.auc),
            (Measure::MacroF1, self.macro_f1),
            (Measure::LogLoss, self.log_loss),
        ]
    }
}

/// For each true class, the weight of its rows by their predicted class.
#[derive(Clone, Debug)]
pub(crate) struct Confusion(Arc<Buffer<f64>>);

impl Confusion {
    pub fn rows(&self) -> impl Iterator<Item = Vec<serde_json::Value>> {
        let number =
            |&count: &f64| if count as u64 as f64 == count { (count as u64).into() } else { count.into() };
        self.0.chunks_exact(self.0.len().isqrt()).map(move |counts| counts.iter().map(number).collect())
    }
}

impl Serialize for Confusion {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}

pub(super) struct ClassMeter<'a> {
    model: &'a Model,
    index: ClassIndex,
    loss: ScalarLoss,
    confusion: Option<Buffer<f64>>,
    hits: Vec<Hits>,
    unseen: Unseen,
    log_loss: Option<f64>,
    /// With two classes: each row's weight, negative for the first class, by its score.
    by_score: Option<RunWriter>,
}

impl<'a> ClassMeter<'a> {
    pub fn new(model: &'a Model, only: Option<Measure>, workspace: &Workspace) -> Result<Self> {
        let (classes, budget) = (&model.about.classes, &workspace.budget);
        Ok(Self {
            model,
            index: ClassIndex::new(classes),
            loss: model.about.scalar_loss(),
            confusion: only
                .is_none()
                .then(|| Buffer::zeroed(budget, classes.len().pow(2), "the confusion matrix"))
                .transpose()?,
            unseen: Unseen::default(),
            hits: vec![Hits::default(); classes.len()],
            log_loss: model.loss().gives_chances().then_some(0.0),
            by_score: (classes.len() == 2 && only.is_none_or(|only| only == Measure::Auc))
                .then(|| RunWriter::new(workspace, budget.available() / 8))
                .transpose()?,
        })
    }

    /// The inner error is a label that does not suit the model.
    pub fn add(&mut self, row: Scored) -> Result<Result<Reading, String>> {
        let &[label] = row.labels else {
            return Ok(Err("the row has several labels, and the model predicts one".into()));
        };
        let predicted =
            if let [score] = row.scores { usize::from(*score > 0.0) } else { best_class(row.scores) };
        self.hits[predicted].predicted += row.weight;
        let Some(class) = self.index.place(label) else {
            self.log_loss = None;
            self.unseen.add(label, row.weight);
            let reading =
                (self.hits.len() > 2).then_some(Reading { loss: f64::NAN, has_unknown_label: true });
            return Ok(
                reading.ok_or_else(|| format!("{} is not {}", row.name_of_label(), either(self.model)))
            );
        };
        self.confusion.iter_mut().for_each(|cells| cells[class * self.hits.len() + predicted] += row.weight);
        self.hits[class].rows += 1;
        self.hits[class].actual += row.weight;
        self.hits[class].both += row.weight * f64::from(class == predicted);
        if let Some(by_score) = &mut self.by_score {
            let lead =
                if let [negative, positive] = row.scores { positive - negative } else { row.scores[0] };
            by_score.push_item(sort_key(lead), &(sign(class == 1) * row.weight))?;
        }
        let loss = match (self.model.loss().joint(), row.scores) {
            (Some(joint), scores) => joint.value(class, scores),
            (None, &[score]) => self.loss.value(sign(class == 1), score),
            (None, scores) => scores
                .iter()
                .enumerate()
                .map(|(output, &score)| self.loss.value(sign(output == class), score))
                .sum(),
        };
        if let Some(sum) = &mut self.log_loss {
            let logs = (row.scores.len() > 1).then(|| self.model.log_odds(row.scores)).flatten();
            *sum += row.weight * logs.map_or(loss, |logs| log_sum_exp(&logs) - logs[class]);
        }
        Ok(Ok(Reading { loss, has_unknown_label: false }))
    }

    /// `weight` is that of all the rows.
    pub fn finish(self, weight: f64, workspace: &Workspace) -> Result<ClassMetrics> {
        let sorted =
            |runs: RunWriter| Merger::new(runs.finish()?, workspace, workspace.budget.available() / 2);
        let (labels, macro_f1) = score_labels(
            self.model.about.classes.iter().map(|class| class.spelling.clone()),
            &self.hits,
            &self.unseen,
        );
        Ok(ClassMetrics {
            accuracy: self.hits.iter().map(|hits| hits.both).sum::<f64>() / weight,
            auc: self.by_score.map_or(Ok(None), |runs| area_under_curve(sorted(runs)?))?,
            macro_f1,
            log_loss: self.log_loss.map(|sum| sum / weight),
            labels,
            confusion: self.confusion.map(|cells| Confusion(cells.into())),
        })
    }
}

/// The chance that a positive row scores above a negative one, a tie counting half.
fn area_under_curve(mut by_score: Merger) -> Result<Option<f64>> {
    let (mut seen, mut pairs_won) = ([0.0; 2], 0.0);
    while let Some((key, _)) = by_score.peek() {
        let mut tied = [0.0; 2];
        while let Some((_, payload)) = by_score.peek().filter(|next| next.0 == key) {
            let weight: f64 = bytemuck::pod_read_unaligned(payload);
            tied[usize::from(weight > 0.0)] += weight.abs();
            by_score.advance()?;
        }
        pairs_won += tied[1] * (seen[0] + tied[0] / 2.0);
        seen = [seen[0] + tied[0], seen[1] + tied[1]];
    }
    let pairs = seen[0] * seen[1];
    Ok((pairs > 0.0).then(|| pairs_won / pairs))
}
