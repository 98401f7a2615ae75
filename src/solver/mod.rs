//! Solvers, and the driver that they share.

mod admm;
mod checkpoint;
mod da_bcd;
mod online_md;
mod polish;
mod progress;
mod settings;
mod subproblem;
mod task;

use std::time::Instant;

use checkpoint::Checkpoint;
pub(crate) use checkpoint::prepare_checkpoint;
use da_bcd::{DaBcd, Steps};
pub use progress::Status;
use progress::{Limits, Progress};
pub(crate) use progress::{OnPass, PassRecord, Phase, relative_gap};
pub use settings::{Polish, Settings, Solver};
use task::{RowColumns, Task};

use crate::error::{Error, ErrorKind, Result};
use crate::memory::MIB;
use crate::objective::Objective;
use crate::store::{BlockStream, Column, Store};

/// How a run ended.
pub(crate) struct Outcome {
    pub status: Status,
    /// The best model: a weight for each of the store's features, and then the intercept.
    pub model: Column,
    pub primal: f64,
    pub dual: Option<f64>,
    pub passes: u64,
    pub working_set_passes: u64,
    pub blocks: usize,
}

/// What solving takes for each feature: DA-BCD's vectors, a norm, and a share for the columns.
pub(crate) const FEATURE_BYTES: usize = 32;

/// The least memory in which a solver whose vectors take `vector_bytes` can work on the store.
fn least_memory(store: &Store, vector_bytes: usize) -> usize {
    let least = vector_bytes + vector_bytes / 12 + BlockStream::least_cost(store);
    // The norms are a twelfth of the leanest solver's vectors; the columns take a small share of whatever is free.
    least + least / 7 + MIB / 4
}

fn block_minimization(task: &Task, progress: &mut Progress) -> Result<Status> {
    Ok(polish::solve(task, progress, task.zero_model()?, Steps::initial(task))?.0)
}

/// Minimises `objective` on `store`. `started` is when the time limit began to count.
pub(crate) fn solve(
    store: &Store,
    objective: Objective,
    settings: &Settings,
    started: Instant,
    on_pass: OnPass,
) -> Result<Outcome> {
    let features = store.features();
    let (vector_bytes, run): (_, fn(&Task, &mut Progress) -> Result<Status>) = match settings.solver {
        Solver::DaBcd | Solver::DaBcdPublished | Solver::DBcd => (DaBcd::cost(features), block_minimization),
        Solver::Admm | Solver::BcAdmm => (admm::cost(features), admm::solve),
        Solver::OnlineMd => (online_md::cost(features), online_md::solve),
    };
    store
        .workspace
        .budget
        .require(least_memory(store, vector_bytes), &format!("the weights of {features} features"))?;
    let columns = RowColumns::new(store)?;
    let task = Task::new(store, objective, settings, &columns)?;
    let mut progress = Progress::new(store, Limits::new(settings, started), on_pass)?;
    progress.checkpoint = settings
        .checkpoint
        .as_ref()
        .map(|folder| Checkpoint::new(folder, store, &objective, settings))
        .transpose()?;
    let status = match run(&task, &mut progress) {
        Err(error) if error.kind() == ErrorKind::Interrupted && progress.primal.is_finite() => {
            Status::Interrupted
        }
        status => status?,
    };
    if !progress.primal.is_finite() {
        return Err(Error::input(format!(
            "the objective on {} is too large for a number; scale the labels down",
            store.name()
        )));
    }
    let Progress { primal, passes, working_set_passes, blocks, .. } = progress;
    Ok(Outcome {
        status,
        dual: progress.bound(),
        model: progress.best,
        primal,
        passes,
        working_set_passes,
        blocks,
    })
}
