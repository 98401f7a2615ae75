//! Any loss of one score, as the loops over rows call it.

use std::sync::Arc;

use twofloat::TwoFloat;

use super::log_link::LogLink;
use super::logistic::Logistic;
use super::poisson::Poisson;
use super::{Piecewise, RowLoss};
use crate::matrix::vectorized;

/// The losses that large data mostly has are named, so that they are inlined or called directly.
#[derive(Clone)]
pub(crate) enum ScalarLoss {
    Piecewise(Piecewise),
    Logistic(Logistic),
    Poisson(LogLink<Poisson>),
    Other(Arc<dyn RowLoss>),
}

impl ScalarLoss {
    pub fn of(loss: impl RowLoss + 'static) -> Self {
        Self::Other(Arc::new(loss))
    }

    /// Whether the curvature is the same everywhere.
    pub fn is_quadratic(&self) -> bool {
        self.piecewise().is_some_and(Piecewise::is_one_piece)
    }

    /// The largest size of a slope at any target, where that is known.
    pub fn steepest(&self) -> f64 {
        let (least, greatest) = self.slopes(1.0);
        if matches!(self, Self::Other(_)) { f64::INFINITY } else { greatest.max(-least) }
    }

    /// On amounts, these are the losses that depend on the residual alone.
    pub fn piecewise(&self) -> Option<&Piecewise> {
        if let Self::Piecewise(loss) = self { Some(loss) } else { None }
    }
}

/// A call is nothing beside an exponential, and a copy of that in every loop would slow the other losses.
#[inline(never)]
fn out_of_line<T>(work: impl FnOnce() -> T) -> T {
    work()
}

macro_rules! on_either {
    ($self:ident.$($call:tt)*) => {
        match $self {
            ScalarLoss::Piecewise(loss) => loss.$($call)*,
            ScalarLoss::Logistic(loss) => loss.$($call)*,
            ScalarLoss::Poisson(loss) => out_of_line(|| loss.$($call)*),
            ScalarLoss::Other(loss) => loss.$($call)*,
        }
    };
}

/// Runs one loop for each kind of loss, which can then be vectorised.
macro_rules! for_each_kind {
    ($self:ident, |$loss:ident| $body:expr) => {
        vectorized!(|| match $self {
            ScalarLoss::Piecewise($loss) => $body,
            ScalarLoss::Logistic($loss) => $body,
            ScalarLoss::Poisson($loss) => $body,
            ScalarLoss::Other($loss) => $body,
        },)
    };
}

/// The same functions for many rows at once.
impl ScalarLoss {
    /// Replaces each score by its loss.
    pub fn values(&self, targets: &[f64], scores: &mut [f64]) {
        for_each_kind!(self, |loss| for (score, &target) in scores.iter_mut().zip(targets) {
            *score = loss.value(target, *score);
        })
    }

    /// Replaces each score by its loss, and fills in the two derivatives.
    pub fn differentiate(
        &self,
        targets: &[f64],
        scores: &mut [f64],
        slopes: &mut [f64],
        curvatures: &mut [f64],
    ) {
        let len = scores.len();
        let (targets, slopes, curvatures) = (&targets[..len], &mut slopes[..len], &mut curvatures[..len]);
        for_each_kind!(self, |loss| for row in 0..len {
            [scores[row], slopes[row], curvatures[row]] =
                loss.value_and_derivatives(targets[row], scores[row]);
        })
    }

    /// Moves each slope to where the conjugate is finite. A NaN stays one.
    pub fn clamp_slopes(&self, targets: &[f64], slopes: &mut [f64]) {
        for_each_kind!(self, |loss| for (slope, &target) in slopes.iter_mut().zip(targets) {
            let (least, greatest) = loss.slopes(target);
            let capped = if *slope > greatest { greatest } else { *slope };
            *slope = if capped < least { least } else { capped };
        })
    }

    /// Replaces each target by the scale of its conjugate.
    pub fn conjugate_scales(&self, targets: &mut [f64]) {
        for_each_kind!(self, |loss| for target in targets {
            *target = loss.conjugate_scale(*target);
        })
    }

    /// Replaces each slope by its conjugate.
    pub fn conjugates(&self, targets: &[f64], slopes: &mut [f64]) {
        for_each_kind!(self, |loss| for (slope, &target) in slopes.iter_mut().zip(targets) {
            *slope = loss.conjugate(target, *slope);
        })
    }
}

impl RowLoss for ScalarLoss {
    #[inline(always)]
    fn value(&self, target: f64, score: f64) -> f64 {
        on_either!(self.value(target, score))
    }

    #[inline(always)]
    fn derivatives(&self, target: f64, score: f64) -> (f64, f64) {
        on_either!(self.derivatives(target, score))
    }

    #[inline(always)]
    fn value_and_derivatives(&self, target: f64, score: f64) -> [f64; 3] {
        on_either!(self.value_and_derivatives(target, score))
    }

    fn precise_value(&self, target: f64, score: TwoFloat) -> f64 {
        on_either!(self.precise_value(target, score))
    }

    #[inline(always)]
    fn slopes(&self, target: f64) -> (f64, f64) {
        match self {
            Self::Poisson(loss) => loss.slopes(target),
            _ => on_either!(self.slopes(target)),
        }
    }

    #[inline(always)]
    fn conjugate(&self, target: f64, dual: f64) -> f64 {
        on_either!(self.conjugate(target, dual))
    }

    #[inline(always)]
    fn dual_step(&self, target: f64, dual: f64, score: f64, row_curvature: f64) -> (f64, f64) {
        on_either!(self.dual_step(target, dual, score, row_curvature))
    }

    #[inline(always)]
    fn rough_dual_step(&self, target: f64, dual: f64, score: f64, row_curvature: f64) -> f64 {
        on_either!(self.rough_dual_step(target, dual, score, row_curvature))
    }

    #[inline(always)]
    fn conjugate_scale(&self, target: f64) -> f64 {
        on_either!(self.conjugate_scale(target))
    }

    fn smoothness(&self) -> f64 {
        on_either!(self.smoothness())
    }
}
