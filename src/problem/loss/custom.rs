//! A loss that a user of the library defines.

use twofloat::TwoFloat;

use super::RowLoss;
use crate::problem::Foreign;

/// Newton's method ends with a step this short, as a share of the way that it has come.
const SOLVED: f64 = 1e-9;
const MOST_STEPS: usize = 200;

/// A loss of your own: convex in the score, and with 0 for its least value, which it may only approach.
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
}

/// Without the code, as in a model that was loaded, every loss is NaN.
impl RowLoss for Foreign<dyn CustomLoss> {
    fn value(&self, target: f64, score: f64) -> f64 {
        self.0.as_ref().map_or(f64::NAN, |loss| loss.value(target, score))
    }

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

    fn slopes(&self, target: f64) -> (f64, f64) {
        self.0.as_ref().map_or((0.0, 0.0), |loss| loss.slopes(target))
    }

    fn conjugate(&self, target: f64, dual: f64) -> f64 {
        self.0.as_ref().map_or(f64::NAN, |loss| loss.conjugate(target, dual))
    }

    fn dual_step(&self, target: f64, dual: f64, score: f64, stiffness: f64) -> (f64, f64) {
        let Some(loss) = &self.0 else { return (0.0, 0.0) };
        let (slope, curvature) =
            proximal_slope(|score| loss.derivatives(target, score), dual, score, stiffness);
        let (least, greatest) = loss.slopes(target);
        (slope.max(least).min(greatest), curvature)
    }

    fn smoothness(&self) -> f64 {
        self.0.as_ref().map_or(f64::INFINITY, |loss| loss.smoothness())
    }
}

/// The slope at the root of `z - score + stiffness * (slope(z) - dual)`, and its derivative by `score`.
/// That rises at least as fast as `z`, so any value of it brackets the root, and Newton's steps are kept in the bracket.
fn proximal_slope(
    derivatives: impl Fn(f64) -> (f64, f64),
    dual: f64,
    score: f64,
    stiffness: f64,
) -> (f64, f64) {
    if stiffness == 0.0 {
        return derivatives(score);
    }
    let (mut z, mut ends, mut last_step) = (score, [-f64::MAX, f64::MAX], f64::INFINITY);
    for _ in 0..MOST_STEPS {
        let (slope, curvature) = derivatives(z);
        let excess = z - score + stiffness * (slope - dual);
        let step = -excess / (1.0 + stiffness * curvature);
        if excess == 0.0 || (step.abs() <= SOLVED * (z - score).abs() && curvature.is_finite()) {
            return (slope + curvature * step, curvature / (1.0 + stiffness * curvature));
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
    ((dual + (score - z) / stiffness).max(least).min(greatest), 0.0)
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
            let (loss, stiffness) = (loss.scalar(), 10f64.powf(power));
            let found = proximal_slope(|z| loss.dual_step(1.0, 0.0, z, 0.0), dual, score, stiffness).0;
            let expected = loss.dual_step(1.0, dual, score, stiffness).0;
            prop_assert!((found - expected).abs() <= 1e-7 * (1.0 + expected.abs()), "{found} {expected}");
        }
    }
}
