//! Solvers, and the driver that they share.

mod admm;
mod checkpoint;
pub(crate) mod constrained;
mod da_bcd;
mod dist_sdca;
mod driver;
mod feature_admm;
mod hessian;
mod method;
mod online_md;
mod polish;
mod primal_dual;
mod progress;
mod sdca_admm;
mod settings;
mod spectrum;
mod stopping;
mod streams;
mod subproblem;
mod sums;
mod task;
mod tuning;
mod warm_start;

pub(crate) use checkpoint::prepare_checkpoint;
use driver::least_memory;
pub(crate) use driver::{Driver, FEATURE_BYTES, Outcome, Run};
pub use method::Solver;
pub(crate) use progress::{OnPass, PassRecord, Phase, relative_gap};
pub use settings::{Polish, Settings};
pub use stopping::Status;
