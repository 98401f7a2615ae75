//! What the held-out rows say of each lambda.

use serde::Serialize;

use crate::error::{Error, Result};
use crate::model::{Measure, Model, Scored, Tally, pool, score_store};
use crate::problem::HeldOut;
use crate::run::Status;
use crate::runtime::Workspace;
use crate::source::LabelKind;
use crate::store::Store;
use crate::train::shared_path::Arrival;

/// A measure still improves if its last step gained this share of all that it has.
const NOTABLE_GAIN: f64 = 1e-3;
/// Rows whose folds are read at once.
const WINDOW: u64 = 4096;

/// What cross-validation found. It serialises to most of the JSON of `bmtrain cv`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Validation {
    /// What was measured.
    pub metric: Measure,
    /// How many there were.
    pub folds: usize,
    /// The one with the best mean.
    pub best_lambda: f64,
    /// The largest whose mean is within one standard error of the best one's.
    pub one_se_lambda: f64,
    /// From the largest lambda down.
    pub points: Vec<ValidatedPoint>,
    /// The one that was picked.
    pub lambda: f64,
}

/// What the held-out rows say of one lambda.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ValidatedPoint {
    /// The weight of the penalty.
    pub lambda: f64,
    /// Over all held-out rows together; but where scores compare only within a fold, as for AUC, over the folds.
    pub mean: f64,
    /// Of that mean.
    pub standard_error: f64,
    /// The mean over the folds.
    pub nonzero_weights: f64,
    /// The folds whose fits did not reach the tolerance.
    pub uncertified_folds: usize,
    /// None for a fold whose rows leave the measure undefined.
    pub values: Vec<Option<f64>>,
}

/// One lambda, as the folds come in.
pub(super) struct Trial<'a> {
    pub lambda: f64,
    measure: Measure,
    workspace: &'a Workspace,
    pooled: Tally<'a>,
    /// Whether rows are measured against others of their fold, so that none are pooled.
    ties_rows: bool,
    /// Each fold's weight, with its value of the measure and of the loss.
    folds: Vec<(f64, [Option<f64>; 2])>,
    nonzero_weights: usize,
    uncertified_folds: usize,
}

impl<'a> Trial<'a> {
    /// For models with the same labels as `like`.
    pub fn new(lambda: f64, like: &'a Model, measure: Measure, workspace: &'a Workspace) -> Result<Self> {
        let pooled = Tally::new(like, Some(Measure::Loss), workspace)?;
        Ok(Self {
            lambda,
            measure,
            workspace,
            pooled,
            ties_rows: like.loss().ties_rows(),
            folds: Vec::new(),
            nonzero_weights: 0,
            uncertified_folds: 0,
        })
    }

    /// One pass, unless the scores came with the fit.
    pub fn add_fold(&mut self, arrival: &Arrival, store: &Store, held_out: HeldOut) -> Result<()> {
        let (fit, locate) = (&arrival.fit, |line| store.header.origins.locate(line));
        let mut own = Tally::new(&fit.model, Some(self.measure), self.workspace)?;
        let mut add = |row: Scored| {
            own.add(row, &locate)
                .and_then(|()| if self.ties_rows { Ok(()) } else { self.pooled.add(row, &locate) })
        };
        if self.workspace.peers.ranks() == 1 {
            score_held_out(arrival, store, held_out, add)?;
        } else {
            pool(self.workspace, |give| score_held_out(arrival, store, held_out, give), &mut add)?;
        }
        let (weight, metrics) = (own.weight(), own.finish(self.workspace)?);
        self.folds.resize(self.folds.len().max(held_out.fold + 1), Default::default());
        self.folds[held_out.fold] = (
            weight,
            [self.measure, Measure::Loss]
                .map(|measure| metrics.get(measure).filter(|value| value.is_finite())),
        );
        self.nonzero_weights += fit.report.nonzero_weights;
        self.uncertified_folds += usize::from(fit.report.status != Status::Converged);
        Ok(())
    }

    /// By its own measure, or by the loss.
    fn finish(self, measure: Measure) -> Result<ValidatedPoint> {
        let values: Vec<_> =
            self.folds.iter().map(|fold| fold.1[usize::from(measure != self.measure)]).collect();
        let defined = self.folds.iter().zip(&values).filter_map(|(fold, value)| Some((fold.0, (*value)?)));
        let (count, total) = (defined.clone().count(), defined.clone().map(|own| own.0).sum::<f64>());
        let centre = defined.clone().map(|(weight, value)| weight / total * value).sum::<f64>();
        let variance = defined.map(|(weight, value)| weight / total * (value - centre).powi(2)).sum::<f64>();
        let mean = if measure == Measure::Auc || self.ties_rows {
            (count > 0).then_some(centre)
        } else {
            self.pooled.finish(self.workspace)?.get(measure)
        };
        let undefined = || {
            Error::input(format!(
                "the held-out rows leave {} undefined; use fewer --folds or another --metric",
                measure.name()
            ))
        };
        // Processors may round differently, and all ranks must choose one lambda.
        let of_first = |number: f64| self.workspace.peers.take_from(0, number);
        Ok(ValidatedPoint {
            lambda: self.lambda,
            mean: of_first(mean.filter(|mean| mean.is_finite()).ok_or_else(undefined)?),
            standard_error: of_first((variance / (count.max(2) - 1) as f64).sqrt()),
            nonzero_weights: self.nonzero_weights as f64 / values.len() as f64,
            uncertified_folds: self.uncertified_folds,
            values,
        })
    }
}

fn score_held_out(
    arrival: &Arrival,
    store: &Store,
    held_out: HeldOut,
    mut add: impl FnMut(Scored) -> Result<()>,
) -> Result<()> {
    let (fit, mut place, mut folds) = (&arrival.fit, 0, Vec::new());
    let mut take = |row: Scored| {
        if place % WINDOW == 0 {
            held_out.folds.of_rows.read_window(
                place,
                WINDOW.min(store.rows() - place) as usize,
                &mut folds,
            )?;
        }
        let is_held_out = held_out.holds_out(folds[(place % WINDOW) as usize]);
        place += 1;
        if is_held_out { add(row) } else { Ok(()) }
    };
    match arrival.rows.filter(|_| !store.shape().weighted && store.header.labels.kind == LabelKind::One) {
        None => score_store(&fit.model, store, take),
        Some((labels, scores)) => {
            labels.chunks_exact(store.shape().label_width).zip(scores).try_for_each(|(labels, score)| {
                let offset = store.shape().extras.offset(labels);
                take(Scored {
                    labels: &labels[..1],
                    keys: store.shape().extras.sample(labels),
                    weight: 1.0,
                    offset,
                    scores: &[score + offset],
                    ..Scored::default()
                })
            })
        }
    }
}

impl Validation {
    pub(super) fn new(metric: Measure, folds: usize) -> Self {
        Self { metric, folds, best_lambda: 0.0, one_se_lambda: 0.0, points: Vec::new(), lambda: 0.0 }
    }

    fn badness(&self, point: &ValidatedPoint) -> f64 {
        if self.metric.is_better_higher() { -point.mean } else { point.mean }
    }

    /// Adds lower lambdas. Where it `may_change`, the loss stands in for a measure that no fold defines.
    pub(super) fn extend(&mut self, trials: Vec<Trial>, may_change: bool) -> Result<()> {
        if may_change && trials.iter().flat_map(|trial| &trial.folds).all(|fold| fold.1[0].is_none()) {
            self.metric = Measure::Loss;
        }
        for trial in trials {
            self.points.push(trial.finish(self.metric)?);
        }
        // Of lambdas that do equally well, the largest counts as best.
        let best = self.points.iter().fold(&self.points[0], |best, point| {
            if self.badness(point) < self.badness(best) { point } else { best }
        });
        let simplest = self
            .points
            .iter()
            .find(|point| self.badness(point) <= self.badness(best) + best.standard_error)
            .unwrap_or(best);
        (self.best_lambda, self.one_se_lambda) = (best.lambda, simplest.lambda);
        Ok(())
    }

    pub(super) fn is_still_improving(&self) -> bool {
        let [first, .., before, last] = &self.points[..] else { return false };
        last.lambda == self.best_lambda
            && self.badness(before) - self.badness(last)
                > NOTABLE_GAIN * (self.badness(first) - self.badness(last))
    }

    /// What the user should hear of, even if they asked for quiet.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let at_an_end = match &self.points[..] {
            [_, .., last] if last.lambda == self.best_lambda => {
                Some("the best lambda is the last one tried; a lower --lambda-min may do better")
            }
            [first, _, ..] if first.lambda == self.best_lambda => Some(
                "the best lambda is the first one tried; either no feature helps, or a higher --lambda-max would do better",
            ),
            _ => None,
        };
        let uncertified: usize = self.points.iter().map(|point| point.uncertified_folds).sum();
        let uncertified = (uncertified > 0)
            .then(|| format!("{uncertified} of the folds' fits stopped before their gap reached --tol"));
        at_an_end.map(Into::into).into_iter().chain(uncertified).collect()
    }
}
