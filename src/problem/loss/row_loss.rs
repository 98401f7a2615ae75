//! A loss of one score.

use twofloat::TwoFloat;

/// What solvers need of a convex loss whose least value is 0. A row's dual variable is a slope of
/// its loss, so it is 0 for a row that is fitted perfectly.
pub(crate) trait RowLoss {
    fn value(&self, target: f64, score: f64) -> f64;

    /// The same for a score in twice the precision, where a subtraction would lose the rest.
    fn precise_value(&self, target: f64, score: TwoFloat) -> f64 {
        self.value(target, score.hi())
    }

    /// The value, the slope and the curvature.
    #[inline(always)]
    fn derivatives(&self, target: f64, score: f64) -> [f64; 3] {
        let (slope, curvature) = self.dual_step(target, 0.0, score, 0.0);
        [self.value(target, score), slope, curvature]
    }

    /// The least and the greatest slope, between which the conjugate is finite.
    fn slopes(&self, target: f64) -> (f64, f64);

    /// `max_z dual * z - value(z)`, for a `dual` that is a slope of the loss.
    fn conjugate(&self, target: f64, dual: f64) -> f64;

    /// The conjugate's terms are at most its own size, plus twice this times the size of `dual`.
    #[inline(always)]
    fn reach(&self, target: f64) -> f64 {
        target.abs()
    }

    /// The `a` that maximises `a * score - conjugate(a) - stiffness / 2 * (a - dual)^2`, and its
    /// derivative by the score. At zero stiffness these are the slope and curvature of the loss.
    fn dual_step(&self, target: f64, dual: f64, score: f64, stiffness: f64) -> (f64, f64);

    /// The largest curvature of the loss: infinite if it has a kink. Under a log link, where there is no largest,
    /// it is that of a label of 1 that is fitted.
    fn smoothness(&self) -> f64;
}
