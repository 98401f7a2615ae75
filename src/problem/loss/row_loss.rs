//! A loss of one score. The built-in losses and a user's own are all this trait.

use twofloat::TwoFloat;

/// Newton's method ends with a step this short, as a share of the way that it has come.
const SOLVED: f64 = 1e-9;
const MOST_STEPS: usize = 200;

/// A loss that is convex in the score, and has 0 for its least value, which it may only approach.
///
/// The bound is made from [`conjugate`](Self::conjugate), so test it with [`check_loss`](crate::custom::check_loss).
pub trait CustomLoss: Send + Sync {
    /// The loss of a row with this target: its label, or if the loss [classifies](Self::classifies), +1 or -1.
    fn value(&self, target: f64, score: f64) -> f64;

    /// The first and the second derivative by the score. At a kink, those of either side.
    fn derivatives(&self, target: f64, score: f64) -> (f64, f64);

    /// The most that `slope * score - value(target, score)` can be. It is asked only within [`slopes`](Self::slopes).
    fn conjugate(&self, target: f64, slope: f64) -> f64;

    /// The largest second derivative: infinite if there is a kink, or no largest.
    fn smoothness(&self) -> f64;

    /// The least and the greatest first derivative.
    fn slopes(&self, _target: f64) -> (f64, f64) {
        (f64::NEG_INFINITY, f64::INFINITY)
    }

    /// Whether labels are classes, each with a score against the rest.
    fn classifies(&self) -> bool {
        false
    }

    // The rest is for built-in losses that have a quicker or a more exact way, and is no part of the interface.

    /// The `a` that maximises `a * score - conjugate(a) - curvature / 2 * (a - dual)^2`, and its derivative by the
    /// score. With a `curvature` of 0, these are the loss's own derivatives.
    #[doc(hidden)]
    fn dual_step(&self, target: f64, dual: f64, score: f64, curvature: f64) -> (f64, f64) {
        let (slope, rate) = proximal_slope(|score| self.derivatives(target, score), dual, score, curvature);
        let (least, greatest) = self.slopes(target);
        (slope.max(least).min(greatest), rate)
    }

    /// An `a` that gains nearly as much.
    #[doc(hidden)]
    #[inline(always)]
    fn rough_dual_step(&self, target: f64, dual: f64, score: f64, curvature: f64) -> f64 {
        self.dual_step(target, dual, score, curvature).0
    }

    /// The value and both derivatives at once.
    #[doc(hidden)]
    #[inline(always)]
    fn value_and_derivatives(&self, target: f64, score: f64) -> [f64; 3] {
        let (slope, curvature) = self.dual_step(target, 0.0, score, 0.0);
        [self.value(target, score), slope, curvature]
    }

    /// The value, or a little more, at a score in twice the precision.
    #[doc(hidden)]
    fn precise_value(&self, target: f64, score: TwoFloat) -> f64 {
        let (near, share) = (self.value(target, score.hi()), score.lo());
        let next = if share > 0.0 { score.hi().next_up() } else { score.hi().next_down() };
        // The chord lies above a convex function.
        if share == 0.0 {
            near
        } else {
            near + (self.value(target, next) - near) * (share / (next - score.hi()))
        }
    }

    /// The conjugate's terms are at most its own size, plus twice this times the size of the slope.
    #[doc(hidden)]
    #[inline(always)]
    fn conjugate_scale(&self, target: f64) -> f64 {
        target.abs()
    }
}

/// Stands for a loss that cannot be worked out for one row: one that ties rows together, or a user's in a model that was
/// loaded without its code.
pub(super) struct Unknown {
    pub smoothness: f64,
}

impl CustomLoss for Unknown {
    fn value(&self, _: f64, _: f64) -> f64 {
        f64::NAN
    }

    fn derivatives(&self, _: f64, _: f64) -> (f64, f64) {
        (0.0, 0.0)
    }

    fn conjugate(&self, _: f64, _: f64) -> f64 {
        f64::NAN
    }

    fn smoothness(&self) -> f64 {
        self.smoothness
    }
}

/// The slope at the root of `z - score + row_curvature * (slope(z) - dual)`, and its derivative by `score`.
/// That rises at least as fast as `z`, so any value of it brackets the root, and Newton's steps are kept in the bracket.
fn proximal_slope(
    derivatives: impl Fn(f64) -> (f64, f64),
    dual: f64,
    score: f64,
    row_curvature: f64,
) -> (f64, f64) {
    if row_curvature == 0.0 {
        return derivatives(score);
    }
    let (mut z, mut ends, mut last_step) = (score, [-f64::MAX, f64::MAX], f64::INFINITY);
    for _ in 0..MOST_STEPS {
        let (slope, curvature) = derivatives(z);
        let excess = z - score + row_curvature * (slope - dual);
        let step = -excess / (1.0 + row_curvature * curvature);
        let is_short = step.abs() <= SOLVED * (z - score).abs() || z + step == z;
        if excess == 0.0 || (is_short && curvature.is_finite()) {
            return (slope + curvature * step, curvature / (1.0 + row_curvature * curvature));
        }
        ends = if excess > 0.0 { [ends[0].max(z - excess), z] } else { [z, ends[1].min(z - excess)] };
        let is_closing = (ends[0]..=ends[1]).contains(&(z + step)) && step.abs() <= last_step / 2.0;
        let next = if is_closing { z + step } else { middle(ends) };
        if next == z {
            break;
        }
        (last_step, z) = ((next - z).abs(), next);
    }
    // The root is at a kink, or within the last digit of the score.
    let [least, greatest] = [z.next_down(), z.next_up()].map(|z| derivatives(z).0);
    ((dual + (score - z) / row_curvature).max(least).min(greatest), 0.0)
}

/// Of a wide bracket, the middle of its exponents.
fn middle([low, high]: [f64; 2]) -> f64 {
    let (from, to) = (libm::asinh(low), libm::asinh(high));
    if to - from > 2.0 { f64::midpoint(from, to).sinh() } else { f64::midpoint(low, high) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::problem::Loss;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn the_step_from_derivatives_is_that_of_each_closed_form(
            loss in prop::sample::select(vec![Loss::Squared, Loss::Hinge, Loss::Logistic, Loss::Quantile(0.3), Loss::Huber(0.5), Loss::Poisson]),
            score in -30.0..30.0f64, dual in -1.0..0.0f64, power in -4.0..4.0f64,
        ) {
            let (loss, row_curvature) = (loss.scalar(), 10f64.powf(power));
            let found = proximal_slope(|z| loss.dual_step(1.0, 0.0, z, 0.0), dual, score, row_curvature).0;
            let expected = loss.dual_step(1.0, dual, score, row_curvature).0;
            prop_assert!((found - expected).abs() <= 1e-7 * (1.0 + expected.abs()), "{found} {expected}");
        }
    }
}
