//! The part of a checkpoint that outlives the version that wrote it.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::run::Task;
use crate::store::{Archive, Column};

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub passes: u64,
    pub working_set_passes: u64,
    pub blocks: u64,
    /// False until a pass has set them, and for a solver that has none.
    pub has_duals: bool,
}

/// Saves it or loads it. `model` is in the data's units.
pub(super) fn persist(archive: &mut Archive, task: &Task, counts: &mut Counts, model: &Column) -> Result<()> {
    archive.value(counts)?;
    persist_columns(archive, task, model)?;
    task.columns.samples.iter().try_for_each(|state| state.persist(archive))
}

fn persist_columns(archive: &mut Archive, task: &Task, model: &Column) -> Result<()> {
    [model, &task.columns.duals, &*task.columns.labels]
        .into_iter()
        .try_for_each(|column| archive.column(column))
}

/// Its objective and bound were not the certifier's, so they are passed over, like the solver's own state.
pub(super) fn load_version_one(
    archive: &mut Archive,
    task: &Task,
    counts: &mut Counts,
    model: &Column,
) -> Result<()> {
    let mut found: (u64, u64, u64, f64, Option<f64>, bool) = Default::default();
    archive.value(&mut found)?;
    *counts = Counts { passes: found.0, working_set_passes: found.1, blocks: found.2, has_duals: found.5 };
    archive.skip_value()?;
    persist_columns(archive, task, model)?;
    archive.skip_rest();
    Ok(())
}
