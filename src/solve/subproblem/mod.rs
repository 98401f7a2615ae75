//! The block sub-problem, solved a row at a time in its dual:
//!
//! ```text
//! minimise  sum over the block of loss_i(x_i . w + b) + penalty(w) + sum_j (w_j - c_j)^2 / (2 eta_j)
//! ```
//!
//! A feature's *prox input* is `c_j / eta_j - mu_j` and its *step size* is `1 / (1 / eta_j + l2)`. Then
//! `w_j = step_size * soft_threshold(prox_input, l1)`, and a change in one row's dual variable moves only the
//! prox inputs of that row's features. The intercept is a feature of ones without a penalty.

mod delegate;
mod prox_inputs;
mod samples;
mod split;
mod termed;

use std::ops::Range;

use delegate::Delegate;
pub(crate) use prox_inputs::Movement;
pub(super) use prox_inputs::ProxInputs;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;
use split::Split;

use crate::error::Result;
use crate::matrix::{prefetch_item, runs, soft_threshold, vectorized, with_values};
use crate::memory::Buffer;
use crate::problem::{ElasticNet, Objective, SampleState, Samples};
use crate::run::Task;
use crate::store::{Archive, Segment};

/// Steps are expected to stay within this many times their root mean square.
const STEP_BOUND: f64 = 3.0;

/// A sweep with this share of the first one's energy ends a visit.
const SOLVED: f64 = 1e-4;

/// Prox inputs that are set, or sent to the other ranks, at once.
pub(super) const WINDOW_CELLS: usize = 1 << 14;

/// A block is stepped in at least this many runs of rows, or else row by row. Shuffling so many does as well as
/// shuffling every row.
const LEAST_RUNS: usize = 512;

/// Where steps may leave classes out, one in so many still takes all classes. Which rows those are is random: a fixed rota swings with the momentum.
const WHOLE_STEPS: usize = 4;

/// The prox inputs and weights of a run of features, with a cell for each output.
#[derive(Default)]
pub(crate) struct Cells {
    pub prox_inputs: Vec<f64>,
    pub weights: Vec<f64>,
}

pub(crate) struct Subproblem<'a> {
    pub(super) prox_inputs: ProxInputs<'a>,
    split: Option<Split<'a>>,
    delegate: Option<Delegate<'a>>,
    samples: Option<(&'a Samples, &'a SampleState)>,
    /// A change of a dual variable that most steps stay within.
    pub(super) step_bound: f64,
    /// Whether most steps may leave a row's unlikely classes out.
    pub(super) may_skip_classes: bool,
    order: Buffer<[u32; 2]>,
    movement: Movement,
}

impl<'a> Subproblem<'a> {
    pub fn bytes_needed(objective: &Objective, features: usize) -> usize {
        ProxInputs::bytes_needed(objective, features)
            + if objective.regularizer.is_separable() {
                0
            } else {
                Split::bytes_needed(features, objective.outputs)
            }
    }

    /// A change of a dual variable moves its prox inputs `replica_scaling` times as far as it truly does.
    pub fn new(task: &Task<'a>, block_rows: usize, replica_scaling: usize) -> Result<Self> {
        let split = (!task.objective.regularizer.is_separable()).then(|| Split::new(task)).transpose()?;
        Ok(Self {
            split,
            ..Self::with_penalty(
                task,
                task.objective.regularizer.elastic_net(),
                replica_scaling as f64,
                block_rows,
            )?
        })
    }

    /// For methods that take the penalty in a step of its own.
    pub fn without_penalty(task: &Task<'a>, block_rows: usize) -> Result<Self> {
        Self::with_penalty(task, ElasticNet::NONE, 1.0, block_rows)
    }

    fn with_penalty(
        task: &Task<'a>,
        penalty: ElasticNet,
        replica_scaling: f64,
        block_rows: usize,
    ) -> Result<Self> {
        Ok(Self {
            prox_inputs: ProxInputs::new(task, penalty, replica_scaling)?,
            split: None,
            delegate: Delegate::new(task, block_rows)?,
            samples: task.objective.samples.as_deref().zip(task.columns.samples.as_ref()),
            step_bound: 0.0,
            may_skip_classes: false,
            order: Buffer::with_capacity(task.budget(), block_rows, "a block of rows")?,
            movement: Movement::default(),
        })
    }

    /// Fills `cells` for a run of features, among which the intercept comes after the last.
    /// Under a structured penalty, weights are right only after [`settle`](Self::settle).
    #[inline(always)]
    pub fn get(&self, run: Range<usize>, Cells { prox_inputs, weights }: &mut Cells) {
        prox_inputs.resize(run.len() * self.prox_inputs.outputs(), 0.0);
        weights.resize(prox_inputs.len(), 0.0);
        for (first, cells, penalty) in self.prox_inputs.parts(&run) {
            let (prox_inputs, step_sizes) = (&mut prox_inputs[cells.clone()], &mut weights[cells]);
            self.prox_inputs.get_part(first, prox_inputs, step_sizes);
            if let Some(objective) = self.prox_inputs.termed() {
                for (cell, (step_size, &input)) in step_sizes.iter_mut().zip(&*prox_inputs).enumerate() {
                    *step_size = objective.term(first + cell / objective.outputs).prox(input, *step_size);
                }
                continue;
            }
            for (step_size, &prox_input) in step_sizes.iter_mut().zip(&*prox_inputs) {
                *step_size *= soft_threshold(prox_input, penalty.l1);
            }
        }
        if let Some(split) = &self.split {
            split.add_shares(run.start, prox_inputs);
            // A weight that is at its bound has been rounded on its way here.
            self.prox_inputs.objective.regularizer.clamp(run.start, weights);
        }
    }

    /// Sets a run's prox inputs, and the step sizes that go with `inverse_steps`, which has `1 / eta` for each cell.
    #[inline(always)]
    pub fn set(&mut self, run: Range<usize>, prox_inputs: &[f64], inverse_steps: &[f64]) {
        for (first, cells, penalty) in self.prox_inputs.parts(&run) {
            if let Some(objective) = self.prox_inputs.termed() {
                let l2 = |cell: usize| objective.term(first + cell / objective.outputs).l2;
                let step_sizes =
                    inverse_steps[cells.clone()].iter().enumerate().map(|(cell, own)| 1.0 / (own + l2(cell)));
                self.prox_inputs.set_part(first, &prox_inputs[cells], step_sizes);
                continue;
            }
            let step_sizes =
                inverse_steps[cells.clone()].iter().map(|inverse_step| 1.0 / (inverse_step + penalty.l2));
            self.prox_inputs.set_part(first, &prox_inputs[cells], step_sizes);
        }
        if let Some(split) = &mut self.split {
            split.forget(run.start, prox_inputs.len());
        }
    }

    /// Sets the prox inputs to `inverse_step * centre`, so that only changes of the dual variables move the weights from there.
    pub fn centre_on(&mut self, centre: &[f64], inverse_step: f64) {
        let outputs = self.prox_inputs.outputs();
        let (mut prox_inputs, inverse_steps) =
            (Vec::new(), vec![inverse_step; centre.len().min(WINDOW_CELLS + outputs)]);
        for run in runs(centre.len() / outputs, outputs, WINDOW_CELLS) {
            prox_inputs.clear();
            prox_inputs.extend(
                centre[run.start * outputs..run.end * outputs].iter().map(|weight| inverse_step * weight),
            );
            self.set(run, &prox_inputs, &inverse_steps);
        }
    }

    /// Lets `change` alter a run's prox inputs. `room` is overwritten.
    pub(super) fn change_prox_inputs(
        &mut self,
        run: Range<usize>,
        room: &mut Cells,
        change: impl FnOnce(&mut [f64]),
    ) {
        let Cells { prox_inputs, weights: step_sizes } = room;
        prox_inputs.resize(run.len() * self.prox_inputs.outputs(), 0.0);
        step_sizes.resize(prox_inputs.len(), 0.0);
        for (first, cells, _) in self.prox_inputs.parts(&run) {
            self.prox_inputs.get_part(first, &mut prox_inputs[cells.clone()], &mut step_sizes[cells]);
        }
        if let Some(split) = &mut self.split {
            split.add_shares(run.start, prox_inputs);
            split.forget(run.start, prox_inputs.len());
        }
        change(prox_inputs);
        for (first, cells, _) in self.prox_inputs.parts(&run) {
            self.prox_inputs.set_part(first, &prox_inputs[cells.clone()], step_sizes[cells].iter().copied());
        }
    }

    /// Brings the weights up to date with the prox inputs.
    pub fn settle(&mut self) {
        if let Some(split) = &mut self.split {
            split.settle(&mut self.prox_inputs);
        }
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.prox_inputs.cells().into_iter().try_for_each(|cells| archive.items(cells))?;
        if let Some(split) = &mut self.split {
            split.persist(archive)?;
        }
        archive.value(&mut self.step_bound)?;
        archive.value(&mut self.movement)
    }

    /// Since this was last called.
    pub(super) fn take_movement(&mut self) -> Movement {
        std::mem::take(&mut self.movement)
    }

    /// Sweeps up to `sweeps` times, or until one moves the weights far less than the first did.
    /// `after_sweep` may change the sub-problem.
    pub fn solve(
        &mut self,
        block: &mut [Segment],
        sweeps: usize,
        random: &mut Pcg64Mcg,
        mut after_sweep: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let mut first = None;
        for _ in 0..sweeps {
            let before = self.movement.energy;
            self.sweep(block, random)?;
            after_sweep(self)?;
            let energy = self.movement.energy - before;
            if energy <= SOLVED * *first.get_or_insert(energy) {
                break;
            }
        }
        Ok(())
    }

    /// Steps the dual variable of every row once, in a random order.
    fn sweep(&mut self, block: &mut [Segment], random: &mut Pcg64Mcg) -> Result<()> {
        let before = self.movement;
        if let Some(split) = &mut self.split {
            split.before_sweep(block, &mut self.prox_inputs);
        }
        if let Some(delegate) = &mut self.delegate {
            Segment::list_rows(block, &mut self.order)?;
            return delegate.solve(block, &self.order, &mut self.prox_inputs, &mut self.movement);
        }
        if let Some(samples) = self.samples {
            let mut sweep =
                samples::SampleSweep::new(&mut self.prox_inputs, &mut self.movement, self.step_bound);
            block.iter_mut().try_for_each(|segment| sweep.step_segment(samples, segment, random))?;
        } else {
            self.step_rows(block, random)?;
        }
        if self.movement.rows > before.rows {
            self.step_bound = STEP_BOUND
                * ((self.movement.squares - before.squares) / (self.movement.rows - before.rows)).sqrt();
        }
        Ok(())
    }

    fn step_rows(&mut self, block: &mut [Segment], random: &mut Pcg64Mcg) -> Result<()> {
        let (lead, outputs) = (block[0].rows.lead(), self.prox_inputs.outputs());
        shuffle_runs(block, lead, &mut self.order, random)?;
        vectorized!(|| {
            for turn in 0..self.order.len() {
                prefetch_later_rows(block, &self.order[turn..], lead, outputs);
                if let Some(&[place, row]) = self.order.get(turn + lead) {
                    self.prox_inputs.prefetch(block[place as usize].rows.ids_of(row as usize));
                }
                let [place, row] = self.order[turn].map(|index| index as usize);
                let Segment { rows, duals, .. } = &mut block[place];
                let is_whole = !self.may_skip_classes || turn.is_multiple_of(WHOLE_STEPS);
                if rows.weight_of(row) > 0.0 {
                    with_values!(&rows.values, |values| self.prox_inputs.step(
                        rows,
                        values,
                        row,
                        duals,
                        (self.step_bound, is_whole),
                        &mut self.movement
                    ));
                }
            }
        });
        Ok(())
    }

    /// Subtracts a segment's share of `mu` from the prox inputs, which will be averaged over so many `ranks`.
    pub fn subtract_duals(&mut self, segment: &Segment, ranks: usize) {
        self.prox_inputs.subtract_duals(segment, ranks as f64);
        self.split.iter_mut().for_each(Split::unsettle);
    }
}

/// Lists the rows of a block in a random order of runs of up to `longest` neighbours, which share lines of the cache.
fn shuffle_runs(
    block: &[Segment],
    longest: usize,
    order: &mut Buffer<[u32; 2]>,
    random: &mut Pcg64Mcg,
) -> Result<()> {
    let rows: usize = block.iter().map(|segment| segment.rows.len()).sum();
    let run = longest.min(rows / LEAST_RUNS).max(1);
    order.clear();
    for (place, segment) in (0..).zip(block) {
        (0..segment.rows.len() as u32).step_by(run).try_for_each(|first| order.push([place, first]))?;
    }
    order.shuffle(random);
    let (runs, mut end) = (order.len(), rows);
    order.set_len(rows)?;
    // From the back, so that a run is read before its place is overwritten.
    for turn in (0..runs).rev() {
        let [place, first] = order[turn];
        let start = end - run.min(block[place as usize].rows.len() - first as usize);
        (first..).zip(&mut order[start..end]).for_each(|(row, item)| *item = [place, row]);
        end = start;
    }
    Ok(())
}

/// In a random order every row is a cache miss, and so is finding where it starts.
#[inline(always)]
fn prefetch_later_rows(block: &[Segment], order: &[[u32; 2]], lead: usize, outputs: usize) {
    if let Some(&[place, row]) = order.get(3 * lead) {
        let (segment, row) = (&block[place as usize], row as usize);
        prefetch_item(&segment.rows.labels, row * segment.rows.shape.label_width);
        prefetch_item(&segment.rows.ends, row.saturating_sub(1));
        prefetch_item(segment.duals, row * outputs);
    }
    if let Some(&[place, row]) = order.get(2 * lead) {
        let rows = block[place as usize].rows;
        with_values!(&rows.values, |values| rows.row(values, row as usize).prefetch());
    }
}
