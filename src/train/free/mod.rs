//! Features without a penalty: whether they leave one optimum, and how well the data pins it down.

mod design;
mod errors;
mod existence;
mod factor;

pub(super) use errors::{refuse_errors, standard_errors};
pub(super) use existence::{rule_out_separation, settle};
