//! A primal-dual interior-point method (Mehrotra 1992), for losses with kinks whose Hessian fits in memory.
//!
//! Its count of steps hardly depends on the scale of the columns or the labels. For quantiles it is the
//! Frisch-Newton method of Portnoy and Koenker. A step is three passes and one weighted Hessian; the rows'
//! variables stay on disk. The penalty gets no barrier: each step minimises it exactly, so models are sparse.

mod corners;
mod passes;

use corners::Corners;
use passes::{Pass, Visit};

use super::hessian::{Grams, System, Totals};
use super::phase::{Phase, Turn};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::RowLoss;
use crate::run::{PhaseName, Progress, Task};
use crate::store::{Archive, Column, Duals};

/// The share of the way to the boundary that a step goes.
const TO_BOUNDARY: f64 = 0.99;

/// Added to the Hessian's diagonal, as a share of it, for collinear features.
const DAMPING: f64 = 1e-14;

/// Steps without a gain that end a turn: once the barrier is too weak to matter, and otherwise.
const PATIENCE: [u64; 2] = [3, 25];

/// A quadratic stretch acts like a kink where the mean residual is this many times its width.
const NARROW: f64 = 3.0;

/// Under a barrier this weak, the predictions have settled.
const SETTLED: f64 = 1e-8;

pub(super) struct InteriorPoint<'a> {
    task: &'a Task<'a>,
    system: System<'a>,
    state: Column,
    model: Buffer<f64>,
    /// From `model` to where the last whole step led, which is sparse.
    moves: Buffer<f64>,
    /// For each block, how far along that step the rows have yet to go.
    lengths: Vec<f64>,
    /// Until the rows have their variables.
    first_slack: Option<f64>,
    /// The sum of `q u` over the objective: about the gap, once the dual variables are feasible.
    barrier: f64,
    turn: Turn,
}

impl<'a> InteriorPoint<'a> {
    /// None for a problem that it does not take.
    pub fn least_memory(task: &Task) -> Option<usize> {
        let has_pieces =
            task.objective.loss.piecewise().is_some() && task.objective.loss.steepest().is_finite();
        has_pieces.then(|| System::least_memory(task, Visit::lane_shape(task))).flatten()
    }

    /// Whether the loss has too little curvature for Newton's method, at the best model.
    pub fn is_needed(progress: &Progress) -> bool {
        let loss = &progress.task.objective.loss;
        mean_loss(progress) >= NARROW * loss.steepest().powi(2) / loss.smoothness()
    }

    pub fn new(progress: &Progress<'a>, mut model: Buffer<f64>) -> Result<Self> {
        let task = progress.task;
        // The first slack goes by the losses, and only the best model's are known.
        progress.best.read(0, &mut model)?;
        let (state, moves) = (
            Column::wide(task.store.rows(), Visit::state_width(task), &task.store.workspace)?,
            task.zero_model()?,
        );
        let system = System::new(task, Visit::lane_shape(task))?;
        let (lengths, first_slack) = (vec![0.0; system.variables.blocks()], Some(mean_loss(progress)));
        Ok(Self {
            task,
            system,
            state,
            model,
            moves,
            lengths,
            first_slack,
            barrier: 1.0,
            turn: Turn::begin(progress),
        })
    }

    /// Makes a pass, and offers the model at the end of `moves`.
    fn scan(&mut self, pass: Pass, progress: &mut Progress) -> Result<Vec<Totals>> {
        let (task, certifier, linearises) =
            (self.task, self.task.certifier(), matches!(pass, Pass::Linearise { .. }));
        let (duals, grams) = if linearises {
            (Duals::Update(&task.columns.duals), Grams::Rebuild)
        } else {
            (Duals::Ignore, Grams::Leave)
        };
        // Under l1 the model itself is a mean of sparse ones, so the last sparse one is measured again instead.
        let zeros = (linearises
            && task.objective.regularizer.elastic_net().l1 == 0.0
            && task.objective.regularizer.is_uniform())
        .then(|| vec![0.0; task.cells()]);
        let moves = zeros.as_deref().unwrap_or(&self.moves);
        let visit = Visit { task, state: &self.state, model: &self.model, moves, pass };
        let mut end: Vec<f64> = self.model.iter().zip(moves).map(|(weight, step)| weight + step).collect();
        task.objective.regularizer.clamp(0, &mut end);
        let meter = certifier.meter(&end);
        let totals = self.system.scan(duals, grams, |lane, segment| {
            meter.add(&segment);
            visit.add(lane, segment)
        })?;
        progress.offer_model(&end, meter.finish()?)?;
        if self.barrier <= SETTLED {
            progress.settle();
        }
        if linearises {
            task.columns.mark_filled();
            progress.offer_bound(certifier.dual_bound(self.system.sum(0))?);
        }
        progress.end_pass(PhaseName::InteriorPoint)?;
        Ok(totals)
    }

    fn solve(&mut self, gradient: &[f64]) -> Result<()> {
        let damping: Vec<f64> =
            self.system.diagonal().iter().map(|own| (DAMPING * own).max(1e-200)).collect();
        for block in 0..self.lengths.len() {
            self.system.minimise(block, &self.model, Some(gradient), &damping, &mut self.moves)?;
        }
        Ok(())
    }
}

/// Of one block of one row of weight 1, with the penalty shared out among them.
fn mean_loss(progress: &Progress) -> f64 {
    let task = progress.task;
    let blocks = if task.objective.is_joint() { 1 } else { task.outputs() };
    progress.primal().value() / (task.all_rows * task.objective.mean_weight * blocks as f64)
}

impl Phase for InteriorPoint<'_> {
    fn step(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, variables, lengths) = (self.task, self.system.variables, self.lengths.clone());
        let first_slack = self.first_slack.take();
        self.scan(Pass::Linearise { lengths: &lengths, first_slack }, progress)?;
        self.turn.note(progress);
        if !progress.is_running() {
            return Ok(());
        }
        let mut gradient: Vec<f64> =
            self.system.sum(0).iter().zip(self.system.sum(1).iter()).map(|(mu, added)| mu + added).collect();
        self.solve(&gradient)?;
        let predicted = self.scan(Pass::Predict, progress)?;
        if !progress.is_running() {
            return Ok(());
        }

        let products = task.all_rows * task.objective.mean_weight * Corners::count(task.objective) as f64;
        let aim = |&Totals { sums: [now, linear, quadratic], largest }: &Totals| {
            let length = 1.0 / largest.0.max(1.0);
            let centring = ((now + length * (linear + length * quadratic)) / now).clamp(0.0, 1.0).powi(3);
            // The correction is for a whole step, and misleads where the predictor can go only a little way.
            [centring * now / products, length]
        };
        let aims: Vec<[f64; 2]> = predicted.iter().map(aim).collect();
        for (block, [tau, share]) in aims.iter().enumerate() {
            variables.cells(block).for_each(|cell| {
                gradient[cell] += tau * self.system.sum(0)[cell] + share * self.system.sum(1)[cell]
            });
        }
        self.solve(&gradient)?;
        let corrected = self.scan(Pass::Correct { aims: &aims }, progress)?;

        self.barrier = 0.0;
        for (block, totals) in corrected.iter().enumerate() {
            let barrier = totals.sums[0] / progress.primal().value();
            let can_move = barrier > f64::EPSILON && totals.sums.iter().all(|sum| sum.is_finite());
            self.lengths[block] = if can_move { (TO_BOUNDARY / totals.largest.0).min(1.0) } else { 0.0 };
            for cell in variables.cells(block) {
                let (before, end) = (self.model[cell], self.model[cell] + self.moves[cell]);
                self.model[cell] =
                    if can_move { before + self.lengths[block] * self.moves[cell] } else { before };
                self.moves[cell] = if can_move { end - self.model[cell] } else { 0.0 };
            }
            task.objective.regularizer.clamp(0, &mut self.model);
            self.barrier += if can_move { barrier } else { 0.0 };
        }
        Ok(())
    }

    fn is_paying(&self) -> bool {
        self.turn.has_gained_within(
            PATIENCE[usize::from(self.barrier > (self.task.settings.tol * 1e-4).min(SETTLED))],
        )
    }

    fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.column(&self.state)?;
        [&mut self.model, &mut self.moves].into_iter().try_for_each(|vector| archive.items(vector))?;
        archive.items(&mut self.lengths)?;
        archive.value(&mut self.first_slack)?;
        archive.value(&mut self.barrier)?;
        archive.value(&mut self.turn)
    }
}
