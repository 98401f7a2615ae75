//! Choosing lambda: a path of fits that each start from the last, and cross-validation over it.

mod cross_validation;
mod grid;
mod path;
mod plot;
mod trial;

pub(crate) use cross_validation::{Plan, cross_validate};
pub(crate) use grid::Grid;
pub(crate) use path::{PathPoint, WeightCourse, follow_weights, walk};
pub(crate) use plot::{draw_path, draw_validation};
pub(crate) use trial::Validation;
