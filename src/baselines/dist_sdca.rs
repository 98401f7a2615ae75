//! Mini-batch distributed SDCA (Yang 2013, the practical variant), the baseline of `sdca-admm`.
//!
//! In one iteration each of `K` machines steps a few rows on its own copy of the weights, in which
//! its changes count `K` times; then all the changes are added. The store is shuffled, so the block
//! in memory supplies the rows of all this rank's machines. Ranks add theirs once a pass.
//! An intercept, which has no penalty, takes a proximal step in each pass.

use rand::seq::SliceRandom;

use crate::certify::{MuSum, SavedSums};
use crate::error::Result;
use crate::matrix::{ThresholdWeights, soft_threshold, vectorized, with_values};
use crate::memory::Buffer;
use crate::problem::Objective;
use crate::run::{Progress, Stage, Task};
use crate::store::{Duals, Segment, Sum};

/// The rows of one machine in one iteration, as in Wang and Lin's experiments.
pub(super) const BATCH: usize = 25;

/// The intercept's share of a row's row curvature.
const INTERCEPT_SHARE: f64 = 0.05;

pub(crate) fn bytes_needed(_: &Objective, features: usize) -> usize {
    ThresholdWeights::bytes_needed(features) + 2 * Buffer::<f64>::bytes_needed(features + 1)
}

struct Machines<'a> {
    task: &'a Task<'a>,
    weights: ThresholdWeights,
    /// Its value, and its step.
    intercept: (f64, f64),
    /// The machines of this rank, and of all.
    counts: (usize, f64),
    batch: usize,
    /// For each row of an iteration, the change of its dual variable.
    changes: Buffer<f64>,
}

pub(crate) fn solve(task: &Task, progress: &mut Progress, saved: Option<SavedSums>) -> Result<()> {
    let (features, penalty, mut model, mut mu) = (
        task.features(),
        task.objective.regularizer.elastic_net(),
        task.load_model(&progress.best)?,
        MuSum::new(task.store, 1)?,
    );
    saved.map_or(Ok(()), |saved| mu.guess_from(&saved))?;
    let weights = ThresholdWeights::zeroed(task.budget(), features, task.store.shape().layout, penalty.l1)?;
    let mut stream = task.streams().of_large_blocks(task.budget().available() / 4)?;
    let (mut order, mut random) = (stream.order()?, task.random(0));
    let mut turns = Buffer::with_capacity(task.budget(), stream.block_rows(), "a block of rows")?;
    progress.blocks = task.all_blocks(stream.blocks());
    if progress.blocks == 1 && task.settings.batch.is_some() {
        task.store.workspace.warn_once("with one block, dist-sdca steps one row after another, so --batch does nothing; give --blocks 2 or more");
    }
    let batch = task.settings.batch.unwrap_or(BATCH).min(stream.block_rows());
    let changes =
        Buffer::zeroed(task.budget(), (batch * stream.blocks()).min(stream.block_rows()), "a block of rows")?;
    let step = if task.objective.intercept { INTERCEPT_SHARE * task.row_square() / penalty.l2 } else { 0.0 };
    let mut machines = Machines {
        task,
        weights,
        intercept: (0.0, step),
        counts: (stream.blocks(), progress.blocks as f64),
        batch,
        changes,
    };
    stream.keep_resident()?;
    progress.run(|progress| {
        progress.save_point(Stage::Main, |archive| {
            order.persist(archive)?;
            archive.items(&mut model)?;
            mu.persist(archive)?;
            archive.value(&mut random)
        })?;
        (0..features).for_each(|feature| machines.weights.set(feature, -mu[feature], 1.0 / penalty.l2));
        machines.intercept.0 = model[features] - step * mu[features];
        mu.clear();
        order.mix_segments(&mut random);
        let meter = task.certifier().meter(&model);
        stream.sweep(
            &order,
            Duals::Update(&task.columns.duals),
            |segment| meter.add(segment),
            |_, block| {
                task.columns.note_labels(block)?;
                Segment::list_rows(block, &mut turns)?;
                turns.shuffle(&mut random);
                turns.chunks(batch * machines.counts.0).for_each(|rows| machines.iterate(block, rows));
                block.iter().try_for_each(|segment| mu.add(segment.rows, segment.duals))
            },
        )?;
        task.columns.mark_filled();
        mu.unite(task.peers())?;
        progress.offer_model(&model, meter.finish()?)?;
        progress.offer_bound(task.certifier().dual_bound(&mu)?);
        model[features] -= step * mu[features];
        model[..features]
            .iter_mut()
            .zip(mu.iter())
            .for_each(|(weight, mu)| *weight = soft_threshold(-mu, penalty.l1) / penalty.l2);
        progress.end_pass(task.settings.solver)
    })
}

impl Machines<'_> {
    fn iterate(&mut self, block: &mut [Segment], rows: &[[u32; 2]]) {
        let (ranks, machines) = (self.task.peers().ranks() as f64, self.counts.1);
        // Machines of other ranks are heard of only after the pass, so this rank's changes stand for theirs too.
        let spread = machines.max(ranks * self.counts.0 as f64);
        vectorized!(|| {
            for (first, own) in (0..).step_by(self.batch).zip(rows.chunks(self.batch)) {
                for (turn, &[place, row]) in (first..).zip(own) {
                    let (Segment { rows, duals, .. }, row) = (&mut block[place as usize], row as usize);
                    let (score, slope) = with_values!(&rows.values, |values| self
                        .weights
                        .probe(rows.row(values, row), f64::MAX));
                    let (loss, (intercept, step)) =
                        (self.task.objective.loss_of_row(rows, row), self.intercept);
                    let new = loss.dual_step(duals[row], score + intercept, spread * (slope + step)).0;
                    self.changes[turn] = new - std::mem::replace(&mut duals[row], new);
                    self.apply(block, &own[turn - first..][..1], turn, spread);
                }
                self.apply(block, own, first, -spread);
            }
            self.apply(block, rows, 0, ranks);
        },);
    }

    /// Moves the weights by `factor` times the changes of `rows`, which begin at `first` in the iteration.
    #[inline(always)]
    fn apply(&mut self, block: &[Segment], rows: &[[u32; 2]], first: usize, factor: f64) {
        for (&[place, row], &change) in
            rows.iter().zip(&self.changes[first..]).filter(|(_, change)| **change != 0.0)
        {
            let rows = block[place as usize].rows;
            with_values!(&rows.values, |values| self
                .weights
                .shift(rows.row(values, row as usize), -factor * change));
            self.intercept.0 -= factor * change * self.intercept.1;
        }
    }
}
