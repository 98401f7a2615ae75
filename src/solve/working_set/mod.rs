//! A working set, for l1 problems in which few features get a weight.
//!
//! A round copies the features that have a weight, and those closest to getting one, to a small
//! store, which stays in memory as far as it fits. It solves that, with the other weights held at
//! zero, and then one pass sums `mu` over all features: that gives the bound for the whole problem,
//! and shows which features the next round must add.

mod gather;

pub(crate) use gather::gather;
use serde::{Deserialize, Serialize};

use super::cost::pass_cost;
use super::da_bcd::{DaBcd, Steps};
use super::least_memory;
use super::plan::{Planner, Trail};
use super::sums::sum_mu;
use crate::error::Result;
use crate::matrix::is_used;
use crate::memory::Buffer;
use crate::run::{Phase, Progress, Stage, Task};
use crate::store::{Column, Store, sort_key};

/// With fewer features, Newton's method on all of them is cheap.
const LEAST_FEATURES: usize = 256;

/// A round and its check cost about this many passes, so DA-BCD must be further than that from done.
pub(super) const ROUND_PASSES: f64 = 6.0;

/// A working set that costs more than this share of a full pass is not worth its upkeep.
const LARGEST_SHARE: f64 = 0.7;

/// The most work, in full passes, between two checks.
const ROUND_BUDGET: f64 = 40.0;

/// Rounds in which the gap may fail to narrow by a tenth.
const PATIENCE: u32 = 4;

const PURPOSE: &str = "the working set";

/// A round solves until its gap is this share of the last one. A wrong set is then found out
/// early, and a right one is not checked too often.
const ROUND_GAIN: f64 = 0.03;

/// The most features that a set may hold.
fn largest_size(used_features: usize) -> usize {
    used_features * 7 / 4 + 64
}

pub(super) fn suits(task: &Task, used_features: usize) -> bool {
    let wide = task.features() >= LEAST_FEATURES.max(2 * largest_size(used_features));
    wide && task.objective.penalty.l1 > 0.0 && !task.is_working_set
}

/// Where `mu` comes from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Source {
    Descent,
    /// The last round's check.
    Check,
    /// A forecast from the optima for other lambdas.
    Neighbour,
}

/// How the rounds are going.
#[derive(Serialize, Deserialize)]
struct Rounds {
    source: Source,
    idle: u32,
    /// The gap after the last round that gained.
    mark: f64,
}

/// Runs until `progress` says to stop, or until the rounds stop paying. Returns the last steps.
pub(super) fn polish(
    task: &Task,
    progress: &mut Progress,
    planner: &mut Planner,
    mut model: Buffer<f64>,
    (mu, source): (&Column, Source),
    mut steps: Steps,
) -> Result<Steps> {
    let outputs = task.outputs();
    let mut rounds = Rounds { source, idle: 0, mark: progress.gap() };
    // A waiting checkpoint is taken up whatever the limits are now, or nothing would ever take it.
    while progress.resuming().is_some()
        || (progress.status().is_none() && progress.passes_left() >= 2 && rounds.idle < PATIENCE)
    {
        progress.save_point(task, Stage::WorkingSet, |archive| {
            planner.persist(archive)?;
            archive.items(&mut model)?;
            archive.column(mu)?;
            archive.value(&mut steps)?;
            archive.value(&mut rounds)
        })?;
        let chosen = choose(task, &model, mu, rounds.source)?;
        let mut start = Buffer::zeroed(task.budget(), (chosen.len() + 1) * outputs, PURPOSE)?;
        start.iter_mut().zip(places(task, &chosen)).for_each(|(weight, place)| *weight = model[place]);
        drop(model);
        let least = least_memory(task.store, task.objective, DaBcd::cost(task.objective, chosen.len()))
            + gather::least_memory(task, chosen.len());
        if task.peers().any(task.budget().available() < least) {
            break;
        }
        let store = gather(task, &chosen)?;
        progress.end_pass(Phase::WorkingSet)?;
        if progress.status().is_some() {
            break;
        }

        let share = pass_cost(&store, outputs) / pass_cost(task.store, outputs);
        let (solution, primal) = solve_part(task, &store, share, start, &mut steps, progress)?;
        drop(store);
        model = task.zero_model()?;
        let mut all_places = places(task, &chosen);
        solution.for_each_window(|_, weights| {
            weights.iter().zip(all_places.by_ref()).for_each(|(&weight, place)| model[place] = weight);
            Ok(())
        })?;
        drop((solution, all_places));
        drop(chosen);
        progress.offer_model(&model, primal)?;
        let sums = sum_mu(task)?;
        mu.write(0, &sums)?;
        progress.offer_bound(task.bound(&sums)?);
        drop(sums);
        progress.end_pass(Phase::WorkingSet)?;

        let (idle, mark) = if progress.gap() < 0.9 * rounds.mark {
            (0, progress.gap())
        } else {
            (rounds.idle + 1, rounds.mark)
        };
        rounds = Rounds { source: Source::Check, idle, mark };
        if share > LARGEST_SHARE {
            break;
        }
    }
    Ok(steps)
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
fn choose(task: &Task, model: &[f64], mu: &Column, source: Source) -> Result<Buffer<u32>> {
    let (features, l1) = (task.features(), task.objective.penalty.l1);
    let mut ranked = Buffer::<u64>::zeroed(task.budget(), features, PURPOSE)?;
    let (mut nonzero, mut violators) = (0, 0);
    mu.for_each_entry(|feature, mu| {
        let Some(norm) = task.norms.get(feature) else { return };
        let is_used = is_used(&model[feature * mu.len()..][..mu.len()]);
        // A longer column's `mu` moves further, but the column also costs more to hold.
        let slack = mu.iter().fold(l1, |slack, mu| slack.min(l1 - mu.abs())) / norm.get().sqrt();
        nonzero += usize::from(is_used);
        violators += usize::from(!is_used && slack < 0.0);
        ranked[feature] =
            sort_key(if is_used { f64::NEG_INFINITY } else { slack }) >> 32 << 32 | feature as u64;
    })?;
    let size = features.min(match source {
        Source::Descent => largest_size(nonzero),
        Source::Check => largest_size(nonzero).min(nonzero + nonzero / 8 + 2 * violators + 64),
        Source::Neighbour => (nonzero + nonzero / 8 + 5 * violators / 2 + 192).min(4 * largest_size(nonzero)),
    });
    ranked.select_nth_unstable(size - 1);
    let mut chosen = Buffer::with_capacity(task.budget(), size, PURPOSE)?;
    ranked[..size].iter().try_for_each(|&rank| chosen.push(rank as u32))?;
    chosen.sort_unstable();
    Ok(chosen)
}

/// Solves on the working set's `store`. Returns the best model, and its objective.
fn solve_part(
    task: &Task,
    store: &Store,
    share: f64,
    start: Buffer<f64>,
    steps: &mut Steps,
    progress: &mut Progress,
) -> Result<(Column, f64)> {
    // Stopping just short of the final tolerance would cost a whole round more.
    let (near, last) = (ROUND_GAIN * progress.gap(), 0.8 * progress.limits.tol);
    let tol = if near < 5.0 * last { last } else { near };
    let part = task.on_working_set(store)?;
    let mut ignore = |_: &_, _: &_| Ok(());
    let mut inner =
        progress.for_working_set(&part, tol, (ROUND_BUDGET / share).max(100.0) as u64, &mut ignore)?;
    *steps = super::plan::solve(&part, &mut inner, start, Trail::new(*steps, None))?.1.steps;
    progress.working_set_passes += inner.passes;
    Ok((inner.best, inner.primal))
}
