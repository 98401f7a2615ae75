//! What is minimised: losses, penalties, and the lower bound that certifies a solution.

mod balance;
mod certificate;
mod checked;
mod loss;
mod penalty;
mod problem;
mod row_columns;
mod structure;
mod targets;
mod vector_loss;
mod weighting;

pub(crate) use certificate::{Certificate, total_conjugate};
pub(crate) use checked::Objective;
pub use loss::Loss;
pub(crate) use loss::{RowLoss, ScalarLoss, WeightedLoss, log_sum_exp, sigmoid};
pub(crate) use penalty::ElasticNet;
pub use penalty::Penalty;
pub(crate) use problem::Noise;
pub use problem::Problem;
pub(crate) use row_columns::RowColumns;
pub(crate) use structure::Structure;
pub(crate) use targets::{OutputKind, Targets, announce, sign};
pub(crate) use vector_loss::VectorLoss;
pub use weighting::ClassWeights;
pub(crate) use weighting::{Dealer, HeldOut, weigh};
