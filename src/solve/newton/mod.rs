//! Proximal Newton, for problems whose Hessian fits in memory.
//!
//! One pass gives the objective, gradient and Hessian at a model, and with them a certificate. The
//! next tries the full step. If that was too long, the best length is found from the rows' saved
//! scores, without reading the features. Memory: two squares of the number of features.

mod cholesky;
mod evaluate;
mod quadratic;
mod smoothing;

use evaluate::{Evaluator, Totals, size};
use quadratic::Quadratic;
use smoothing::Smoothing;

use crate::error::Result;
use crate::memory::{Buffer, MIB};
use crate::problem::{ElasticNet, Objective};
use crate::run::{Phase, Progress, Task};
use crate::store::Column;

/// Added to the Hessian's diagonal, as a share of the most that it could be. The least is what
/// collinear features need; it grows while full steps fail.
const DAMPING: std::ops::Range<f64> = 1e-13..1e-2;

/// A full step is taken if it gains this share of what its slope promised.
const SUFFICIENT_GAIN: f64 = 0.01;

/// Differences of this share of the objective are rounding.
const ROUNDING: f64 = 1e-13;

/// The anchors move once a step promises less than this share of their strain.
const INNER_TOLERANCE: f64 = 0.05;

/// The share of the tolerance that is spent on a margin, and the most that the margin may be.
const MARGIN_SHARE: f64 = 0.1;
const LARGEST_MARGIN: f64 = 1e-3;

/// Passes in which the gap may fail to narrow by a tenth: for a smooth loss, and for one with a kink.
const PATIENCE: [u64; 2] = [16, 80];

pub(super) fn least_memory(task: &Task) -> usize {
    if size(task) > 1 << 20 {
        return usize::MAX;
    }
    let least = 2 * Evaluator::lane_cost(task) + task.streams().least_cost() + 256 * size(task) + MIB / 2;
    // The columns take a small share of whatever is free.
    least + least / 6
}

/// Runs until `progress` says to stop, or until the gap stops narrowing.
pub(super) fn polish(task: &Task, progress: &mut Progress, model: Buffer<f64>) -> Result<()> {
    let mut newton = Newton::new(task, progress, model)?;
    let patience = PATIENCE[usize::from(newton.smoothing.is_active())];
    let mut mark = (progress.passes, progress.gap(), progress.primal);
    newton.evaluate_model(progress)?;
    while progress.status().is_none() && progress.passes < mark.0 + patience && newton.iterate(progress)? {
        // On badly scaled data the bound says nothing until the objective has settled.
        if progress.gap() < 0.9 * mark.1 || progress.primal < (1.0 - progress.limits.tol.max(1e-6)) * mark.2 {
            mark = (progress.passes, progress.gap(), progress.primal);
        }
    }
    Ok(())
}

struct Newton<'a> {
    task: &'a Task<'a>,
    evaluator: Evaluator<'a>,
    smoothing: Smoothing,
    model: Buffer<f64>,
    trial: Buffer<f64>,
    /// Each row's score under `model`, and under `trial`.
    scores: [Column; 2],
    /// At `model`.
    totals: Totals,
    damping: f64,
    /// What the steps minimise: the task's objective with a slightly weaker l1 term.
    aim: Objective,
}

impl<'a> Newton<'a> {
    fn new(task: &'a Task<'a>, progress: &Progress, model: Buffer<f64>) -> Result<Self> {
        let column = || Column::zeroed(task.store.rows(), &task.store.workspace);
        let (smoothing, scores, trial) =
            (Smoothing::new(task, progress.primal)?, [column()?, column()?], task.zero_model()?);
        // The small vectors of the active-set method, kept clear of the resident blocks.
        let _vectors = task.budget().reserve(128 * size(task), "the Hessian")?;
        Ok(Self {
            evaluator: Evaluator::new(task)?,
            task,
            smoothing,
            model,
            trial,
            scores,
            totals: Totals::default(),
            damping: DAMPING.start,
            aim: task.objective.clone(),
        })
    }

    /// One step. Returns false if there is none to take.
    fn iterate(&mut self, progress: &mut Progress) -> Result<bool> {
        // A moving aim would keep the method of multipliers from settling.
        if !self.smoothing.is_active() {
            self.take_aim(progress);
        }
        let promised = self.propose();
        let value = self.totals.smoothed + self.aim.penalty_of(&self.model);
        let rounding = ROUNDING * self.totals.exact.max(value.abs());
        let inner_solved =
            self.smoothing.is_active() && promised <= INNER_TOLERANCE * self.totals.strain + rounding;
        if !promised.is_finite() || (self.trial[..] == self.model[..] && !inner_solved) {
            return Ok(false);
        }

        let totals = self.evaluate(1, progress)?;
        if value - (totals.smoothed + self.aim.penalty_of(&self.trial))
            >= SUFFICIENT_GAIN * promised - rounding
        {
            std::mem::swap(&mut self.model, &mut self.trial);
            self.scores.swap(0, 1);
            self.totals = totals;
            self.damping = (self.damping / 10.0).max(DAMPING.start);
        } else if progress.status().is_none() {
            let length = self.best_length()?;
            self.model
                .iter_mut()
                .zip(self.trial.iter())
                .for_each(|(weight, trial)| *weight += length * (trial - *weight));
            self.damping = (self.damping / length.max(1e-4)).min(DAMPING.end);
            self.evaluate_model(progress)?;
        }
        if inner_solved && progress.status().is_none() {
            self.smoothing.move_anchors(self.task)?;
            self.evaluate_model(progress)?;
        }
        Ok(true)
    }

    /// At the exact optimum some `|mu_j|` equal the l1 threshold, so rounding on a large column puts
    /// them over it, and all of the bound must shrink. Aiming just inside costs the gap only that
    /// share of the l1 term.
    fn take_aim(&mut self, progress: &Progress) {
        let exact = self.task.objective.penalty;
        let l1_term = ElasticNet { l2: 0.0, ..exact }.value(&self.model[..self.task.features()]);
        let margin = (MARGIN_SHARE * progress.limits.tol * progress.primal / l1_term).min(LARGEST_MARGIN);
        self.aim.penalty.l1 = exact.l1 * (1.0 - margin);
    }

    /// Sets `trial` to the minimum of the quadratic model, and returns the gain that its slope promises.
    fn propose(&mut self) -> f64 {
        let (task, size) = (self.task, size(self.task));
        let scale = self.damping * self.smoothing.largest_curvature();
        let squares = task.norms.iter().map(|norm| norm.get().powi(2)).chain([task.all_rows]);
        let damping: Vec<f64> = squares.map(|square| (scale * square).max(f64::MIN_POSITIVE)).collect();
        let (gradient, hessian, room) = self.evaluator.derivatives();
        let (start, penalty) = (&self.model[..size], self.aim.penalty);
        Quadratic { hessian, gradient, damping: &damping, start, penalty, penalised: task.features() }
            .minimise(&mut self.trial[..size], room);
        let linear: f64 = gradient
            .iter()
            .zip(start)
            .zip(self.trial.iter())
            .map(|((slope, from), to)| slope * (from - to))
            .sum();
        linear + self.aim.penalty_of(&self.model) - self.aim.penalty_of(&self.trial)
    }

    fn evaluate_model(&mut self, progress: &mut Progress) -> Result<()> {
        self.totals = self.evaluate(0, progress)?;
        Ok(())
    }

    /// A pass at the model (0) or at the trial (1).
    fn evaluate(&mut self, which: usize, progress: &mut Progress) -> Result<Totals> {
        let point = [&self.model, &self.trial][which];
        let totals = self.evaluator.evaluate(point, &self.smoothing, &self.scores[which])?;
        progress.offer_model(point, totals.exact + self.task.objective.penalty_of(point))?;
        progress.offer_bound(self.task.bound(self.evaluator.gradient())?);
        progress.end_pass(Phase::Newton).map(|()| totals)
    }

    /// The share of the way to `trial` that lowers the objective most, by bisection on its logarithm.
    fn best_length(&self) -> Result<f64> {
        let (mut short, mut long) = (1e-12f64, 1.0);
        while long > 1.05 * short {
            let middle = (short * long).sqrt();
            *(if self.slope_along(middle)? < 0.0 { &mut short } else { &mut long }) = middle;
        }
        Ok(short)
    }

    fn slope_along(&self, length: f64) -> Result<f64> {
        let penalty = self.aim.penalty;
        let mut slope = 0.0;
        for (from, to) in self.model.iter().zip(&self.trial[..self.task.features()]) {
            let weight = from + length * (to - from);
            slope += (penalty.l1 * weight.signum() + penalty.l2 * weight) * (to - from);
        }
        let (mut of_rows, mut windows) = (0.0, [const { Vec::new() }; 3]);
        self.task.columns.for_each_window(|rows| {
            let start = rows.first_row;
            windows.iter_mut().for_each(|window| window.resize(rows.labels.len(), 0.0));
            let [anchors, from, to] = &mut windows;
            self.smoothing.read_anchors(start, anchors)?;
            self.scores[0].read(start, from)?;
            self.scores[1].read(start, to)?;
            for (row, &label) in rows.labels.iter().enumerate() {
                let (loss, change) = (self.aim.loss_at(label, rows.weight_of(row)), to[row] - from[row]);
                of_rows += self.smoothing.at(loss, anchors[row], from[row] + length * change).slope * change;
            }
            Ok(())
        })?;
        Ok(slope + self.task.peers().total(of_rows))
    }
}
