//! Rows in memory, sparse or dense, and the kernels that work on them.

mod calls;
mod column;
mod feature_index;
mod hash;
mod outputs;
mod prefetch;
mod row;
mod rows;
mod threshold;
mod threshold_matrix;

pub(crate) use calls::{ALLELE_COUNTS, MISSING_CALL, WORD_CALLS, count_calls, expand_calls, transpose_calls};
pub(crate) use column::FeatureColumn;
pub(crate) use feature_index::FeatureIndex;
pub(crate) use hash::scramble;
pub(crate) use outputs::{count_used, is_used, padded, runs};
pub(crate) use prefetch::prefetch_item;
pub(crate) use row::{Row, Value, dot, squared_norm, vectorized};
pub use rows::Precision;
pub(crate) use rows::{Layout, RowExtras, Rows, Shape, ValueBuffer, with_values};
pub(crate) use threshold::{ThresholdWeights, soft_threshold};
pub(crate) use threshold_matrix::ThresholdMatrix;
