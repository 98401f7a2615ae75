//! A second bound, from a running mean of the dual variables.
//!
//! Under a norm for a penalty, the bound loses in proportion to the largest error in `mu`, and a loss
//! with a kink leaves noise there long after the model has settled. That noise cancels in a mean.

use super::centre::Centre;
use crate::certify::Certificate;
use crate::error::Result;
use crate::problem::RowColumns;
use crate::run::Task;
use crate::solve::subproblem::{Cells, Subproblem};
use crate::store::{Archive, Column};

/// Passes before the mean begins.
const FIRST_PASS: u64 = 12;

/// The mean remembers about one in this many of the passes, the latest.
const FORGETTING: f64 = 4.0;

pub(super) struct MeanBound {
    rows: RowColumns,
    mu: Column,
    passes: u64,
}

impl MeanBound {
    pub fn new(task: &Task) -> Result<Self> {
        Ok(Self { rows: task.columns.with_other_duals(task.store)?, mu: task.zero_column()?, passes: 0 })
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        [&self.rows.duals, &self.mu].into_iter().try_for_each(|column| archive.column(column))?;
        archive.value(&mut self.passes)
    }

    /// Takes in the dual variables that a pass has left. Returns the mean's bound, once there is one.
    pub fn add(&mut self, task: &Task, centre: &Centre, subproblem: &Subproblem) -> Result<Option<f64>> {
        self.passes += 1;
        if self.passes <= FIRST_PASS {
            return Ok(None);
        }
        let share = (1.0 / (self.passes - FIRST_PASS) as f64).max(FORGETTING / self.passes as f64);
        self.rows.duals.blend_in(&task.columns.duals, share)?;
        let mut certificate = Certificate::begin(task.objective, &self.rows)?;
        let (mut pulls, mut cells) = (Vec::new(), Cells::default());
        self.mu.update_windows(|start, means| {
            let features = start as usize..start as usize + means.len() / task.outputs();
            centre.pulls.read_window(start, features.len(), &mut pulls)?;
            subproblem.get(features.clone(), &mut cells);
            for ((mean, pull), level) in means.iter_mut().zip(&pulls).zip(&cells.levels) {
                *mean = (1.0 - share) * *mean + share * (pull - level);
            }
            certificate.add_features(means, &task.norms[features.start..features.end.min(task.features())]);
            Ok(())
        })?;
        certificate.finish().map(Some)
    }
}
