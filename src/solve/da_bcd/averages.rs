//! Restarts from the mean of the iterates, where both the loss and the penalty have kinks.
//!
//! The weights and the dual variables then circle the optimum, ever more slowly, and the mean of
//! an arc lies well inside it.

use crate::error::Result;
use crate::run::Task;
use crate::store::{Archive, Column};

/// Passes before the first arc begins.
const FIRST_PASS: u64 = 64;

/// An arc ends when it holds this share of all the passes.
const ARC_SHARE: f64 = 0.3;

pub(super) struct Averages {
    weights: Column,
    duals: Column,
    /// All the passes, and those of this arc.
    passes: [u64; 2],
}

impl Averages {
    pub fn new(task: &Task) -> Result<Self> {
        let duals = Column::wide(task.store.rows(), task.outputs(), &task.store.workspace)?;
        Ok(Self { weights: task.zero_column()?, duals, passes: [0; 2] })
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        [&self.weights, &self.duals].into_iter().try_for_each(|column| archive.column(column))?;
        archive.value(&mut self.passes)
    }

    /// Takes in a pass's iterate. At the end of an arc, replaces that by the mean and returns true.
    pub fn add(&mut self, weights: &mut [f64], duals: &Column) -> Result<bool> {
        self.passes[0] += 1;
        if self.passes[0] <= FIRST_PASS {
            return Ok(false);
        }
        self.passes[1] += 1;
        let share = 1.0 / self.passes[1] as f64;
        self.weights.update_entries(|feature, means| {
            let pairs = means.iter_mut().zip(&weights[feature * self.weights.width()..]);
            pairs.for_each(|(mean, new)| *mean = (1.0 - share) * *mean + share * new)
        })?;
        self.duals.blend_in(duals, share)?;
        if (self.passes[1] as f64) < ARC_SHARE * self.passes[0] as f64 {
            return Ok(false);
        }
        self.passes[1] = 0;
        self.weights.read(0, weights)?;
        self.duals.for_each_window(|start, means| duals.write(start, means)).map(|()| true)
    }
}
