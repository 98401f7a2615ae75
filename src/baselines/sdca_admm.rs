//! SDCA-ADMM over blocks (Wang and Lin, ADMM-D). Each block has its own model, and the problem is relaxed to
//!
//! ```text
//! minimise  sum_k block k's losses under w_k  +  lambda / 2 sum_k |w_k - w_(k+1)|^2    round a ring.
//! ```
//!
//! Its dual has a variable `y` for the ties, and the constraint `r = mu + y = 0`, whose multiplier is `w`.
//! With `c` the mean of the neighbours' models and `B` mini-batches in the block, one of them takes
//!
//! ```text
//! y     = (y + (w - rho r - c) / rho) / (1 + 1 / (2 lambda rho))
//! alpha = a step of row curvature rho eta from the scores under w - rho r,    eta >= |X_batch|^2
//! w    -= rho (r_new - (1 - 1 / B) r_old)
//! ```
//!
//! One block is in memory at a time, so its neighbours stand still meanwhile. The model is the mean of the blocks'.

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::dist_sdca::BATCH;
use super::spectrum::largest_eigenvalue;
use crate::certify::{SavedSums, add_to_mu};
use crate::error::Result;
use crate::matrix::{dot, squared_norm, vectorized, with_values};
use crate::memory::Buffer;
use crate::problem::Objective;
use crate::run::{Extras, Progress, Stage, Task};
use crate::store::{Column, Duals, Segment};

/// The paper's product of rho and eta.
const STIFFNESS: f64 = 5.0;

/// Mini-batches of each block that eta is estimated from.
const SAMPLED_BATCHES: usize = 3;

pub(crate) fn bytes_needed(_: &Objective, features: usize) -> usize {
    7 * Buffer::<f64>::bytes_needed(features + 1)
}

struct Ring<'a> {
    task: &'a Task<'a>,
    /// For each of this rank's blocks its `w`, `mu` and `y`; then the models below its first and above its last.
    saved: Column,
    blocks: usize,
    /// `2 lambda`, or 0 for a lone block.
    tie: f64,
    /// The visited block's `w`, `mu` and `y`; `c`; `r_old`; and `w - rho r`.
    vectors: [Buffer<f64>; 6],
    turns: Buffer<[u32; 2]>,
    batch: usize,
    /// For each block, once it has been visited.
    etas: Vec<f64>,
    random: Pcg64Mcg,
}

pub(crate) fn solve(task: &Task, progress: &mut Progress, _: Option<SavedSums>) -> Result<()> {
    let mut mean = task.load_model(&progress.best)?;
    let mut stream = task.streams().of_large_blocks(6 * Buffer::<f64>::bytes_needed(task.cells()))?;
    let order = stream.order()?;
    progress.blocks = task.all_blocks(stream.blocks());
    if progress.blocks == 1 {
        task.store.workspace.warn_once("with one block, sdca-admm has no models to tie together, so lambda does nothing; give --blocks 2 or more");
    }
    let mut ring = Ring::new(task, stream.blocks(), progress.blocks, stream.block_rows())?;
    (0..ring.blocks).try_for_each(|block| ring.saved.write((3 * block * task.cells()) as u64, &mean))?;
    stream.keep_resident()?;
    let mut first_objective = None;
    progress.run(|progress| {
        progress.save_point(Stage::Main, |archive| {
            archive.column(&ring.saved)?;
            archive.items(&mut ring.etas)?;
            archive.value(&mut first_objective)?;
            archive.value(&mut ring.random)
        })?;
        let knows_mu = ring.etas[0] > 0.0 || !task.columns.are_filled();
        // All of these are of the models that the pass begins with.
        let [ties, coupling, residual, size] = ring.survey(&mut mean, progress.blocks)?;
        let (conjugates, mut own_loss) = (task.certifier().total_conjugate()?, 0.0);
        let meter = task.certifier().meter(&mean);
        stream.sweep(
            &order,
            Duals::Update(&task.columns.duals),
            |segment| meter.add(segment),
            |number, block| {
                task.columns.note_labels(block)?;
                ring.visit(number, block).map(|loss| own_loss += loss)
            },
        )?;
        task.columns.mark_filled();
        ring.saved.end_pass();
        let own_loss = task.peers().total(own_loss);
        // The rows' Fenchel-Young gaps, and what the slope that is left could gain over the models' own length.
        let (relaxed, excess) =
            (own_loss + ties, own_loss + conjugates - coupling + (residual * size).sqrt());
        let floor = progress.limits.tol * *first_objective.get_or_insert(relaxed);
        let residual = if excess == 0.0 { 0.0 } else { excess / relaxed.max(floor) };
        let residual = Some(if knows_mu { residual } else { 1.0 });
        progress.extras = Extras { relaxed_objective: Some(relaxed), residual, ..Extras::default() };
        progress.replace_model(&mean, meter.finish()?)?;
        progress.end_pass(task.settings.solver)
    })
}

impl<'a> Ring<'a> {
    fn new(task: &'a Task<'a>, blocks: usize, all_blocks: usize, block_rows: usize) -> Result<Self> {
        let vector = || task.zero_model();
        let vectors = [vector()?, vector()?, vector()?, vector()?, vector()?, vector()?];
        // An iteration touches every feature, so wide data gets batches that hold as many entries.
        let wide =
            task.features() as u64 * task.store.rows() / (task.store.header.nonzeros + task.store.rows());
        Ok(Self {
            task,
            turns: Buffer::with_capacity(task.budget(), block_rows, "a block of rows")?,
            saved: Column::zeroed(((3 * blocks + 2) * task.cells()) as u64, &task.store.workspace)?,
            blocks,
            tie: if all_blocks > 1 { 2.0 * task.objective.regularizer.lambda() } else { 0.0 },
            vectors,
            batch: task.settings.batch.unwrap_or(BATCH.max(wide as usize)),
            etas: vec![0.0; blocks],
            random: task.random(0),
        })
    }

    fn load(&mut self, slot: usize, vector: usize) -> Result<()> {
        self.saved.read((slot * self.task.cells()) as u64, &mut self.vectors[vector])
    }

    fn store(&self, slot: usize, vector: usize) -> Result<()> {
        self.saved.write((slot * self.task.cells()) as u64, &self.vectors[vector])
    }

    /// Loads a block's `w`, `mu` and `y`, and the mean of its neighbours.
    fn load_block(&mut self, number: usize) -> Result<()> {
        let (last, is_alone) = (self.blocks - 1, self.task.peers().ranks() == 1);
        let below =
            number.checked_sub(1).or(is_alone.then_some(last)).map_or(3 * self.blocks, |block| 3 * block);
        let above = (number < last || is_alone)
            .then_some((number + 1) % self.blocks)
            .map_or(3 * self.blocks + 1, |block| 3 * block);
        [3 * number, 3 * number + 1, 3 * number + 2, below, above]
            .into_iter()
            .enumerate()
            .try_for_each(|(vector, slot)| self.load(slot, vector))?;
        let [.., centre, other, _] = &mut self.vectors;
        centre.iter_mut().zip(other.iter()).for_each(|(centre, other)| *centre = (*centre + other) / 2.0);
        Ok(())
    }

    /// Fetches the other ranks' neighbouring models, and sets `mean`. Returns, over all blocks: the
    /// ties' value, `mu . w`, and the squared lengths of the objective's slope and of the models.
    fn survey(&mut self, mean: &mut [f64], all_blocks: usize) -> Result<[f64; 4]> {
        for (own, slot, places) in
            [(self.blocks - 1, 3 * self.blocks, 1), (0, 3 * self.blocks + 1, self.task.peers().ranks() - 1)]
        {
            self.load(3 * own, 0)?;
            self.task.peers().rotate(&mut self.vectors[0][..], places);
            self.store(slot, 0)?;
        }
        let [mut ties, mut coupling, mut residual, mut size] = [0.0; 4];
        mean.fill(0.0);
        for number in 0..self.blocks {
            self.load_block(number)?;
            let [w, mu, _, centre, ..] = self.vectors.each_ref().map(|vector| &vector[..]);
            for cell in 0..w.len() {
                let pull = self.tie * (w[cell] - centre[cell]);
                (ties, residual) = (ties + pull * w[cell] / 2.0, residual + (mu[cell] + pull).powi(2));
                mean[cell] += w[cell] / all_blocks as f64;
            }
            (coupling, size) = (coupling + dot(mu, w), size + squared_norm(w));
        }
        self.task.peers().sum(mean);
        Ok(self.task.peers().totals([ties, coupling, residual, size]))
    }

    /// The paper's eta: the least five times a power of ten above what sampled batches need.
    fn choose_eta(&mut self, block: &[Segment]) -> f64 {
        let [.., one, other] = &mut self.vectors;
        let needs = self
            .turns
            .chunks(self.batch)
            .take(SAMPLED_BATCHES)
            .map(|rows| largest_eigenvalue(self.task, block, rows, [one, other]));
        5.0 * 10f64.powf((needs.fold(self.task.row_square(), f64::max) / 5.0).log10().ceil())
    }

    /// Steps each mini-batch of a block once. Returns the block's loss under its model before that.
    fn visit(&mut self, number: usize, block: &mut [Segment]) -> Result<f64> {
        Segment::list_rows(block, &mut self.turns)?;
        self.turns.shuffle(&mut self.random);
        let is_first_visit = self.etas[number] == 0.0;
        if is_first_visit {
            self.etas[number] = self.choose_eta(block);
        }
        self.load_block(number)?;
        if is_first_visit {
            // A continued run has dual variables already.
            let [_, mu, y, ..] = &mut self.vectors;
            block.iter().for_each(|segment| add_to_mu(segment.rows, segment.duals, mu));
            mu[self.task.features()] *= f64::from(self.task.objective.intercept);
            y.iter_mut().zip(mu.iter()).for_each(|(y, mu)| *y = -mu);
        }
        let (objective, features, eta) = (self.task.objective, self.task.features(), self.etas[number]);
        let (rho, ones) = (
            self.task.settings.rho.unwrap_or(STIFFNESS / (eta * objective.mean_weight)),
            f64::from(objective.intercept),
        );
        let (kept, softening) =
            (1.0 - 1.0 / self.turns.len().div_ceil(self.batch) as f64, self.tie / (self.tie * rho + 1.0));
        let [w, mu, y, centre, before, aim] = self.vectors.each_mut().map(|vector| &mut vector[..=features]);
        let loss = block.iter().map(|segment| objective.loss_of(w, segment.rows)).sum();
        for batch in self.turns.chunks(self.batch) {
            vectorized!(|| {
                for cell in 0..=features {
                    before[cell] = mu[cell] + y[cell];
                    y[cell] = softening * (w[cell] - rho * mu[cell] - centre[cell]);
                    aim[cell] = w[cell] - rho * (mu[cell] + y[cell]);
                }
                for &[place, row] in batch {
                    let (Segment { rows, duals, .. }, index) = (&mut block[place as usize], row as usize);
                    with_values!(&rows.values, |values| {
                        let row = rows.row(values, index);
                        let new = objective
                            .loss_of_row(rows, index)
                            .dual_step(duals[index], row.dot(aim) + aim[features], rho * eta)
                            .0;
                        let change = new - std::mem::replace(&mut duals[index], new);
                        row.add_to(change, mu);
                        mu[features] += ones * change;
                    });
                }
                for cell in 0..=features {
                    w[cell] -= rho * (mu[cell] + y[cell] - kept * before[cell]);
                }
            },);
        }
        (0..3).try_for_each(|vector| self.store(3 * number + vector, vector))?;
        Ok(loss)
    }
}

#[cfg(test)]
mod tests {
    use crate::{Conversion, Dataset, Loss, Penalty, Problem, Resources, Settings, Solver, Status};

    #[test]
    fn it_reaches_the_optimum_of_the_relaxed_problem() {
        const BLOCKS: usize = 4;
        let x: Vec<f64> = (0..48).map(|row| f64::from(row % 7) - 2.5).collect();
        let y: Vec<f64> = (0..48).map(|row| x[row as usize] + 3.0 * f64::from(row).sin()).collect();
        let matrix = sprs::CsMat::new((48, 1), (0..=48).collect(), vec![0; 48], x.clone());
        let data =
            Dataset::from_matrix(matrix.view(), &y, &Conversion::default(), &Resources::default()).unwrap();
        let mut rows = Vec::new();
        let keep = |row: crate::source::ParsedRow| {
            rows.push(([row.values[0], 1.0], row.labels[0]));
            Ok(())
        };
        data.store.for_each_row(keep).unwrap();

        // Coordinate descent on each block's weight and intercept, with lambda 3.
        let (mut models, block) = ([[0.0; 2]; BLOCKS], |number: usize| &rows[12 * number..][..12]);
        let residual = |model: [f64; 2], (x, y): &([f64; 2], f64)| model[0] * x[0] + model[1] - y;
        for (number, part) in (0..8000).map(|turn| (turn / 2 % BLOCKS, turn % 2)) {
            let pull = 3.0
                * (2.0 * models[number][part]
                    - models[(number + 1) % BLOCKS][part]
                    - models[(number + 3) % BLOCKS][part]);
            let slope: f64 =
                block(number).iter().map(|row| residual(models[number], row) * row.0[part]).sum();
            models[number][part] -=
                (slope + pull) / (6.0 + block(number).iter().map(|row| row.0[part].powi(2)).sum::<f64>());
        }
        let share = |number: usize| {
            let ties =
                (0..2).map(|part| 1.5 * (models[number][part] - models[(number + 1) % BLOCKS][part]).powi(2));
            ties.chain(block(number).iter().map(|row| residual(models[number], row).powi(2) / 2.0))
                .sum::<f64>()
        };

        let settings = Settings {
            solver: Solver::SdcaAdmm,
            blocks: BLOCKS,
            batch: Some(4),
            tol: 1e-8,
            ..Settings::default()
        };
        let fit = crate::fit(
            &data,
            &Problem { lambda: 3.0, ..Problem::new(Loss::Squared, Penalty::L2) },
            &settings,
        )
        .unwrap();
        assert_eq!(
            (fit.report.status, fit.report.blocks, fit.report.dual),
            (Status::Converged, BLOCKS, None)
        );
        assert!(
            (fit.report.relaxed_objective.unwrap() / (0..BLOCKS).map(share).sum::<f64>() - 1.0).abs() < 1e-8
        );
        let mean_at_one = models.iter().flatten().sum::<f64>() / BLOCKS as f64;
        assert!((fit.model.score([(0, 1.0)])[0] - mean_at_one).abs() < 1e-6);
    }
}
