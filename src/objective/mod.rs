//! What is minimised: losses, penalties, and the lower bound that certifies a solution.

mod certificate;
mod loss;
mod penalty;
mod problem;
mod targets;

pub(crate) use certificate::Certificate;
pub use loss::Loss;
pub(crate) use loss::{RowLoss, ScalarLoss, sigmoid};
pub(crate) use penalty::ElasticNet;
pub use penalty::Penalty;
pub(crate) use problem::Objective;
pub use problem::Problem;
pub(crate) use targets::Targets;
