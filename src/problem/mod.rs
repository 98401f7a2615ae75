//! What is minimised: losses, penalties and the weights of rows.

mod loss;
mod objective;
mod penalty;
mod row_columns;
mod statement;
mod structure;
mod targets;
mod vector_loss;
mod weighting;

pub use loss::Loss;
pub(crate) use loss::{JointLoss, RowLoss, ScalarLoss, WeightedLoss, log_sum_exp, sigmoid};
pub(crate) use objective::Objective;
pub(crate) use penalty::ElasticNet;
pub use penalty::Penalty;
pub(crate) use row_columns::RowColumns;
pub(crate) use statement::Noise;
pub use statement::Problem;
pub(crate) use structure::{DualNorm, Structure};
pub(crate) use targets::{OutputKind, Targets, announce, sign};
pub(crate) use vector_loss::VectorLoss;
pub use weighting::ClassWeights;
pub(crate) use weighting::{Dealer, HeldOut, weigh};
