//! The certifier's own measure of a model. It rides along with a solver's pass, which can only show it rows.

use std::sync::Mutex;

use super::{Certifier, Primal};
use crate::error::{Error, Result};
use crate::matrix::add_up;
use crate::problem::{SampleState, Samples, VectorLoss};
use crate::runtime::lock;
use crate::store::Segment;

pub(crate) struct Meter<'a> {
    certifier: Certifier<'a>,
    model: &'a [f64],
    /// Kept apart, so that their sum does not depend on timing, and no row can be left out or counted twice.
    parts: Mutex<Vec<Part>>,
    /// Of saving scores.
    fault: Mutex<Option<Error>>,
}

struct Part {
    first_row: u64,
    rows: u64,
    loss: f64,
}

impl<'a> Certifier<'a> {
    pub fn meter(&self, model: &'a [f64]) -> Meter<'a> {
        Meter { certifier: *self, model, parts: Mutex::default(), fault: Mutex::default() }
    }
}

impl Meter<'_> {
    pub fn add(&self, segment: &Segment) {
        let Certifier { objective, columns, .. } = self.certifier;
        let Some(state) = columns.samples.as_ref().filter(|_| objective.risk_sets().is_some()) else {
            return self.note(segment, objective.loss_of(self.model, segment.rows));
        };
        // Cox's loss is known only once all scores are.
        if let Err(error) = state.scores.write(segment.first_row, &self.scores_of(segment)) {
            *lock(&self.fault) = Some(error);
        }
        self.note(segment, 0.0);
    }

    fn scores_of(&self, segment: &Segment) -> Vec<f64> {
        let mut scores = vec![0.0; segment.rows.len()];
        segment.rows.score_from(0, self.model, &mut scores);
        scores
    }

    /// Where a sample is several rows. The tangents become the dual variables, and the scores are returned.
    pub fn add_tangents(
        &self,
        (samples, state): (&Samples, &SampleState),
        segment: &mut Segment,
    ) -> Result<Vec<f64>> {
        let mut scores = Vec::new();
        match samples {
            Samples::Queries(_) => scores = self.scores_of(segment),
            Samples::RiskSets(_) => {
                state.scores.read_window(segment.first_row, segment.rows.len(), &mut scores)?
            }
        }
        let loss = samples.take_tangents(state, (segment.rows, segment.first_row), &scores, segment.duals)?;
        self.note(segment, loss);
        self.certifier.columns.note_labels(std::slice::from_ref(segment))?;
        Ok(scores)
    }

    /// The same, and hands `visit` each row's place, its loss and its scores.
    #[inline(always)]
    pub fn add_showing(
        &self,
        segment: &mut Segment,
        mut visit: impl FnMut(usize, &mut VectorLoss, &[f64], &mut [f64]),
    ) {
        let (objective, rows, mut sum) = (self.certifier.objective, segment.rows, 0.0);
        let (mut loss, outputs) = (VectorLoss::new(objective), objective.outputs);
        rows.for_each_score(self.model, outputs, |row, scores| {
            sum += loss.take_row(rows.labels_of(row), rows.weight_of(row)).value(scores);
            visit(row, &mut loss, scores, &mut segment.duals[row * outputs..][..outputs]);
        });
        self.note(segment, sum);
    }

    /// For one score. The slopes of the losses become the dual variables, and the rest of each row's numbers are filled in.
    pub fn add_differentiating(&self, segment: &mut Segment, [scores, values, curvatures]: [&mut [f64]; 3]) {
        let numbers = [scores, &mut *values, &mut *segment.duals, curvatures];
        self.certifier.objective.differentiate(self.model, segment.rows, numbers);
        self.note(segment, add_up(values));
    }

    fn note(&self, segment: &Segment, loss: f64) {
        lock(&self.parts).push(Part { first_row: segment.first_row, rows: segment.rows.len() as u64, loss });
    }

    /// The objective at the model, over all ranks. It is infinite unless every row was shown exactly once.
    pub fn finish(self) -> Result<Primal> {
        lock(&self.fault).take().map_or(Ok(()), Err)?;
        let (certifier, mut parts) = (self.certifier, std::mem::take(&mut *lock(&self.parts)));
        parts.sort_unstable_by_key(|part| part.first_row);
        let end = parts.iter().try_fold(0, |next, part| (part.first_row == next).then_some(next + part.rows));
        let is_whole = end == Some(certifier.store.rows());
        let mut loss = certifier.peers().total(if is_whole {
            parts.iter().map(|part| part.loss).sum()
        } else {
            f64::INFINITY
        });
        if let Some((sets, state)) = certifier.objective.risk_sets().zip(certifier.columns.samples.as_ref())
            && loss.is_finite()
        {
            loss = state.measure(sets)?;
        }
        Ok(certifier.primal(self.model, loss))
    }
}
