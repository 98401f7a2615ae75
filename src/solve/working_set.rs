//! A working set, for l1 problems in which few features get a weight.
//!
//! A round copies the features that have a weight, and those closest to getting one, to a small
//! store, or for genotypes to columns in memory. It solves that with the other weights held at
//! zero, and then one pass sums `mu` over all features: that gives the bound for the whole problem,
//! and shows which features the next round must add.

use serde::{Deserialize, Serialize};

use super::columns::{self, ColumnDescent};
use super::descent::{BlockDescent, Steps};
use super::entry_sample::EntrySample;
use super::least_memory;
use super::phase::{Phase, Solve, Trail, Turn};
use super::work::pass_work;
use crate::certify::{Labelled, SavedSums, SparseModel};
use crate::error::Result;
use crate::matrix::{self, is_used};
use crate::memory::{Buffer, MIB};
use crate::run::{Limits, PhaseName, Progress, Stage, Task};
use crate::store::{Archive, Column, ColumnSet, Lens, Sizes, gather, gathering_bytes, sort_key};

/// With fewer features, Newton's method on all of them is cheap.
const LEAST_FEATURES: usize = 256;

/// A round and its check cost about this many passes, so DA-BCD must be further than that from done.
pub(super) const ROUND_PASSES: f64 = 6.0;

/// A working set that costs more than this share of a full pass is not worth its upkeep. On click logs, one takes
/// three times as long as going without.
pub(super) const LARGEST_SHARE: f64 = 0.7;

/// A round reads all the data twice, so a set with less than this share of it saves little, and takes more rounds to grow.
/// It is filled up with as many features as want a weight.
const CHEAP_SHARE: f64 = 0.2;

/// The most work, in full passes, between two checks.
const ROUND_BUDGET: f64 = 40.0;

/// Rounds in which the gap may fail to narrow by a tenth.
const PATIENCE: u64 = 4;

const PURPOSE: &str = "the working set";

/// A round solves until its gap is this share of the last one. A wrong set is then found out
/// early, and a right one is not checked too often.
const ROUND_GAIN: f64 = 0.03;

/// The most features that a set may hold.
fn largest_size(used_features: usize) -> usize {
    used_features * 7 / 4 + 64
}

/// From the weights of the last lambda, and the other features whose `mu` there passes the next one's threshold.
pub(crate) fn size_for_next_lambda(used_features: usize, violators: usize) -> usize {
    (used_features + used_features / 8 + 5 * violators / 2 + 192).min(4 * largest_size(used_features))
}

/// Whether a set for so many weights is far smaller than all the `features`.
pub(super) fn is_small(features: usize, used_features: usize) -> bool {
    features >= LEAST_FEATURES.max(2 * largest_size(used_features))
}

/// Where `mu` comes from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Source {
    Descent,
    /// The last round's check.
    Check,
    /// The optimum for another lambda.
    Neighbour,
}

/// The features that the best model uses.
pub(super) fn count_used(progress: &Progress) -> Result<usize> {
    let mut used = 0;
    progress.best.for_each_window(|_, weights| {
        used += matrix::count_used(weights, progress.task.outputs());
        Ok(())
    })?;
    Ok(used)
}

pub(super) struct WorkingSet<'a> {
    task: &'a Task<'a>,
    solve: Solve,
    /// None while a set is being solved, which needs the memory.
    model: Option<Buffer<f64>>,
    mu: SavedSums,
    rounds: Rounds,
}

/// How the rounds are going.
#[derive(Serialize, Deserialize)]
struct Rounds {
    source: Source,
    steps: Steps,
    turn: Turn,
    may_go_on: bool,
}

impl<'a> WorkingSet<'a> {
    pub fn new(
        progress: &Progress<'a>,
        model: Buffer<f64>,
        (mu, source): (Option<SavedSums>, Source),
        steps: Steps,
        solve: Solve,
    ) -> Result<Self> {
        // On disk, so that what is left of the budget does not depend on where it came from.
        let mu = mu.map_or_else(|| progress.best.copy_to_disk(), |mu| mu.column().copy_to_disk())?;
        let rounds = Rounds { source, steps, turn: Turn::begin(progress), may_go_on: true };
        Ok(Self { task: progress.task, solve, model: Some(model), mu: SavedSums::guess(mu), rounds })
    }

    /// Returns false if no other round should follow.
    fn round(&mut self, model: Buffer<f64>, progress: &mut Progress) -> Result<bool> {
        let (task, outputs) = (self.task, self.task.outputs());
        let entries = EntrySample::take(task)?;
        let chosen = choose(task, &model, self.mu.column(), self.rounds.source, &entries)?;
        let mut start = Buffer::zeroed(task.budget(), (chosen.len() + 1) * outputs, PURPOSE)?;
        start.iter_mut().zip(places(task, &chosen)).for_each(|(weight, place)| *weight = model[place]);
        drop(model);
        let least = least_memory(
            task.store,
            task.objective,
            BlockDescent::bytes_needed(task.objective, chosen.len()),
        ) + gathering_bytes(task.store, chosen.len());
        let share = entries.share_of(task, &chosen);
        if task.peers().any(task.budget().available() < least)
            || progress.passes_left() < 2
            || share > LARGEST_SHARE
        {
            return Ok(false);
        }
        self.mu.outdate();
        let solution = match self.solve_by_columns(&chosen, &start, progress)? {
            Some(solved) => solved,
            None => {
                let (store, objective) =
                    (gather(task.store, &task.norms, &chosen)?, task.objective.on_some(&chosen, task.store)?);
                progress.end_pass(PhaseName::WorkingSet)?;
                if progress.status().is_some() {
                    return Ok(false);
                }
                let share = pass_work(&store, outputs) / pass_work(task.store, outputs);
                self.solve_by_rows(
                    &Task::of_part(&store, &objective, task.settings, task.columns)?,
                    share,
                    start,
                    progress,
                )?
            }
        };
        if progress.status().is_some() {
            return Ok(false);
        }
        let (mut model, mut all_places) = (task.zero_model()?, places(task, &chosen));
        solution.for_each_window(|_, weights| {
            weights.iter().zip(all_places.by_ref()).for_each(|(&weight, place)| model[place] = weight);
            Ok(())
        })?;
        drop((solution, all_places));
        drop(chosen);
        let (sums, primal) = task.certifier().sum_and_measure(&model)?;
        progress.count_scoring_pass();
        progress.offer_model(&model, primal)?;
        self.model = Some(model);
        progress.offer_bound(task.certifier().dual_bound(&sums)?);
        self.mu.replace_by(&sums)?;
        progress.end_pass(PhaseName::WorkingSet)?;
        Ok(true)
    }

    /// The gap that a round goes to, if it gains this share. Stopping just short of the last would cost a whole round more.
    fn tolerance(progress: &Progress, gain: f64) -> f64 {
        let (near, last) = (gain * progress.gap(), 0.8 * progress.limits.tol);
        if near < 5.0 * last { last } else { near }
    }

    /// Like [`solve_by_rows`](Self::solve_by_rows), for genotypes, which are far smaller as columns of calls than as a
    /// copy of their rows. None for other data, and where the columns do not fit in memory.
    fn solve_by_columns(
        &self,
        chosen: &[u32],
        start: &[f64],
        progress: &mut Progress,
    ) -> Result<Option<Column>> {
        let (task, threads) = (self.task, self.task.store.workspace.threads);
        if task.store.calls.is_none()
            || !columns::takes(task.store, task.objective)
            || progress.passes_left() < 3
        {
            return Ok(None);
        }
        let unscaled = task.store.through(Lens::default())?;
        let (sizes, mut features) =
            (Sizes::new(&unscaled)?, Buffer::with_capacity(task.budget(), chosen.len(), PURPOSE)?);
        features.extend_from_slice(chosen)?;
        let labels = task.store.rows() as usize * task.columns.labels.width();
        let of_columns: usize = chosen.iter().map(|&id| sizes.bytes_needed(id as usize, 1)).sum();
        if of_columns
            + sizes
                .loading_bytes()
                .max(ColumnDescent::bytes_needed(task.store.rows(), task.objective) + 8 * labels + MIB)
            > task.budget().available()
        {
            return Ok(None);
        }
        let (set, _) = ColumnSet::load(&sizes, features)?;
        progress.end_pass(PhaseName::WorkingSet)?;
        let mut labels = Buffer::zeroed(task.budget(), labels, PURPOSE)?;
        task.columns.labels.read(0, &mut labels)?;
        let mut descent = ColumnDescent::new(
            &set,
            Labelled { view: task.store, labels: &labels },
            task.objective,
            threads,
        )?;
        let tol = Self::tolerance(progress, ROUND_GAIN * ROUND_GAIN) / 2.0;
        let Some(found) =
            descent.solve(task.objective, &SparseModel::from_units(task.store, chosen, start), tol)?
        else {
            return Ok(None);
        };
        task.columns.duals.write(0, &descent.slopes[..task.store.rows() as usize])?;
        progress.working_set_passes += 1;
        let solution = Column::zeroed(chosen.len() as u64 + 1, &task.store.workspace)?;
        solution.write(0, &found.model().to_units(task.store, task.objective, chosen))?;
        Ok(Some(solution))
    }

    /// Solves the set's own task, and returns the best model.
    fn solve_by_rows(
        &mut self,
        part: &Task,
        share: f64,
        start: Buffer<f64>,
        progress: &mut Progress,
    ) -> Result<Column> {
        let tol = Self::tolerance(progress, ROUND_GAIN);
        let max_passes = Some((ROUND_BUDGET / share).max(100.0) as u64);
        let mut ignore = |_: &_, _: &_| Ok(());
        let mut inner = Progress::new(
            part,
            Limits { tol, max_passes, can_stall: false, ..progress.limits },
            &mut ignore,
        )?;
        let mut trail = Trail { latest: Some(start), steps: self.rounds.steps, mu: None, expansion: None };
        (self.solve)(&mut inner, &mut trail, Stage::Main)?;
        self.rounds.steps = trail.steps;
        progress.working_set_passes += inner.passes;
        Ok(inner.best)
    }
}

impl Phase for WorkingSet<'_> {
    fn step(&mut self, progress: &mut Progress) -> Result<()> {
        self.rounds.may_go_on = self.model.take().map_or(Ok(false), |model| self.round(model, progress))?;
        self.rounds.turn.note(progress);
        self.rounds.source = Source::Check;
        Ok(())
    }

    fn is_paying(&self) -> bool {
        self.rounds.may_go_on && self.rounds.turn.has_gained_within(PATIENCE)
    }

    fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        if let Some(model) = &mut self.model {
            archive.items(model)?;
        }
        self.mu.persist(archive)?;
        archive.value(&mut self.rounds)
    }

    fn finish(self: Box<Self>, trail: &mut Trail) -> Result<()> {
        (trail.steps, trail.mu) = (self.rounds.steps, Some(self.mu).filter(SavedSums::is_fresh));
        Ok(())
    }
}

/// Where the working set's weights, and then its intercept, stand in a whole model.
fn places(task: &Task, chosen: &[u32]) -> impl Iterator<Item = usize> {
    let outputs = task.outputs();
    chosen
        .iter()
        .map(|&id| id as usize)
        .chain([task.features()])
        .flat_map(move |feature| feature * outputs..(feature + 1) * outputs)
}

/// The working set, ascending. After a check, few features past the threshold call for few spares.
fn choose(
    task: &Task,
    model: &[f64],
    mu: &Column,
    source: Source,
    entries: &EntrySample,
) -> Result<Buffer<u32>> {
    let features = task.features();
    let mut ranked = Buffer::<u64>::zeroed(task.budget(), features, PURPOSE)?;
    let (mut nonzero, mut violators) = (0, 0);
    mu.for_each_entry(|feature, mu| {
        let Some(norm) = task.norms.get(feature) else { return };
        let term = task.objective.term(feature);
        let is_used = is_used(&model[feature * mu.len()..][..mu.len()]) || term.is_free();
        // A longer column's `mu` moves further, but the column also costs more to hold.
        let slack = mu.iter().fold(f64::MAX, |slack, &mu| slack.min(term.l1 - term.pressure_at_zero(mu)))
            / norm.get().sqrt();
        nonzero += usize::from(is_used);
        violators += usize::from(!is_used && slack < 0.0);
        ranked[feature] =
            sort_key(if is_used { f64::NEG_INFINITY } else { slack }) >> 32 << 32 | feature as u64;
    })?;
    let cheap = entries.count_within(task, &ranked, CHEAP_SHARE).min(features / 16);
    let size = features.min(match source {
        Source::Descent => largest_size(nonzero).max(cheap),
        Source::Check => largest_size(nonzero).max(cheap).min(nonzero + nonzero / 8 + 2 * violators + 64),
        Source::Neighbour => size_for_next_lambda(nonzero, violators),
    });
    ranked.select_nth_unstable(size - 1);
    let mut chosen = Buffer::with_capacity(task.budget(), size, PURPOSE)?;
    ranked[..size].iter().try_for_each(|&rank| chosen.push(rank as u32))?;
    chosen.sort_unstable();
    Ok(chosen)
}
