//! Bring a convex loss, a penalty, or a solver that works in memory, and get a certified fit that works out of core.
//!
//! | Implement | Give it with |
//! |---|---|
//! | [`CustomLoss`] | [`Problem::set_loss`](crate::Problem::set_loss) |
//! | [`SampleLoss`], on all the rows of a query | [`Problem::set_sample_loss`](crate::Problem::set_sample_loss) |
//! | [`CustomPenalty`] | [`Problem::set_penalty`](crate::Problem::set_penalty) |
//! | [`BlockSolver`] | [`Settings::set_block_solver`](crate::Settings::set_block_solver) |
//!
//! The model is an ordinary one, which is saved, loaded and scored without your code. `examples/` has two losses and a solver.
//!
//! ```
//! use bmtrain::custom::{CustomPenalty, check_penalty};
//! use bmtrain::{Dataset, Problem, Resources, Settings};
//!
//! /// The lasso, with no weight below 0.
//! struct Positive;
//!
//! impl CustomPenalty for Positive {
//!     fn value(&self, weight: f64) -> f64 {
//!         if weight < 0.0 { f64::INFINITY } else { weight }
//!     }
//!     fn prox(&self, input: f64, step: f64) -> f64 {
//!         (input - step).max(0.0)
//!     }
//!     fn conjugate(&self, _slope: f64) -> f64 {
//!         0.0
//!     }
//!     fn slopes(&self) -> (f64, f64) {
//!         (f64::NEG_INFINITY, 1.0)
//!     }
//! }
//!
//! check_penalty(&Positive)?;
//! let mut problem = Problem::default();
//! problem.set_penalty(Positive);
//! let data = Dataset::open("fixtures/digits-3-8.svm", &Resources::default())?;
//! let fit = bmtrain::fit(&data, &problem, &Settings::default())?;
//! assert!(fit.report.gap < Some(1e-3) && fit.model.weights().all(|(_, weights)| weights[0] > 0.0));
//! # Ok::<(), bmtrain::Error>(())
//! ```

pub use crate::problem::{
    CustomLoss, CustomPenalty, SampleLoss, check_loss, check_penalty, check_sample_loss,
};
pub use crate::run::{Block, BlockSolver};
