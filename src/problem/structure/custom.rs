//! A penalty on single weights that a user of the library defines.

/// A penalty of your own on each weight, which lambda multiplies. It is convex, never below 0, and 0 at 0.
/// It may be infinite, for a weight that is not allowed.
///
/// The bound is made from [`conjugate`](Self::conjugate), so test it with [`check_penalty`](crate::custom::check_penalty).
pub trait CustomPenalty: Send + Sync {
    /// Of one weight.
    fn value(&self, weight: f64) -> f64;

    /// The weight that minimises `step * value(weight) + (weight - input)^2 / 2`.
    fn prox(&self, input: f64, step: f64) -> f64;

    /// The most that `slope * weight - value(weight)` can be. It is asked only within [`slopes`](Self::slopes).
    fn conjugate(&self, slope: f64) -> f64;

    /// The least and the greatest slope, between which the conjugate is finite.
    fn slopes(&self) -> (f64, f64) {
        (f64::NEG_INFINITY, f64::INFINITY)
    }
}

/// The penalty's side of a bound.
pub(crate) struct Conjugates<'a> {
    pub(super) penalty: &'a dyn CustomPenalty,
    pub(super) lambda: f64,
    /// Dual variables that are shrunk by lambda over this are feasible.
    pub(super) dual_norm: f64,
    /// A conjugate rises away from 0, so shrinking them only lowers this.
    pub(super) paid: f64,
}

impl Conjugates<'_> {
    pub(super) fn add(&mut self, mu: f64, slack: f64) {
        let ((least, greatest), slack) = (self.penalty.slopes(), slack + 4.0 * f64::EPSILON * mu.abs());
        let [below, above] = [-mu - slack, -mu + slack].map(|force| {
            let steepest = if force < 0.0 { least } else { greatest };
            self.dual_norm = self.dual_norm.max(force.abs() / steepest.abs());
            self.lambda * self.penalty.conjugate((force / self.lambda).max(least).min(greatest))
        });
        // A NaN must spoil the bound, and `max` would drop it.
        self.paid += below.max(above) + 0.0 * (below + above + mu + slack);
    }
}
