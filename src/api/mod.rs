//! The library's entry points.

pub mod constrained;
mod convert;
mod fit;

pub use convert::convert;
pub use fit::{fit, fit_from};
