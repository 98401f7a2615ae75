//! The default method: DA-BCD, and the exact methods that it hands over to.

pub(crate) mod columns;
mod da_bcd;
pub(crate) mod descent;
mod entry_sample;
mod expansion;
pub(crate) mod hessian;
mod interior_point;
mod memory;
mod newton;
mod phase;
mod plan;
mod replicas;
mod sample;
mod schedule;
pub(crate) mod subproblem;
pub(crate) mod warm_start;
mod work;
mod working_set;

pub(crate) use memory::{FEATURE_BYTES, least_memory};
pub(crate) use schedule::{is_quick_to_refine, newton_memory};
pub(crate) use working_set::size_for_next_lambda;
