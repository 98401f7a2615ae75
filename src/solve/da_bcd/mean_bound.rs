//! A second bound, from a running mean of the dual variables.
//!
//! Under a norm for a penalty, the bound loses in proportion to the largest error in `mu`, and a loss
//! with a kink leaves noise there long after the model has settled. That noise cancels in a mean, which
//! saves about a third of the passes.

use crate::certify::{Certificate, Certifier, Rounding, SavedSums};
use crate::error::Result;
use crate::problem::RowColumns;
use crate::run::{Progress, Task};
use crate::solve::descent::BlockDescent;
use crate::solve::subproblem::Cells;
use crate::store::{Archive, Column};

/// Passes before the mean begins.
const FIRST_PASS: u64 = 12;

/// The mean remembers about one in this many of the passes, the latest.
const FORGETTING: f64 = 4.0;

pub(super) struct MeanBound {
    rows: RowColumns,
    mu: Column,
    passes: u64,
    rounding: Option<Rounding>,
    /// Whether the gap seems closed, and its bound is better than that of the last dual variables.
    is_decisive: bool,
}

impl MeanBound {
    pub fn new(task: &Task) -> Result<Self> {
        Ok(Self {
            rows: task.columns.with_other_duals(task.store, task.objective)?,
            mu: task.zero_column()?,
            passes: 0,
            rounding: None,
            is_decisive: false,
        })
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        [&self.rows.duals, &self.mu].into_iter().try_for_each(|column| archive.column(column))?;
        archive.value(&mut self.rounding)?;
        archive.value(&mut self.passes)
    }

    /// Takes in the dual variables that a pass has left.
    pub fn add(&mut self, descent: &BlockDescent, last_estimate: f64, progress: &mut Progress) -> Result<()> {
        let (task, BlockDescent { centre, replicas, .. }) = (progress.task, descent);
        self.passes += 1;
        if self.passes <= FIRST_PASS {
            return Ok(());
        }
        let share = (1.0 / (self.passes - FIRST_PASS) as f64).max(FORGETTING / self.passes as f64);
        self.rows.duals.blend_in(&task.columns.duals, share)?;
        let rounding = self.rounding.unwrap_or(descent.rounding()).widest(descent.rounding());
        let mut certificate =
            Certificate::begin(Certifier { columns: &self.rows, ..task.certifier() }, rounding)?;
        let (mut scaled_centres, mut cells) = (Vec::new(), Cells::default());
        self.mu.update_windows(|start, means| {
            let features = start as usize..start as usize + means.len() / task.outputs();
            centre.scaled_centres.read_window(start, features.len(), &mut scaled_centres)?;
            replicas.first.get(features.clone(), &mut cells);
            for ((mean, scaled_centre), prox_input) in
                means.iter_mut().zip(&scaled_centres).zip(&cells.prox_inputs)
            {
                *mean = (1.0 - share) * *mean + share * (scaled_centre - prox_input);
            }
            certificate.add_features(means, &task.norms[features.start..features.end.min(task.features())]);
            Ok(())
        })?;
        let dual_bound = certificate.finish()?;
        progress.offer_bound(dual_bound);
        (self.rounding, self.is_decisive) =
            (Some(rounding), dual_bound.estimate > last_estimate && progress.gap() <= progress.limits.tol);
        Ok(())
    }

    /// Makes the mean the task's dual variables, if it is the one to audit. Returns its `mu` then.
    pub fn take_over(self, task: &Task) -> Result<Option<SavedSums>> {
        let copied = self.is_decisive.then(|| task.columns.duals.copy_from(&self.rows.duals)).transpose()?;
        Ok(copied.map(|()| SavedSums::guess(self.mu)))
    }
}
