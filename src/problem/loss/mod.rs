//! Losses. For those of one score, the target is the label for regression, and +1 or -1 for classification.

mod custom;
mod gamma;
mod joint;
mod log_link;
mod logistic;
mod piecewise;
mod poisson;
mod row_loss;
mod tweedie;
mod weighted;

use std::fmt;

pub use custom::CustomLoss;
use gamma::Gamma;
pub(crate) use joint::{JointLoss, log_sum_exp};
use log_link::LogLink;
use logistic::Logistic;
pub(crate) use logistic::sigmoid;
pub(crate) use piecewise::Piecewise;
use poisson::Poisson;
pub(crate) use row_loss::RowLoss;
use serde::{Deserialize, Serialize};
use tweedie::Tweedie;
use twofloat::TwoFloat;
pub(crate) use weighted::WeightedLoss;

use super::Foreign;
use crate::error::{Error, Result};

/// The loss on each row. With score `z` and target `y`, `r = y - z` and `m = y z`. Where rows have
/// more than two classes or several labels, a loss of one score is summed over one score for each.
// Models store a variant by its position, so new ones go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Loss {
    /// `r^2 / 2`
    Squared,
    /// `r^2 / 2` up to the given `|r|`, and linear beyond.
    Huber(f64),
    /// `max(t r, (t - 1) r)` for the given quantile `t`.
    Quantile(f64),
    /// `max(0, |r| - epsilon)` for the given `epsilon`.
    EpsilonInsensitive(f64),
    /// `max(0, |r| - epsilon)^2` for the given `epsilon`.
    SquaredEpsilonInsensitive(f64),
    /// `ln(1 + exp(-m))`
    Logistic,
    /// `max(0, 1 - m)`
    Hinge,
    /// `max(0, 1 - m)^2`
    SquaredHinge,
    /// `0` from `m = 1` up, `(1 - m)^2 / 2` down to `m = 0`, and `1/2 - m` below.
    SmoothedHinge,
    /// `ln(sum exp(z_k)) - z_y`, with a score `z_k` for each class.
    Multinomial,
    /// `max(z_k + [k != y]) - z_y`, with a score `z_k` for each class.
    CrammerSinger,
    /// `m - y - y ln(m / y)` with the mean `m = exp(z)`, for `y >= 0`.
    Poisson,
    /// `y / m - 1 - ln(y / m)` with the mean `m = exp(z)`, for `y > 0`.
    Gamma,
    /// Half the Tweedie deviance of the mean `exp(z)` with the given power, between 1 and 2, for `y >= 0`.
    Tweedie(f64),
    /// One that [`Problem::set_loss`](crate::Problem::set_loss) gave. A saved model keeps only this much of it.
    #[non_exhaustive]
    Custom {
        /// Whether its scores stand for classes.
        classifies: bool,
    },
}

impl Loss {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Squared => "squared",
            Self::Huber(_) => "huber",
            Self::Quantile(_) => "quantile",
            Self::EpsilonInsensitive(_) => "epsilon-insensitive",
            Self::SquaredEpsilonInsensitive(_) => "squared-epsilon-insensitive",
            Self::Logistic => "logistic",
            Self::Hinge => "hinge",
            Self::SquaredHinge => "squared-hinge",
            Self::SmoothedHinge => "smoothed-hinge",
            Self::Multinomial => "multinomial",
            Self::CrammerSinger => "crammer-singer",
            Self::Poisson => "poisson",
            Self::Gamma => "gamma",
            Self::Tweedie(_) => "tweedie",
            Self::Custom { .. } => "custom",
        }
    }

    /// The flag that sets this loss's parameter, without its dashes, and the value.
    pub(crate) fn parameter(self) -> Option<(&'static str, f64)> {
        match self {
            Self::Huber(delta) => Some(("huber-delta", delta)),
            Self::Tweedie(power) => Some(("tweedie-power", power)),
            Self::Quantile(level) => Some(("quantile", level)),
            Self::EpsilonInsensitive(epsilon) | Self::SquaredEpsilonInsensitive(epsilon) => {
                Some(("epsilon", epsilon))
            }
            _ => None,
        }
    }

    pub(crate) fn classifies(self) -> bool {
        matches!(
            self,
            Self::Logistic
                | Self::Hinge
                | Self::SquaredHinge
                | Self::SmoothedHinge
                | Self::Custom { classifies: true }
        ) || self.joint().is_some()
    }

    pub(crate) fn gives_chances(self) -> bool {
        matches!(self, Self::Logistic | Self::Multinomial)
    }

    /// Under a log link, the power of the mean that the variance goes with.
    pub(crate) fn variance_power(self) -> Option<f64> {
        match self {
            Self::Poisson => Some(1.0),
            Self::Gamma => Some(2.0),
            Self::Tweedie(power) => Some(power),
            _ => None,
        }
    }

    /// Whether some rows' losses fall for ever as their scores run off, so that there may be no optimum.
    pub(crate) fn has_tails(self) -> bool {
        self.gives_chances() || matches!(self, Self::Poisson | Self::Tweedie(_))
    }

    pub(crate) fn joint(self) -> Option<JointLoss> {
        match self {
            Self::Multinomial => Some(JointLoss::Multinomial),
            Self::CrammerSinger => Some(JointLoss::CrammerSinger),
            _ => None,
        }
    }

    pub(crate) fn validate(self) -> Result<()> {
        let Some((flag, value)) = self.parameter() else { return Ok(()) };
        let (valid, range) = match self {
            Self::Huber(_) => (value > 0.0, "above 0"),
            Self::Quantile(_) => (value > 0.0 && value < 1.0, "between 0 and 1"),
            Self::Tweedie(_) => {
                (value > 1.0 && value < 2.0, "between 1 and 2; poisson and gamma are the ends")
            }
            _ => (value >= 0.0, "0 or more"),
        };
        if valid && value.is_finite() {
            Ok(())
        } else {
            Err(Error::usage(format!("--{flag} must be {range}, not {value}")))
        }
    }

    /// Like [`scalar`](Self::scalar), with the `code` of a custom loss.
    pub(crate) fn scalar_with(self, code: &Foreign<dyn CustomLoss>) -> ScalarLoss {
        if matches!(self, Self::Custom { .. }) { ScalarLoss::Custom(code.clone()) } else { self.scalar() }
    }

    /// For a joint loss, the loss of one score that it comes to on two classes.
    pub(crate) fn scalar(self) -> ScalarLoss {
        const ANY: f64 = f64::INFINITY;
        ScalarLoss::Piecewise(match self {
            Self::Logistic | Self::Multinomial => return ScalarLoss::Logistic(Logistic),
            Self::Custom { .. } => return ScalarLoss::Custom(Foreign::default()),
            Self::Poisson => return ScalarLoss::Poisson(LogLink(Poisson)),
            Self::Gamma => return ScalarLoss::Gamma(LogLink(Gamma)),
            Self::Tweedie(power) => return ScalarLoss::Tweedie(LogLink(Tweedie(power))),
            Self::Squared => Piecewise::regression(1.0, 0.0, -ANY, ANY),
            Self::Huber(delta) => Piecewise::regression(1.0, 0.0, -delta, delta),
            Self::Quantile(level) => Piecewise::regression(0.0, 0.0, -level, 1.0 - level),
            Self::EpsilonInsensitive(epsilon) => Piecewise::regression(0.0, epsilon, -1.0, 1.0),
            Self::SquaredEpsilonInsensitive(epsilon) => Piecewise::regression(0.5, epsilon, -ANY, ANY),
            Self::Hinge | Self::CrammerSinger => Piecewise::margin(0.0, 1.0),
            Self::SquaredHinge => Piecewise::margin(0.5, ANY),
            Self::SmoothedHinge => Piecewise::margin(1.0, 1.0),
        })
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", self.name())?;
        self.parameter().map_or(Ok(()), |(flag, value)| write!(out, " ({flag} {value})"))
    }
}

/// An enum, not a trait object, so that the loss is inlined into the loops over rows.
#[derive(Clone, Debug)]
pub(crate) enum ScalarLoss {
    Piecewise(Piecewise),
    Logistic(Logistic),
    Poisson(LogLink<Poisson>),
    Gamma(LogLink<Gamma>),
    Tweedie(LogLink<Tweedie>),
    Custom(Foreign<dyn CustomLoss>),
}

impl ScalarLoss {
    /// Whether the curvature is the same everywhere.
    pub fn is_quadratic(&self) -> bool {
        matches!(self, Self::Piecewise(loss) if loss.is_one_piece())
    }

    /// The largest size of a slope.
    pub fn steepest(&self) -> f64 {
        let (least, greatest) = self.slopes(1.0);
        if self.is_custom() { f64::INFINITY } else { greatest.max(-least) }
    }

    /// Nothing is known of such a loss at one target from what it is at another.
    pub fn is_custom(&self) -> bool {
        matches!(self, Self::Custom(_))
    }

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
            ScalarLoss::Gamma(loss) => out_of_line(|| loss.$($call)*),
            ScalarLoss::Tweedie(loss) => out_of_line(|| loss.$($call)*),
            ScalarLoss::Custom(loss) => out_of_line(|| loss.$($call)*),
        }
    };
}

impl RowLoss for ScalarLoss {
    #[inline(always)]
    fn value(&self, target: f64, score: f64) -> f64 {
        on_either!(self.value(target, score))
    }

    #[inline(always)]
    fn derivatives(&self, target: f64, score: f64) -> [f64; 3] {
        on_either!(self.derivatives(target, score))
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
    fn dual_step(&self, target: f64, dual: f64, score: f64, stiffness: f64) -> (f64, f64) {
        on_either!(self.dual_step(target, dual, score, stiffness))
    }

    #[inline(always)]
    fn reach(&self, target: f64) -> f64 {
        on_either!(self.reach(target))
    }

    fn smoothness(&self) -> f64 {
        on_either!(self.smoothness())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const LOSSES: [Loss; 13] = [
        Loss::Poisson,
        Loss::Gamma,
        Loss::Tweedie(1.2),
        Loss::Tweedie(1.9),
        Loss::Squared,
        Loss::Huber(0.7),
        Loss::Quantile(0.9),
        Loss::EpsilonInsensitive(0.3),
        Loss::SquaredEpsilonInsensitive(0.3),
        Loss::Logistic,
        Loss::Hinge,
        Loss::SquaredHinge,
        Loss::SmoothedHinge,
    ];

    /// The formulas as the documentation gives them.
    fn textbook(loss: Loss, y: f64, z: f64) -> f64 {
        let (r, m) = (y - z, y * z);
        match loss {
            Loss::Custom { .. } => unreachable!(),
            Loss::Squared => r * r / 2.0,
            Loss::Huber(delta) if r.abs() <= delta => r * r / 2.0,
            Loss::Huber(delta) => delta * (r.abs() - delta / 2.0),
            Loss::Quantile(t) => (t * r).max((t - 1.0) * r),
            Loss::EpsilonInsensitive(epsilon) => (r.abs() - epsilon).max(0.0),
            Loss::SquaredEpsilonInsensitive(epsilon) => (r.abs() - epsilon).max(0.0).powi(2),
            Loss::Logistic => (1.0 + (-m).exp()).ln(),
            Loss::Hinge => (1.0 - m).max(0.0),
            Loss::SquaredHinge => (1.0 - m).max(0.0).powi(2),
            Loss::SmoothedHinge if m >= 0.0 => (1.0 - m).max(0.0).powi(2) / 2.0,
            Loss::SmoothedHinge => 0.5 - m,
            Loss::Poisson => z.exp() - y - if y > 0.0 { y * (z - y.ln()) } else { 0.0 },
            Loss::Gamma => y / z.exp() - 1.0 - (y.ln() - z),
            Loss::Tweedie(p) => {
                y.powf(2.0 - p) / ((1.0 - p) * (2.0 - p)) - y * z.exp().powf(1.0 - p) / (1.0 - p)
                    + z.exp().powf(2.0 - p) / (2.0 - p)
            }
            Loss::Multinomial | Loss::CrammerSinger => unreachable!("these take several scores"),
        }
    }

    fn case() -> impl Strategy<Value = (Loss, f64, f64)> {
        (prop::sample::select(&LOSSES[..]), -3.0..3.0f64, -6.0..6.0f64).prop_map(|(loss, y, z)| match loss {
            Loss::Gamma => (loss, y.abs(), z / 4.0),
            Loss::Poisson | Loss::Tweedie(_) => (loss, y.max(0.0), z / 4.0),
            _ => (loss, if loss.classifies() { y.signum() } else { y }, z),
        })
    }

    proptest! {
        #![proptest_config(seeded(3000))]
        #[test]
        fn values_and_slopes_match_the_formulas((loss, y, z) in case()) {
            let (slope, curvature) = loss.scalar().dual_step(y, 0.0, z, 0.0);
            let [before, here, after] = [z - 1e-5, z, z + 1e-5].map(|z| textbook(loss, y, z));
            prop_assert!((loss.scalar().value(y, z) - here).abs() < 1e-12);
            prop_assert!((loss.scalar().precise_value(y, z.into()) - here).abs() < 1e-12);
            prop_assert!((loss.scalar().slopes(y).0..=loss.scalar().slopes(y).1).contains(&slope));
            prop_assert!((slope - (after - before) / 2e-5).abs() < 1e-5);
            let together = loss.scalar().derivatives(y, z);
            prop_assert!(together.iter().zip([here, slope, curvature]).all(|(one, other)| (one - other).abs() < 1e-12));
            prop_assert!((curvature - (after - 2.0 * here + before) / 1e-10).abs() < 1e-3);
            prop_assert!(curvature <= loss.scalar().smoothness() || loss.variance_power().is_some());
        }

        /// The step is optimal exactly when Fenchel-Young is an equality at the score it leads to.
        #[test]
        fn the_dual_step_closes_fenchel_young((loss, y, z) in case(), other in -6.0..6.0f64, power in -6.0..6.0f64) {
            let (scalar, stiffness) = (loss.scalar(), 10f64.powf(power));
            let old = scalar.dual_step(y, 0.0, other, 0.0).0;
            let (new, rate) = scalar.dual_step(y, old, z, stiffness);
            let excess = |z: f64| textbook(loss, y, z) + scalar.conjugate(y, new) - new * z;
            prop_assert!(excess(z - stiffness * (new - old)).abs() < 1e-8);
            prop_assert!(excess(other) > -1e-12);
            let [before, after] = [z - 1e-6, z + 1e-6].map(|z| scalar.dual_step(y, old, z, stiffness).0);
            prop_assert!((rate - (after - before) / 2e-6).abs() < 1e-4 * (1.0 + rate));
        }
    }

    #[test]
    fn a_step_under_a_log_link_stays_finite_at_extreme_scores() {
        for (loss, target) in
            [(Loss::Poisson, 0.0), (Loss::Poisson, 1e9), (Loss::Gamma, 1e-9), (Loss::Tweedie(1.5), 3.0)]
        {
            for (score, stiffness) in
                [-1e9, 1e9].into_iter().flat_map(|score| [0.0, 1e-200, 1.0, 1e30].map(|own| (score, own)))
            {
                let (dual, rate) = loss.scalar().dual_step(target, 0.0, score, stiffness);
                assert!(
                    dual.is_finite() && rate.is_finite() && dual * score >= 0.0,
                    "{loss} {score} {stiffness}"
                );
                assert!(loss.scalar().conjugate(target, dual).is_finite());
            }
        }
    }

    #[test]
    fn logistic_stays_finite_at_extreme_scores() {
        let loss = Loss::Logistic.scalar();
        assert_eq!([loss.value(1.0, 1e4), loss.value(1.0, -1e4)], [0.0, 1e4]);
        for (score, expected) in [(1e4, 0.0), (-1e4, -1.0)] {
            let dual = loss.dual_step(1.0, -0.5, score, 3.0).0;
            assert_eq!([dual, loss.conjugate(1.0, dual)], [expected, 0.0]);
        }
    }
}
