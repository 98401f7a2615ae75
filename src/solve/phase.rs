//! What the plan asks of a method, and what one method leaves for the next.

use super::descent::Steps;
use super::expansion::Expansion;
use crate::certify::SavedSums;
use crate::error::Result;
use crate::memory::Buffer;
use crate::run::{Gains, Patience, Progress, Stage, Task};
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
    pub expansion: Option<Expansion>,
}

impl Trail {
    pub fn take_model(&mut self, task: &Task, progress: &Progress) -> Result<Buffer<f64>> {
        self.latest.take().map_or_else(|| task.load_model(&progress.best), Ok)
    }
}

/// Watches a method's turn, which ends once so many steps have not narrowed the gap by a tenth.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Turn(Gains);

impl Turn {
    const PATIENCE: Patience = Patience { gap_left: 0.9, steps: 0, share: 0.0 };

    pub fn begin(progress: &Progress) -> Self {
        Self(Gains::from(progress.gap(), progress.primal().value()))
    }

    pub fn note(&mut self, progress: &Progress) {
        self.0.note(
            Self::PATIENCE,
            progress.gap(),
            progress.primal().value(),
            progress.steering_tol().max(1e-9),
        );
    }

    pub fn has_gained_within(&self, steps: u64) -> bool {
        !self.0.has_stalled(Patience { steps, ..Self::PATIENCE })
    }
}
