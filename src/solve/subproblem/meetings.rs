//! Ranks that step their rows side by side, and exchange what they have changed several times in a pass.
//!
//! To be safe, a rank must step as if all `K` made the same change, which makes every step `K` times shorter. But that
//! is needed only on a feature that many ranks touch between two meetings. Without an l1 term, each feature has a
//! *spread* of its own, from 1 to `K` by how common it is: a rank sees its weight move that many times as fast as its
//! own changes move it, and the changes of all are then added. Whenever that proves too bold, all spreads grow toward
//! `K`, where convexity guarantees a rise of the dual.

use std::ops::Range;

use super::{ProxInputs, WINDOW_CELLS};
use crate::error::Result;
use crate::matrix::{Layout, runs};
use crate::memory::Buffer;
use crate::run::{Solver, Task};
use crate::store::{Archive, Segment};

const PURPOSE: &str = "the exchanges";
/// There are as many meetings in a pass as ranks. There are more while a rank steps this many entries between two,
/// and this many for each feature, which keeps them to a small share of its time.
const LEAST_ROUND: (f64, f64) = (1e6, 4.0);
const MOST_ROUNDS: f64 = 1024.0;
/// At first, a feature's spread grows by one for this many of its rows in a round.
const ROWS_A_SPREAD: f64 = 64.0;
/// With the joint move within twice what the ranks foresaw, the dual rises. This leaves a margin.
const TOO_BOLD: f64 = 1.5;
/// Widening doubles a spread's excess over 1. This is added, so that those with none reach `K` too.
const LEAST_WIDENING: f32 = 0.01;

pub(in crate::solve) struct Meetings<'a> {
    task: &'a Task<'a>,
    /// The prox inputs at the last meeting.
    agreed: Buffer<f64>,
    /// For each feature. Until a pass has ended, it holds this rank's count of their rows. Empty if all have `K`.
    spreads: Buffer<f32>,
    has_counted: bool,
    rounds: usize,
    held: usize,
}

impl<'a> Meetings<'a> {
    /// None where ranks meet only once a pass.
    pub fn cost(task: &Task) -> Option<usize> {
        let cost = Buffer::<f64>::cost(task.cells()) + Buffer::<f32>::cost(task.features());
        let suits = task.peers().ranks() > 1
            && task.settings.solver == Solver::DaBcd
            && task.objective.structure.is_none();
        task.peers()
            .all(suits && 5 * cost + 4 * task.streams().least_cost() <= task.budget().available())
            .then_some(cost)
    }

    pub fn has_own_spreads(task: &Task) -> bool {
        task.objective.penalty.l1 == 0.0
            && task.objective.terms.is_none()
            && task.store.shape().layout == Layout::Sparse
    }

    /// For a rank that can pause so many times in a pass.
    pub fn new(task: &'a Task<'a>, pauses: usize) -> Result<Self> {
        let (entries, peers) = (task.store.entries_of(0..task.store.chunk_count()) as f64, task.peers());
        let rounds =
            (entries / LEAST_ROUND.0.max(LEAST_ROUND.1 * task.features() as f64)).max(peers.ranks() as f64);
        Ok(Self {
            task,
            agreed: task.zero_model()?,
            spreads: Buffer::zeroed(
                task.budget(),
                if Self::has_own_spreads(task) { task.features() } else { 0 },
                PURPOSE,
            )?,
            has_counted: false,
            rounds: peers.least(rounds.min(pauses as f64).clamp(1.0, MOST_ROUNDS)) as usize,
            held: 0,
        })
    }

    pub fn rounds(&self) -> usize {
        self.rounds
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.items(&mut self.spreads).and_then(|()| archive.value(&mut self.has_counted))
    }

    /// For each cell of a run. With one spread for all features, that is the sub-problem's own, and these are 1.
    fn fill_spreads(&self, run: &Range<usize>, spreads: &mut Vec<f64>) {
        let (outputs, known) =
            (self.task.outputs(), if self.has_counted { &self.spreads[run.start..] } else { &[] });
        spreads.clear();
        spreads.resize(
            run.len() * outputs,
            if self.spreads.is_empty() { 1.0 } else { self.task.peers().ranks() as f64 },
        );
        if outputs == 1 {
            spreads.iter_mut().zip(known).for_each(|(cell, &own)| *cell = own.into());
        } else {
            spreads.chunks_exact_mut(outputs).zip(known).for_each(|(cells, &own)| cells.fill(own.into()));
        }
    }

    /// Lets `change` alter the prox inputs and the step sizes of each run, given its spreads and its agreed prox inputs.
    #[inline(always)]
    fn update(&mut self, prox_inputs: &mut ProxInputs, mut change: impl FnMut([&mut [f64]; 3], &[f64])) {
        let (outputs, [mut inputs, mut step_sizes, mut spreads]) =
            (self.task.outputs(), <[Vec<f64>; 3]>::default());
        for run in runs(self.task.features() + 1, outputs, 2 * WINDOW_CELLS) {
            self.fill_spreads(&run, &mut spreads);
            [&mut inputs, &mut step_sizes].into_iter().for_each(|cells| cells.resize(spreads.len(), 0.0));
            for (first, part, _) in prox_inputs.parts(&run) {
                prox_inputs.get_part(first, &mut inputs[part.clone()], &mut step_sizes[part]);
            }
            change(
                [&mut inputs, &mut step_sizes, &mut self.agreed[run.start * outputs..run.end * outputs]],
                &spreads,
            );
            for (first, part, _) in prox_inputs.parts(&run) {
                prox_inputs.set_part(first, &inputs[part.clone()], step_sizes[part].iter().copied());
            }
        }
    }

    pub(super) fn begin_pass(&mut self, prox_inputs: &mut ProxInputs) {
        self.held = 0;
        self.take_view(prox_inputs);
    }

    /// Turns the prox inputs into this rank's view of them.
    fn take_view(&mut self, prox_inputs: &mut ProxInputs) {
        self.update(prox_inputs, |[inputs, step_sizes, agreed], spreads| {
            agreed.copy_from_slice(inputs);
            inputs.iter_mut().zip(spreads).for_each(|(input, spread)| *input *= spread.recip());
            step_sizes.iter_mut().zip(spreads).for_each(|(step_size, spread)| *step_size *= spread);
        });
    }

    fn leave_view(&mut self, prox_inputs: &mut ProxInputs) {
        self.update(prox_inputs, |[inputs, step_sizes, agreed], spreads| {
            inputs.copy_from_slice(agreed);
            step_sizes.iter_mut().zip(spreads).for_each(|(step_size, spread)| *step_size /= spread);
        });
    }

    pub fn count(&mut self, block: &[Segment]) {
        if !self.has_counted && !self.spreads.is_empty() {
            block
                .iter()
                .flat_map(|segment| segment.rows.ids.iter())
                .for_each(|&id| self.spreads[id as usize] += 1.0);
        }
    }

    /// Holds the meetings that are due once this `share` of the pass is done. Returns whether there was one.
    /// After the last, the prox inputs are the true ones again.
    pub(super) fn hold(&mut self, share: f64, prox_inputs: &mut ProxInputs) -> bool {
        let due = ((share * self.rounds as f64) as usize).min(self.rounds);
        let is_due = self.held < due;
        while self.held < due {
            self.held += 1;
            let (is_too_bold, is_last) = (self.meet(prox_inputs), self.held == self.rounds);
            if is_too_bold || is_last {
                self.leave_view(prox_inputs);
                self.review_spreads(is_too_bold);
            }
            if is_too_bold && !is_last {
                self.take_view(prox_inputs);
            }
        }
        is_due
    }

    /// Returns whether the ranks together moved the weights much further than they foresaw.
    fn meet(&mut self, prox_inputs: &mut ProxInputs) -> bool {
        let (peers, [mut foreseen, mut joint]) = (self.task.peers(), [0.0; 2]);
        let share = if self.spreads.is_empty() { 1.0 / peers.ranks() as f64 } else { 1.0 };
        self.update(prox_inputs, |[changes, step_sizes, agreed], spreads| {
            let len = agreed.len();
            let (changes, step_sizes, spreads) = (&mut changes[..len], &step_sizes[..len], &spreads[..len]);
            for cell in 0..len {
                changes[cell] -= agreed[cell] * spreads[cell].recip();
                foreseen += step_sizes[cell] * changes[cell] * changes[cell];
            }
            peers.sum_changes(changes);
            for cell in 0..len {
                let inverse = spreads[cell].recip();
                joint += step_sizes[cell] * inverse * changes[cell] * changes[cell];
                agreed[cell] += share * changes[cell];
                changes[cell] = agreed[cell] * inverse;
            }
        });
        self.has_counted && joint > TOO_BOLD * peers.total(foreseen)
    }

    fn review_spreads(&mut self, were_too_bold: bool) {
        let (peers, ranks) = (self.task.peers(), self.task.peers().ranks() as f32);
        if were_too_bold {
            self.spreads
                .iter_mut()
                .for_each(|spread| *spread = (2.0 * *spread - 1.0 + LEAST_WIDENING).min(ranks));
        }
        for counts in self.spreads.chunks_mut(WINDOW_CELLS).filter(|_| !self.has_counted) {
            let mut totals: Vec<f64> = counts.iter().copied().map(f64::from).collect();
            peers.sum(&mut totals);
            let each = ROWS_A_SPREAD * self.rounds as f64;
            counts
                .iter_mut()
                .zip(totals)
                .for_each(|(own, total)| *own = ((1.0 + total / each) as f32).min(ranks));
        }
        self.has_counted = !self.spreads.is_empty();
    }
}
