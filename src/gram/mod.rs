//! Gram matrices, `sum weight_i x_i x_i'`, and their factors: Hessians, and all else that is of second order.
//!
//! A table's is not dense. A few features are in many rows, a category's own block is diagonal, and two categories
//! meet in a sparse table of counts. A [`Pattern`] says so, and then memory and work grow only with the levels.

mod cholesky;
mod complement;
mod distinct;
mod entries;
mod factor;
mod forest;
mod form;
mod inverse;
mod laplacian;
mod matrix;
mod pattern;
mod within;

pub(crate) use cholesky::Cholesky;
pub(crate) use complement::{Complement, Effort, Submatrix};
pub(crate) use distinct::DistinctKeys;
pub(crate) use factor::Factor;
pub(crate) use forest::Forest;
pub(crate) use form::GramForm;
pub(crate) use matrix::Gram;
pub(crate) use pattern::{COMMON, Pattern, Survey};
pub(crate) use within::{Additions, Levels, Within};
