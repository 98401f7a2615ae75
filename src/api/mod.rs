//! The library's entry points.

mod ball;
pub mod constrained;
mod convert;
pub mod custom;
mod describe;
mod fit;
mod score;
mod select;

pub use ball::{Ball, enclosing_ball};
pub(crate) use convert::convert_to;
pub use convert::{convert, convert_input};
pub(crate) use describe::describe_listing;
pub use describe::{Description, describe};
pub use fit::{fit, fit_from, keep_checkpoints};
pub(crate) use score::predict_rows;
pub use score::{evaluate, predict};
pub use select::{cross_validate, path};
