//! The centre of the proximal term, and the work on all features between two passes.
//!
//! Neither threads nor ranks share that work, so it goes a run of features at a time, in loops
//! simple enough for SIMD.

use std::ops::Range;

use super::drift::Drift;
use super::steps::Steps;
use crate::certify::{Certificate, Judgement, Rounding};
use crate::error::Result;
use crate::matrix::{count_used, dot, squared_norm, vectorized};
use crate::run::Task;
use crate::solve::subproblem::{Cells, Subproblem};
use crate::store::{Archive, Column};

/// So few that a run's vectors stay in the first cache.
const RUN_CELLS: usize = 512;

pub(crate) struct Centre<'a> {
    task: &'a Task<'a>,
    /// `centre_j / eta_j`. It is needed only between passes, so it can live on disk.
    pub pulls: Column,
    drift: Drift,
    /// For [`RunningError::rounding`](crate::certify::RunningError::rounding).
    pub(super) peak: f64,
}

/// What one look at all the features after a pass gives.
#[derive(Default)]
pub(crate) struct Survey {
    /// What the bound would be without rounding.
    pub estimate: f64,
    /// `sum (w_j - centre_j)^2 / eta_j`
    pub distance: f64,
    /// `mu . w + penalty(w)`
    pub coupling: f64,
    pub used_features: usize,
}

impl<'a> Centre<'a> {
    pub fn new(task: &'a Task<'a>) -> Result<Self> {
        Ok(Self {
            task,
            pulls: task.zero_column()?,
            drift: Drift::new(task.budget(), task.features() + 1)?,
            peak: 0.0,
        })
    }

    pub(super) fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.drift.persist(archive)?;
        archive.column(&self.pulls)?;
        archive.value(&mut self.peak)
    }

    /// After steps that overshot.
    pub fn restrain_drift(&mut self) {
        self.drift.restrain();
    }

    /// Puts the centre at `model`. Without `mu`, the levels are left as if that were 0.
    pub(super) fn place(
        &mut self,
        model: &[f64],
        mu: Option<&Column>,
        steps: &Steps,
        subproblem: &mut Subproblem,
    ) -> Result<()> {
        let (task, mut grips) = (self.task, Vec::new());
        self.pulls.update_windows(in_runs(task, |features, pulls| {
            fill_grips(task, steps, &self.drift, &features, &mut grips);
            let centre = &model[features.start * task.outputs()..];
            for ((pull, grip), centre) in pulls.iter_mut().zip(&grips).zip(centre) {
                *pull = grip * centre;
            }
        }))?;
        self.set_levels(mu, steps, subproblem)
    }

    pub(super) fn clear_mu(&mut self, steps: &Steps, subproblem: &mut Subproblem) -> Result<()> {
        self.set_levels(None, steps, subproblem)
    }

    fn set_levels(&mut self, mu: Option<&Column>, steps: &Steps, subproblem: &mut Subproblem) -> Result<()> {
        let (task, mut grips, mut levels) = (self.task, Vec::new(), Vec::new());
        self.peak = 0.0;
        self.pulls.for_each_window(|start, pulls| {
            let features = start as usize..start as usize + pulls.len() / task.outputs();
            levels.clear();
            levels.resize(pulls.len(), 0.0);
            mu.map_or(Ok(()), |mu| mu.read(start, &mut levels))?;
            levels.iter_mut().zip(&*pulls).for_each(|(level, pull)| *level = pull - *level);
            fill_grips(task, steps, &self.drift, &features, &mut grips);
            self.peak = self.peak.max(peak_of(task, &features, &levels, pulls));
            subproblem.set(features, &levels, &grips);
            Ok(())
        })
    }

    pub(super) fn survey(
        &self,
        steps: &Steps,
        subproblem: &Subproblem,
        rounding: Rounding,
    ) -> Result<(Survey, Judgement)> {
        let (task, outputs) = (self.task, self.task.outputs());
        let (mut survey, mut certificate) =
            (Survey::default(), Certificate::begin(task.certifier(), rounding)?);
        let (mut cells, mut grips, mut slopes) = (Cells::default(), Vec::new(), Vec::new());
        self.pulls.for_each_window(in_runs(task, |features, pulls| {
            vectorized(
                #[inline(always)]
                || {
                    fill_grips(task, steps, &self.drift, &features, &mut grips);
                    subproblem.get(features.clone(), &mut cells);
                    slopes.resize(pulls.len(), 0.0);
                    let len = pulls.len();
                    let (levels, weights) = (&cells.levels[..len], &cells.weights[..len]);
                    let (slopes, grips) = (&mut slopes[..len], &mut grips[..len]);
                    // Neither the grips nor the pulls are kept, so they turn into the moves and `mu`.
                    for cell in 0..len {
                        slopes[cell] = grips[cell] * weights[cell] - pulls[cell];
                        grips[cell] = slopes[cell] / grips[cell];
                        pulls[cell] -= levels[cell];
                    }
                    let norms = &task.norms[features.start..features.end.min(task.features())];
                    let penalised = &weights[..norms.len() * outputs];
                    survey.distance += dot(slopes, grips);
                    // The slopes of the proximal term and of the penalty together cancel `mu`.
                    survey.coupling -=
                        dot(slopes, weights) + task.objective.penalty.l2 * squared_norm(penalised) / 2.0;
                    survey.used_features += count_used(penalised, outputs);
                    certificate.add_features(pulls, norms);
                },
            )
        }))?;
        certificate.finish().map(|judgement| (Survey { estimate: judgement.estimate, ..survey }, judgement))
    }

    /// Moves the centre to the weights, and on by `momentum` times their move from `latest`, which
    /// they replace. Given the steps that the pass took, it also watches for drift.
    pub fn advance(
        &mut self,
        latest: &mut [f64],
        momentum: f64,
        (steps_taken, steps): (Option<Steps>, &Steps),
        subproblem: &mut Subproblem,
    ) -> Result<()> {
        let (task, drift, outputs) = (self.task, &mut self.drift, self.task.outputs());
        let (mut cells, mut grips) = (Cells::default(), Vec::new());
        self.pulls.update_windows(in_runs(task, |features, pulls| {
            vectorized(
                #[inline(always)]
                || {
                    subproblem.get(features.clone(), &mut cells);
                    let len = pulls.len();
                    let (levels, weights) = (&mut cells.levels[..len], &cells.weights[..len]);
                    if let Some(steps) = &steps_taken {
                        fill_grips(task, steps, drift, &features, &mut grips);
                        let growth = &mut grips[..len];
                        for cell in 0..len {
                            growth[cell] = weights[cell] * (growth[cell] * weights[cell] - pulls[cell]);
                        }
                        drift.observe(features.start, sum_by_feature(growth, outputs));
                    }
                    fill_grips(task, steps, drift, &features, &mut grips);
                    let (latest, grips) = (&mut latest[features.start * outputs..][..len], &grips[..len]);
                    for cell in 0..len {
                        let (weight, mu) = (weights[cell], pulls[cell] - levels[cell]);
                        pulls[cell] = grips[cell] * (weight + momentum * (weight - latest[cell]));
                        (levels[cell], latest[cell]) = (pulls[cell] - mu, weight);
                    }
                    self.peak = self.peak.max(peak_of(task, &features, levels, pulls));
                    subproblem.set(features, levels, grips);
                },
            )
        }))
    }

    /// Moves the centre to the weights in the middle of a pass.
    pub fn follow(&mut self, steps: &Steps, subproblem: &mut Subproblem) -> Result<()> {
        let (mut cells, mut grips) = (Cells::default(), Vec::new());
        subproblem.settle();
        self.pulls.update_windows(in_runs(self.task, |features, pulls| {
            fill_grips(self.task, steps, &self.drift, &features, &mut grips);
            subproblem.get(features.clone(), &mut cells);
            let new_pulls = grips.iter().zip(&cells.weights).map(|(grip, weight)| grip * weight);
            for ((pull, level), new) in pulls.iter_mut().zip(&mut cells.levels).zip(new_pulls) {
                (*pull, *level) = (new, *level + new - *pull);
            }
            self.peak = self.peak.max(peak_of(self.task, &features, &cells.levels, pulls));
            subproblem.set(features, &cells.levels, &grips);
        }))
    }

    pub fn into_mu(self, subproblem: &Subproblem) -> Result<Column> {
        let mut cells = Cells::default();
        self.pulls.update_windows(in_runs(self.task, |features, pulls| {
            subproblem.get(features, &mut cells);
            pulls.iter_mut().zip(&cells.levels).for_each(|(pull, level)| *pull -= level);
        }))?;
        Ok(self.pulls)
    }
}

/// Cuts a column's windows into runs, and calls `visit` with the features and the cells of each.
fn in_runs(
    task: &Task,
    mut visit: impl FnMut(Range<usize>, &mut [f64]),
) -> impl FnMut(u64, &mut [f64]) -> Result<()> {
    let (outputs, step) = (task.outputs(), RUN_CELLS.div_ceil(task.outputs()));
    move |start, window| {
        for (first, cells) in (start as usize..).step_by(step).zip(window.chunks_mut(step * outputs)) {
            visit(first..first + cells.len() / outputs, cells);
        }
        Ok(())
    }
}

/// Gives each cell of a run its feature's `1 / eta_j`.
#[inline(always)]
fn fill_grips(task: &Task, steps: &Steps, drift: &Drift, features: &Range<usize>, grips: &mut Vec<f64>) {
    let (len, outputs) = (features.len(), task.outputs());
    grips.resize(len * outputs, 0.0);
    steps.fill_grips(task, features.start, &mut grips[..len]);
    drift.loosen(features.start, &mut grips[..len]);
    if outputs > 1 {
        for feature in (0..len).rev() {
            let grip = grips[feature];
            grips[feature * outputs..][..outputs].fill(grip);
        }
    }
}

/// The largest size of a level and its pull together, beyond twice the threshold, over the column's norm.
#[inline(always)]
fn peak_of(task: &Task, features: &Range<usize>, levels: &[f64], pulls: &[f64]) -> f64 {
    let (outputs, free) = (task.outputs(), 2.0 * task.objective.threshold());
    let norms = &task.norms[features.start..features.end.min(task.features())];
    // Sizes that are not negative order as their bits do, which unlike `max` is one SIMD instruction.
    let excess =
        |level: f64, pull: f64, norm: f64| ((level.abs() + pull.abs() - free).max(0.0) / norm).to_bits();
    let cells = levels.iter().zip(pulls);
    f64::from_bits(if outputs == 1 {
        cells.zip(norms).fold(0, |peak, ((&level, &pull), norm)| peak.max(excess(level, pull, norm.get())))
    } else {
        let norms = norms.iter().flat_map(|norm| std::iter::repeat_n(norm.get(), outputs));
        cells.zip(norms).fold(0, |peak, ((&level, &pull), norm)| peak.max(excess(level, pull, norm)))
    })
}

/// Sums each feature's cells, in place.
#[inline(always)]
fn sum_by_feature(cells: &mut [f64], outputs: usize) -> &[f64] {
    let features = cells.len() / outputs;
    if outputs > 1 {
        (0..features).for_each(|feature| cells[feature] = cells[feature * outputs..][..outputs].iter().sum());
    }
    &cells[..features]
}
