//! The only code that can say what a model costs, or what the optimum is at least.
//!
//! Solvers propose models and dual variables. Nothing here trusts them: a poor proposal gives a poor
//! bound, never a false one.

mod balance;
mod certificate;
mod certifier;

mod compensated;
mod conic;
mod duals;
mod effects;
mod exact;
mod meter;
mod passes;
mod primal;
mod shared;
mod sparse_model;
mod sums;

pub(crate) use certificate::{Bound, Certificate, DualBound};
pub(crate) use certifier::{Certifier, Proof};
pub(crate) use conic::ConicSums;
pub(crate) use exact::Obstacle;
pub(crate) use meter::Meter;
pub(crate) use primal::{LossSum, Primal, relative_gap};
pub(crate) use shared::{Claim, sum_together};
pub(crate) use sparse_model::{Labelled, MeasuredModel, SparseModel};
pub(crate) use sums::{MuSum, Rounding, RunningError, SavedSums, add_to_mu};
