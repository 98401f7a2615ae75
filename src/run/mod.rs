//! What every solver's run has: its settings, its task, its standing, its limits and its checkpoints.

mod checkpoint;
mod method;
mod progress;
mod settings;
mod stopping;
mod task;

pub(crate) use checkpoint::{Checkpoint, Stage, prepare_checkpoint};
pub use method::Solver;
pub(crate) use progress::{Extras, OnPass, PassRecord, Phase, Progress, relative_gap};
pub use settings::{Polish, Settings};
pub use stopping::Status;
pub(crate) use stopping::{History, Limits, Rounds};
pub(crate) use task::Task;
