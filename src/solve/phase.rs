//! What the plan asks of a method, and what one method leaves for the next.

use super::descent::Steps;
use crate::certify::SavedSums;
use crate::error::Result;
use crate::memory::Buffer;
use crate::run::{Progress, Stage, Task};
use crate::store::Archive;

/// One method's turn. It only proposes: models and dual variables go through the certifier to `progress`.
pub(super) trait Phase {
    /// One pass, or as few as make one step.
    fn step(&mut self, progress: &mut Progress) -> Result<()>;

    /// False once more steps would gain nothing.
    fn is_paying(&self) -> bool {
        true
    }

    /// Of its latest model, if it is one that the plan may end in favour of another.
    fn used_features(&self) -> Option<usize> {
        None
    }

    /// Lists all that its next step depends on.
    fn persist(&mut self, archive: &mut Archive) -> Result<()>;

    /// Frees its memory.
    fn finish(self: Box<Self>, _trail: &mut Trail) -> Result<()> {
        Ok(())
    }
}

/// The plan, for a part of the problem.
pub(super) type Solve = fn(&mut Progress, &mut Trail, Stage) -> Result<Stage>;

pub(super) struct Trail {
    /// A later model than the best, which no pass has measured.
    pub latest: Option<Buffer<f64>>,
    pub steps: Steps,
    /// Of the task's dual variables.
    pub mu: Option<SavedSums>,
}

impl Trail {
    pub fn take_model(&mut self, task: &Task, progress: &Progress) -> Result<Buffer<f64>> {
        self.latest.take().map_or_else(|| task.load_model(&progress.best), Ok)
    }
}

/// Counts the steps since a method last gained.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Gains {
    objective: f64,
    gap: f64,
    pub idle_steps: u32,
}

impl Gains {
    pub fn new(progress: &Progress) -> Self {
        Self { objective: progress.cost().value, gap: progress.gap(), idle_steps: 0 }
    }

    /// On badly scaled data the bound says nothing until the objective has settled, so either counts.
    pub fn note(&mut self, progress: &Progress) {
        let has_gained = progress.gap() < 0.9 * self.gap
            || progress.cost().value < (1.0 - progress.limits.tol.max(1e-9) / 10.0) * self.objective;
        *self =
            if has_gained { Self::new(progress) } else { Self { idle_steps: self.idle_steps + 1, ..*self } };
    }
}
