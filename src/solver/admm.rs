//! Consensus ADMM with its blocks visited in turn (Yen, Lin and Lin 2015, Algorithms 3 and 4).
//!
//! ```text
//! y_k += step * rho * (w_k - z)
//! w_k  = argmin  block k's losses + y_k . w + rho / 2 |w - z|^2
//! z    = argmin  penalty(z) + sum_k rho / 2 |w_k + y_k / rho - z|^2
//! ```
//!
//! `admm` updates `z` once a pass, and `bc-admm` after every block. The penalty is in the `z` step,
//! not shared out among the blocks as in the paper, so that the model is sparse. Every block's
//! `w_k` and `y_k` are swapped to disk. Memory: two blocks, and [`cost`] for the features.

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::Solver;
use super::checkpoint::Stage;
use super::progress::{Progress, Residuals, Status};
use super::subproblem::{Cells, Subproblem};
use super::task::Task;
use crate::error::Result;
use crate::matrix::soft_threshold;
use crate::memory::Buffer;
use crate::objective::Objective;
use crate::store::{BlockOrder, Column, Duals, Segment};

/// rho changes by this factor when one relative residual is [`IMBALANCE`] times the other.
const RHO_FACTOR: f64 = 1.5;
const IMBALANCE: f64 = 4.0;

/// After this many changes rho stays as it is, which ADMM's convergence needs.
const MAX_RHO_CHANGES: u32 = 60;

pub(super) fn cost(objective: &Objective, features: usize) -> usize {
    Subproblem::cost(objective, features) + 4 * Buffer::<f64>::cost((features + 1) * objective.outputs)
}

/// What the blocks share.
struct Consensus<'a> {
    task: &'a Task<'a>,
    /// For each block, each feature's `w_k` and `y_k`.
    swapped: Column,
    /// For each feature, their sums over the blocks.
    sums: Buffer<[f64; 2]>,
    /// Summed afresh in every pass.
    mu: Buffer<f64>,
    blocks: f64,
    rho: f64,
    /// The rho with which the saved `w_k` were found.
    last_rho: f64,
    /// Sums of squares over a pass: of `w_k - z`, and of `y_k`.
    squares: [f64; 2],
}

pub(super) fn solve(task: &Task, progress: &mut Progress) -> Result<Status> {
    let (size, settings) = (task.cells(), task.settings);
    let (mut z, mu) = (task.zero_model()?, task.zero_model()?);
    let sums = Buffer::zeroed(task.budget(), size, "the weights")?;
    let mut stream = task.stream_of_large_blocks(Subproblem::cost(task.objective, task.features()))?;
    let mut subproblem = Subproblem::without_penalty(task, stream.block_rows())?;
    let (mut order, mut random) = (BlockOrder::new(&stream)?, Pcg64Mcg::seed_from_u64(settings.seed));
    let swapped = Column::wide(
        ((task.features() + 1) * stream.blocks()) as u64,
        2 * task.outputs(),
        &task.store.workspace,
    )?;
    let rho = settings.rho.unwrap_or_else(|| first_rho(task));
    let mut consensus = Consensus {
        task,
        swapped,
        sums,
        mu,
        blocks: stream.blocks() as f64,
        rho,
        last_rho: rho,
        squares: [0.0; 2],
    };
    progress.blocks = stream.blocks();
    stream.keep_resident()?;

    let mut changes_left = if settings.rho.is_some() { 0 } else { MAX_RHO_CHANGES };
    let mut last_move = [0.0; 2];
    loop {
        progress.save_point(task, Stage::Main, |archive| {
            subproblem.persist(archive)?;
            order.persist(archive)?;
            archive.items(&mut z)?;
            archive.items(&mut consensus.sums)?;
            archive.column(&consensus.swapped)?;
            [&mut consensus.rho, &mut consensus.last_rho]
                .into_iter()
                .try_for_each(|rho| archive.value(rho))?;
            archive.value(&mut changes_left)?;
            archive.value(&mut last_move)?;
            archive.value(&mut random)
        })?;
        if settings.solver == Solver::BcAdmm {
            order.shuffle_blocks(&mut random);
        }
        consensus.mu.fill(0.0);
        let loss = stream.sweep(
            &order,
            Duals::Update(&task.columns.duals),
            |rows| task.objective.loss_of(&z, rows),
            |number, block| {
                task.columns.note_labels(block)?;
                consensus.visit(number, block, &z, &mut subproblem, &mut random)
            },
        )?;
        task.columns.mark_filled();
        consensus.swapped.end_pass();
        progress.offer_model(&z, loss + task.objective.penalty_of(&z))?;
        progress.offer_bound(task.bound(&consensus.mu)?);

        // Like the objective, both residuals belong to the `z` that this pass began with.
        let [apart, multipliers] = std::mem::take(&mut consensus.squares).map(f64::sqrt);
        let [moved, length] = last_move.map(|square: f64| (consensus.blocks * square).sqrt());
        let residuals = Residuals {
            primal_residual: apart,
            dual_residual: consensus.last_rho * moved,
            rho: consensus.last_rho,
        };
        last_move = consensus.update(&mut z);
        consensus.last_rho = consensus.rho;
        let imbalance = (apart / length) / (residuals.dual_residual / multipliers);
        if changes_left > 0 && imbalance.is_normal() && imbalance.ln().abs() > IMBALANCE.ln() {
            consensus.rho *= RHO_FACTOR.powf(imbalance.ln().signum());
            changes_left -= 1;
        }
        progress.residuals = Some(residuals);
        progress.end_pass(settings.solver.into())?;
        if let Some(status) = progress.status() {
            return Ok(status);
        }
    }
}

/// The rho at which a few sweeps solve a block: an average row's curvature.
fn first_rho(task: &Task) -> f64 {
    let squares: f64 = task.norms.iter().map(|norm| norm.get().powi(2)).sum();
    let row = squares / task.store.rows() as f64 + f64::from(task.objective.intercept);
    (row * task.objective.curvature(1.0)).max(f64::MIN_POSITIVE)
}

impl Consensus<'_> {
    /// The `z` step for one cell, from the sums as they stand.
    fn current(&self, cell: usize) -> f64 {
        let penalty = self.task.objective.penalty;
        let (l1, l2) = if cell < self.task.features() * self.task.outputs() {
            (penalty.l1, penalty.l2)
        } else {
            (0.0, 0.0)
        };
        let [weights, multipliers] = self.sums[cell];
        soft_threshold(self.rho * weights + multipliers, l1) / (self.rho * self.blocks + l2)
    }

    /// Takes the `z` step. Returns the squared lengths of the move and of `z`.
    fn update(&self, z: &mut [f64]) -> [f64; 2] {
        z.iter_mut().enumerate().fold([0.0; 2], |[moved, length], (cell, weight)| {
            let before = std::mem::replace(weight, self.current(cell));
            [moved + (*weight - before).powi(2), length + weight.powi(2)]
        })
    }

    /// A cell's `z`, and a block's multiplier after its step.
    fn stepped(&self, cell: usize, [weight, multiplier]: [f64; 2], z_of_pass: &[f64]) -> (f64, f64) {
        let settings = self.task.settings;
        let z = if settings.solver == Solver::BcAdmm { self.current(cell) } else { z_of_pass[cell] };
        (z, multiplier + settings.multiplier_step() * self.last_rho * (weight - z))
    }

    fn visit(
        &mut self,
        number: usize,
        block: &mut [Segment],
        z_of_pass: &[f64],
        subproblem: &mut Subproblem,
        random: &mut Pcg64Mcg,
    ) -> Result<()> {
        let (outputs, features) = (self.task.outputs(), self.task.features() + 1);
        let (step, mut window, mut cells) = (4096usize.div_ceil(outputs), Vec::new(), Cells::new(outputs));
        let windows = || {
            (0..features)
                .step_by(step)
                .map(|first| ((number * features + first) as u64, first..features.min(first + step)))
        };
        for (start, features) in windows() {
            self.swapped.read_window(start, features.len(), &mut window)?;
            for (feature, saved) in features.zip(window.as_chunks().0.chunks_exact(outputs)) {
                for (output, level) in cells.levels.iter_mut().enumerate() {
                    let (z, multiplier) = self.stepped(feature * outputs + output, saved[output], z_of_pass);
                    *level = self.rho * z - multiplier;
                }
                subproblem.set(feature, &cells.levels, self.rho);
            }
        }
        block.iter().for_each(|segment| subproblem.subtract_duals(segment));
        subproblem.solve(block, self.task.settings.sweeps(), random, |_| Ok(()))?;
        for (start, features) in windows() {
            self.swapped.read_window(start, features.len(), &mut window)?;
            for (feature, saved) in features.zip(window.as_chunks_mut().0.chunks_exact_mut(outputs)) {
                subproblem.get(feature, &mut cells);
                for (output, saved) in saved.iter_mut().enumerate() {
                    let (cell, weight) = (feature * outputs + output, cells.weights[output]);
                    let (z, multiplier) = self.stepped(cell, *saved, z_of_pass);
                    self.squares =
                        [self.squares[0] + (saved[0] - z).powi(2), self.squares[1] + multiplier.powi(2)];
                    self.mu[cell] += self.rho * z - multiplier - cells.levels[output];
                    let sums = &mut self.sums[cell];
                    *sums = [sums[0] + weight - saved[0], sums[1] + multiplier - saved[1]];
                    *saved = [weight, multiplier];
                }
            }
            self.swapped.timed(|| self.swapped.write(start, &window))?;
        }
        Ok(())
    }
}
