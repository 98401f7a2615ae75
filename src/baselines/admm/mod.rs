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
//!
//! `sampled-admm` (Wang and Lin, ADMM-P) begins with rounds that read only a growing share of each
//! block. The store is shuffled, so a block's first segments are a random sample of it.

mod consensus;
mod factors;

use consensus::Consensus;
use factors::Factors;
use rand_pcg::Pcg64Mcg;

use crate::certify::{Primal, SavedSums};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::Objective;
use crate::run::{Extras, Progress, Solver, Stage, Task};
use crate::solve::subproblem::Subproblem;
use crate::store::{Archive, BlockOrder, BlockStream, Duals, Sum};

/// The paper's first share of each block, and the factor by which it grows.
const SAMPLING: (f64, f64) = (0.5, 1.1);

pub(crate) fn bytes_needed(objective: &Objective, features: usize) -> usize {
    let cells = (features + 1) * objective.outputs;
    Subproblem::bytes_needed(objective, features)
        + Consensus::bytes_needed(cells)
        + Buffer::<f64>::bytes_needed(cells)
}

struct Admm<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    order: BlockOrder,
    random: Pcg64Mcg,
    subproblem: Subproblem<'a>,
    factors: Option<Factors<'a>>,
    consensus: Consensus<'a>,
    z: Buffer<f64>,
    /// The squared lengths of the last move of `z`, and of `z`.
    last_move: [f64; 2],
    /// Until the blocks have taken their multipliers from the dual variables that the run began with.
    is_continued: bool,
}

pub(crate) fn solve(task: &Task, progress: &mut Progress, _: Option<SavedSums>) -> Result<()> {
    let mut admm = Admm::new(task, task.load_model(&progress.best)?)?;
    progress.blocks = admm.consensus.blocks as usize;
    if task.settings.solver == Solver::SampledAdmm && !task.columns.are_filled() {
        admm.sample(progress)?;
    }
    progress.run(|progress| {
        progress.save_point(Stage::Main, |archive| admm.persist(archive))?;
        admm.pass(progress)
    })
}

impl<'a> Admm<'a> {
    fn new(task: &'a Task<'a>, z: Buffer<f64>) -> Result<Self> {
        let factors = Factors::bytes_needed(task);
        let kept = Subproblem::bytes_needed(task.objective, task.features())
            + Consensus::bytes_needed(task.cells())
            + factors.unwrap_or(0);
        let mut stream = task.streams().of_large_blocks(kept)?;
        let (subproblem, order) = (Subproblem::without_penalty(task, stream.block_rows())?, stream.order()?);
        let factors = factors.map(|_| Factors::new(task, stream.blocks())).transpose()?;
        let consensus = Consensus::new(task, stream.blocks(), &z)?;
        stream.keep_resident()?;
        Ok(Self {
            task,
            stream,
            order,
            random: task.random(0),
            subproblem,
            factors,
            consensus,
            z,
            last_move: [0.0; 2],
            is_continued: task.columns.are_filled(),
        })
    }

    fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.subproblem.persist(archive)?;
        self.order.persist(archive)?;
        self.consensus.persist(archive)?;
        if let Some(factors) = &mut self.factors {
            factors.persist(archive)?;
        }
        archive.items(&mut self.z)?;
        archive.value(&mut self.last_move)?;
        archive.value(&mut self.is_continued)?;
        archive.value(&mut self.random)
    }

    /// The rounds on samples. They measure no model, so they leave time and a pass for one that does,
    /// and count as passes by the rows that they read.
    fn sample(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, factors, mut read) = (self.task, self.factors.take(), 0.0);
        let mut share = task.settings.sample.unwrap_or(SAMPLING.0);
        while share < 1.0 && !progress.limits.is_out_of_time(task.peers()) {
            let order = self.stream.order()?.sampled(share)?;
            let [sampled, all] =
                task.peers().totals([self.stream.rows_in(&order), task.store.rows()].map(|rows| rows as f64));
            if sampled == all || read + sampled / all > progress.passes_left().saturating_sub(1) as f64 {
                break;
            }
            let whole = std::mem::replace(&mut self.order, order);
            self.visit_blocks()?;
            self.order = whole;
            self.last_move = self.consensus.update(&mut self.z);
            (read, share) = (read + sampled / all, share * task.settings.sample_growth.unwrap_or(SAMPLING.1));
        }
        if read == 0.0 {
            task.store.workspace.warn_once("sampled-admm sampled nothing, so it runs as admm; give a smaller --sample, more --blocks, or more passes");
        }
        (self.factors, progress.passes) = (factors, progress.passes + read.ceil() as u64);
        Ok(())
    }

    /// Returns the objective at `z`, which a round on samples leaves unmeasured.
    fn visit_blocks(&mut self) -> Result<Primal> {
        let (task, z) = (self.task, &self.z[..]);
        self.consensus.mu.clear();
        self.consensus.squares = [0.0; 2];
        let meter = task.certifier().meter(z);
        self.stream.sweep(
            &self.order,
            Duals::Update(&task.columns.duals),
            |segment| meter.add(segment),
            |number, block| {
                task.columns.note_labels(block)?;
                if self.is_continued {
                    self.consensus.adopt_duals(number, block)?;
                }
                self.consensus.begin_visit(number, z, &mut self.subproblem)?;
                let rho = self.consensus.rho.value;
                let is_solved = self
                    .factors
                    .as_mut()
                    .map_or(Ok(false), |factors| factors.solve(number, block, &self.subproblem, rho))?;
                block.iter().for_each(|segment| self.subproblem.subtract_duals(segment, 1));
                if !is_solved {
                    self.subproblem.solve(block, task.settings.sweeps(), &mut self.random, |_| Ok(()))?;
                }
                block.iter().try_for_each(|segment| self.consensus.mu.add(segment.rows, segment.duals))?;
                self.consensus.end_visit(number, z, &self.subproblem)
            },
        )?;
        self.consensus.swapped.end_pass();
        self.is_continued = false;
        meter.finish()
    }

    fn pass(&mut self, progress: &mut Progress) -> Result<()> {
        let task = self.task;
        if task.settings.solver == Solver::BcAdmm {
            self.order.shuffle_blocks(&mut self.random)?;
        }
        let primal = self.visit_blocks()?;
        let consensus = &mut self.consensus;
        task.columns.mark_filled();
        consensus.mu.unite(task.peers())?;
        progress.offer_model(&self.z, primal)?;
        progress.offer_bound(task.certifier().dual_bound(&consensus.mu)?);

        // Like the objective, both residuals belong to the `z` that this pass began with.
        let [apart, multipliers] = task.peers().totals(consensus.squares).map(f64::sqrt);
        let ([moved, length], rho) =
            (self.last_move.map(|square| (consensus.blocks * square).sqrt()), consensus.last_rho);
        progress.extras = Extras {
            primal_residual: Some(apart),
            dual_residual: Some(rho * moved),
            rho: Some(rho),
            ..Extras::default()
        };
        self.last_move = consensus.update(&mut self.z);
        consensus.rho.balance(apart / length, rho * moved / multipliers);
        progress.end_pass(task.settings.solver)
    }
}
