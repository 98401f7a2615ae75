//! What is minimised: losses, penalties and the weights of rows.

mod checks;
mod effects;
mod folds;
mod foreign;
mod log_labels;
mod loss;
mod noisy_row;
mod objective;
mod penalty;
mod periods;
mod regularizer;
mod row_columns;
mod statement;
mod targets;
mod vector_loss;
mod weighting;

pub use checks::{check_loss, check_penalty};
pub(crate) use effects::{Effects, Method};
pub(crate) use folds::{Folds, HeldOut};
pub(crate) use foreign::Foreign;
pub(crate) use log_labels::LogLabels;
pub use loss::{CustomLoss, Loss};
pub(crate) use loss::{
    JointLoss, Link, Parameter, RowLoss, ScalarLoss, Variance, WeightedLoss, log_sum_exp, sigmoid,
};
pub(crate) use noisy_row::NoisyRow;
pub(crate) use objective::Objective;
pub use penalty::CustomPenalty;
pub(crate) use penalty::ElasticNet;
pub use penalty::Penalty;
pub(crate) use regularizer::{Conjugate, Price, Regularizer, Term, Terms};
pub(crate) use row_columns::{RowColumns, RowWindow};
pub(crate) use statement::Noise;
pub use statement::{PerFeature, Problem, StandardErrors};
pub(crate) use targets::{OutputKind, Targets, announce, sign};
pub(crate) use vector_loss::VectorLoss;
pub use weighting::ClassWeights;
pub(crate) use weighting::weigh;
mod samples;
pub use checks::check_sample_loss;
pub use loss::SampleLoss;
pub(crate) use loss::{Events, Ties};
pub(crate) use samples::{Curving, Hazards, Query, RiskRow, SampleState, Samples};
