//! Prepares a data set for a problem, runs the chosen solver on it, and reports.

mod dataset;
mod driver;
mod free;
mod lambda_range;
mod memory;
mod report;
pub(crate) mod shared_path;
mod sizing;
mod trainer;
mod view;

pub use dataset::Dataset;

pub(crate) use lambda_range::LambdaRange;
pub(crate) use memory::feature_bytes;
pub(crate) use report::PhaseTally;
pub use report::{Report, Seconds};
pub use trainer::Fit;
pub(crate) use trainer::Trainer;
