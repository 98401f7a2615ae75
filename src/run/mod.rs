//! What every solver's run has: its settings, its task, its standing, its limits and its checkpoints.

mod audit;
mod block_solver;
mod checkpoint;
mod gains;
mod method;
mod progress;
mod record;
mod refinement;
mod settings;
mod standing;
mod stopping;
mod task;
mod tuning;

pub(crate) use audit::{audit, bound_around_free, conclude, remeasure};
pub use block_solver::{Block, BlockSolver};
pub(crate) use checkpoint::{Checkpoint, ProblemChecksums, Stage, lock_folder, prepare_checkpoint};
pub(crate) use gains::{Gains, Patience};
pub use method::Solver;
pub(crate) use progress::Progress;
pub(crate) use record::{Extras, OnPass, PassRecord, PhaseName};
pub use settings::{Polish, Settings};
pub use stopping::Status;
pub(crate) use stopping::{History, Limits, ROUNDED_GAP, Rounds};
pub(crate) use task::Task;
pub(crate) use tuning::{BalancedRho, retuned};
