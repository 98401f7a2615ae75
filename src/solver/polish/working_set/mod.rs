//! A working set, for l1 problems in which few features get a weight.
//!
//! A round copies the features that have a weight, and those closest to getting one, to a small
//! store, which stays in memory as far as it fits. It solves that, with the other weights held at
//! zero, and then one pass sums `mu` over all features: that gives the bound for the whole problem,
//! and shows which features the next round must add.

mod gather;

use gather::gather;
use serde::{Deserialize, Serialize};

use super::Planner;
use super::cost::pass_cost;
use crate::error::Result;
use crate::matrix::{Row, vectorized, with_values};
use crate::memory::Buffer;
use crate::solver::checkpoint::Stage;
use crate::solver::da_bcd::{DaBcd, Handover, Steps};
use crate::solver::least_memory;
use crate::solver::progress::{Phase, Progress};
use crate::solver::task::Task;
use crate::store::{BlockStream, Column, Duals, Store, sort_key};

/// With fewer features, Newton's method on all of them is cheap.
const LEAST_FEATURES: usize = 256;

/// A round and its check cost about this many passes, so DA-BCD must be further than that from done.
const ROUND_PASSES: f64 = 6.0;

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
fn largest_size(nonzero_weights: usize) -> usize {
    nonzero_weights * 7 / 4 + 64
}

pub(super) fn suits(task: &Task, passes: u64, passes_to_go: f64, nonzero_weights: usize) -> bool {
    let wide = task.features() >= LEAST_FEATURES.max(2 * largest_size(nonzero_weights));
    wide && task.objective.penalty.l1 > 0.0
        && !task.is_working_set
        && passes >= 2
        && passes_to_go > ROUND_PASSES
}

/// How the rounds are going.
#[derive(Serialize, Deserialize)]
struct Rounds {
    /// Whether `mu` comes from a check, and not from DA-BCD.
    checked: bool,
    idle: u32,
    /// The gap after the last round that gained.
    mark: f64,
}

/// Runs until `progress` says to stop, or until the rounds stop paying. Returns the last steps.
pub(super) fn polish(
    task: &Task,
    progress: &mut Progress,
    planner: &mut Planner,
    handover: Handover,
) -> Result<Steps> {
    let Handover { mut model, mu, mut steps } = handover;
    let mut rounds = Rounds { checked: false, idle: 0, mark: progress.gap() };
    // A waiting checkpoint is taken up whatever the limits are now, or nothing would ever take it.
    while progress.resuming().is_some()
        || (progress.status().is_none() && progress.passes_left() >= 2 && rounds.idle < PATIENCE)
    {
        progress.save_point(task, Stage::WorkingSet, |archive| {
            planner.persist(archive)?;
            archive.items(&mut model)?;
            archive.column(&mu)?;
            archive.value(&mut steps)?;
            archive.value(&mut rounds)
        })?;
        let chosen = choose(task, &model, &mu, rounds.checked)?;
        let mut start = Buffer::zeroed(task.budget(), chosen.len() + 1, PURPOSE)?;
        start.iter_mut().zip(places(task, &chosen)).for_each(|(weight, place)| *weight = model[place]);
        drop(model);
        if task.budget().available()
            < least_memory(task.store, DaBcd::cost(chosen.len())) + gather::least_memory(task, chosen.len())
        {
            break;
        }
        let store = gather(task, &chosen)?;
        progress.end_pass(Phase::WorkingSet)?;
        if progress.status().is_some() {
            break;
        }

        let share = pass_cost(&store) / pass_cost(task.store);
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
        progress.offer_bound(check(task, &mu)?);
        progress.end_pass(Phase::WorkingSet)?;

        let (idle, mark) = if progress.gap() < 0.9 * rounds.mark {
            (0, progress.gap())
        } else {
            (rounds.idle + 1, rounds.mark)
        };
        rounds = Rounds { checked: true, idle, mark };
        if share > LARGEST_SHARE {
            break;
        }
    }
    Ok(steps)
}

/// Where the working set's weights, and then its intercept, stand in a whole model.
fn places(task: &Task, chosen: &[u32]) -> impl Iterator<Item = usize> {
    chosen.iter().map(|&id| id as usize).chain([task.features()])
}

/// The working set, ascending. After a check, few features past the threshold call for few spares.
fn choose(task: &Task, model: &[f64], mu: &Column, checked: bool) -> Result<Buffer<u32>> {
    let (weights, l1) = (&model[..task.features()], task.objective.penalty.l1);
    let mut ranked = Buffer::<u64>::zeroed(task.budget(), weights.len(), PURPOSE)?;
    let (mut nonzero, mut violators) = (0, 0);
    mu.for_each_window(|start, mu| {
        for (feature, mu) in (start as usize..weights.len()).zip(mu) {
            // A longer column's `mu` moves further, but the column also costs more to hold.
            let slack = (l1 - mu.abs()) / task.norms[feature].get().sqrt();
            let distance = if weights[feature] == 0.0 { slack } else { f64::NEG_INFINITY };
            nonzero += usize::from(weights[feature] != 0.0);
            violators += usize::from(weights[feature] == 0.0 && slack < 0.0);
            ranked[feature] = sort_key(distance) >> 32 << 32 | feature as u64;
        }
        Ok(())
    })?;
    let enough = if checked { nonzero + nonzero / 8 + 2 * violators + 64 } else { usize::MAX };
    let size = enough.min(largest_size(nonzero)).min(weights.len());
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
        progress.for_working_set(store, tol, (ROUND_BUDGET / share).max(100.0) as u64, &mut ignore)?;
    *steps = super::solve(&part, &mut inner, start, *steps)?.1;
    progress.working_set_passes += inner.passes;
    Ok((inner.best, inner.primal))
}

/// One pass that sums `mu` over all features. Returns the bound.
fn check(task: &Task, mu: &Column) -> Result<f64> {
    let (lane_cost, least_stream) =
        (Buffer::<f64>::cost(task.features() + 1), BlockStream::least_cost(task.store));
    let width = task.store.workspace.lanes(task.budget().available(), lane_cost + 2 * least_stream);
    let mut stream = task.scanning_stream(width * lane_cost)?;
    let mut sums = (0..width.min(stream.lanes())).map(|_| task.zero_model()).collect::<Result<Vec<_>>>()?;
    stream.scan(&mut sums, Duals::Read(&task.columns.duals), |sum, segment| {
        with_values!(&segment.rows.values, |values| vectorized(
            #[inline(always)]
            || {
                for (index, &dual) in segment.duals.iter().enumerate().filter(|(_, dual)| **dual != 0.0) {
                    segment.rows.row(values, index).add_to(dual, sum);
                }
            }
        ));
        Ok(())
    })?;
    let (total, others) = sums.split_at_mut(1);
    others.iter().for_each(|other| Row::Dense(&other[..]).add_to(1.0, &mut total[0]));
    mu.timed(|| mu.write(0, &total[0]))?;
    task.bound(&total[0])
}
