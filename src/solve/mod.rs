//! The default method: DA-BCD, and the exact methods that it hands over to.

mod cost;
pub(crate) mod da_bcd;
pub(crate) mod hessian;
mod memory;
mod newton;
pub(crate) mod plan;
pub(crate) mod subproblem;
pub(crate) mod sums;
pub(crate) mod warm_start;
mod working_set;

pub(crate) use cost::panels_are_faster;
pub(crate) use memory::{FEATURE_BYTES, least_memory};
pub(crate) use working_set::gather;
