//! Rows in memory, sparse or dense, and the kernels that work on them.

mod calls;
mod column;
mod elementary;
mod feature_index;
mod hash;
mod outputs;
mod prefetch;
mod row;
mod rows;
mod simd;
mod threshold;
mod threshold_matrix;

pub(crate) use calls::{ALLELE_COUNTS, MISSING_CALL, WORD_CALLS, count_calls, expand_calls, transpose_calls};
pub(crate) use column::FeatureColumn;
pub(crate) use elementary::{exp, ln, ln_of_one_plus};
pub(crate) use feature_index::FeatureIndex;
pub(crate) use hash::scramble;
pub(crate) use outputs::{TILE_ROWS, count_used, is_used, padded, runs};
pub(crate) use prefetch::{prefetch_first, prefetch_item, prefetch_start};
pub(crate) use row::add_multiple;
pub(crate) use row::{Row, Value, add_up, dot, squared_norm};
pub use rows::Precision;
pub(crate) use rows::{Layout, RowExtras, RowKeys, Rows, Shape, ValueBuffer, with_values};
pub(crate) use simd::vectorized;
pub(crate) use threshold::{ThresholdWeights, soft_threshold};
pub(crate) use threshold_matrix::ThresholdMatrix;
