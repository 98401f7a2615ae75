//! Solves the problem on a sample of the rows, for Newton's method to start from.
//!
//! A fit to `m` rows lies within about `sqrt(features / m)` of the optimum, where Newton's steps are already whole.

use super::descent::Steps;
use super::phase::{Solve, Trail};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::{ElasticNet, RowColumns};
use crate::run::{Limits, Progress, Stage, Task};

/// A sample is one row in so many, and is itself started from a sample.
const THINNING: usize = 8;
/// For each variable, the fewest rows that make a good start.
const LEAST_ROWS: f64 = 30.0;
/// Its solve ends within this share of what sampling costs anyway, or after this many passes.
const EFFORT: (f64, u64) = (0.1, 30);

/// Without a penalty, a rare feature may separate the sample, and its weight would run off.
pub(super) fn suits(task: &Task) -> bool {
    let has_rows = task.all_rows >= THINNING as f64 * LEAST_ROWS * (task.features() + 1) as f64;
    has_rows
        && task.objective.samples.is_none()
        && task.peers().all(task.store.chunk_count() >= THINNING)
        && task.objective.regularizer.free_features(task.features()).next().is_none()
}

/// Returns the sample's best model, and the stage that found it.
pub(super) fn solve_sample(progress: &mut Progress, solve: Solve) -> Result<(Buffer<f64>, Stage)> {
    let task = progress.task;
    let store = task.store.sample(task.store.chunk_count() / THINNING)?;
    let (rows, mut objective) = (store.all_rows() as f64, task.objective.clone());
    let ElasticNet { l1, l2 } = objective.regularizer.strength;
    objective.regularizer.strength =
        ElasticNet { l1: l1 * rows / task.all_rows, l2: l2 * rows / task.all_rows };
    let columns = RowColumns::new(&store, &objective)?;
    let part = Task::of_part(&store, &objective, task.settings, &columns)?;
    let (tol, mut ignore) = (EFFORT.0 * (task.features() + 1) as f64 / rows, |_: &_, _: &_| Ok(()));
    let mut inner = Progress::new(
        &part,
        Limits { tol, max_passes: Some(EFFORT.1), can_stall: false, ..progress.limits },
        &mut ignore,
    )?;
    let stage = solve(
        &mut inner,
        &mut Trail { latest: None, steps: Steps::initial(&part), mu: None, expansion: None },
        Stage::Main,
    )?;
    progress.working_set_passes += inner.passes + inner.working_set_passes;
    Ok((task.load_model(&inner.best)?, stage))
}
