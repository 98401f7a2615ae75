//! The linear algebra that Newton's method and the interior-point method share.

mod cholesky;
mod quadratic;
mod sum;
mod system;
mod variables;

pub(crate) use cholesky::Cholesky;
pub(crate) use quadratic::Quadratic;
pub(crate) use sum::{HessianSum, outer_product_costs, panels_are_faster};
pub(super) use system::{Grams, Lane, LaneShape, System, Totals};
pub(super) use variables::Variables;
