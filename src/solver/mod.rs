//! Solvers, and the driver that they share.

mod admm;
mod checkpoint;
mod da_bcd;
mod driver;
mod online_md;
mod polish;
mod progress;
mod settings;
mod subproblem;
mod sums;
mod task;
mod warm_start;

pub(crate) use checkpoint::prepare_checkpoint;
use driver::least_memory;
pub(crate) use driver::{Driver, FEATURE_BYTES, Outcome, Run};
pub use progress::Status;
pub(crate) use progress::{OnPass, PassRecord, Phase, relative_gap};
pub use settings::{Polish, Settings, Solver};
