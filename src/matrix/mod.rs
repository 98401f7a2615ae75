//! Rows in memory, sparse or dense, and the kernels that work on them.

mod feature_index;
mod hash;
mod prefetch;
mod row;
mod rows;
mod threshold;

pub(crate) use feature_index::FeatureIndex;
pub(crate) use hash::scramble;
pub(crate) use prefetch::prefetch_item;
pub(crate) use row::{Row, Value, vectorized};
pub use rows::Precision;
pub(crate) use rows::{Layout, Rows, Shape, ValueBuffer, with_values};
pub(crate) use threshold::{ThresholdWeights, soft_threshold};
