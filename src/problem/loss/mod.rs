//! Losses. For those of one score, the target is the label for regression, and +1 or -1 for classification.

mod binomial;
mod cox;
mod gamma;
mod inlined;
mod joint;
mod kind;
mod listwise;
mod log_link;
mod logistic;
mod negative_binomial;
mod pairwise;
mod piecewise;
mod poisson;
mod row_loss;
mod sample_loss;
mod scalar;
mod tweedie;
mod weighted;

use std::fmt;
use std::sync::Arc;

pub(crate) use cox::{Events, Ties};
pub(crate) use sample_loss::DIRECTIONS;
pub use sample_loss::SampleLoss;

pub(crate) use joint::{JointLoss, log_sum_exp};
use kind::Kind;
pub(crate) use kind::{Link, Parameter, Variance};
pub(crate) use logistic::sigmoid;
pub(crate) use piecewise::Piecewise;
pub use row_loss::CustomLoss;
/// Its name inside the crate, where it is every loss's.
pub(crate) use row_loss::CustomLoss as RowLoss;
pub(crate) use scalar::ScalarLoss;
use serde::{Deserialize, Serialize};
pub(crate) use weighted::WeightedLoss;

use super::Foreign;
use crate::error::{Error, Result};

/// Makes the enum from the table of losses, each of which has a [`Kind`].
macro_rules! losses {
    (
        $($(#[$doc:meta])* $name:ident $(($parameter:ident))? = $kind:path,)*
        ;
        $($(#[$later_doc:meta])* $later:ident $(($later_parameter:ident))? = $later_kind:path,)*
    ) => {
        /// The loss on each row. With score `z` and target `y`, `r = y - z` and `m = y z`. Where rows have
        /// more than two classes or several labels, a loss of one score is summed over one score for each.
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Loss {
            $($(#[$doc])* $name $((losses!(@type $parameter)))?,)*
            /// One that [`Problem::set_loss`](crate::Problem::set_loss) gave. A saved model keeps only this much of it.
            #[non_exhaustive]
            Custom {
                /// Whether its scores stand for classes.
                classifies: bool,
            },
            $($(#[$later_doc])* $later $((losses!(@type $later_parameter)))?,)*
        }

        losses!(@methods $($name $(($parameter))? = $kind,)* $($later $(($later_parameter))? = $later_kind,)*);
    };
    (@type $parameter:ident) => { f64 };
    (@methods $($name:ident $(($parameter:ident))? = $kind:path,)*) => {
        impl Loss {
            /// Every built-in loss, with the parameter that `given` has for it.
            pub(crate) fn all(given: impl Fn(Parameter) -> f64) -> impl Iterator<Item = Self> {
                [$({
                    $(let $parameter = $kind.parameter.map_or(0.0, &given);)?
                    Self::$name $(($parameter))?
                }),*].into_iter().filter(|loss| *loss != Self::CustomSample)
            }

            /// With the value of its parameter, or 0.
            fn kind(self) -> (Kind, f64) {
                match self {
                    $(Self::$name $(($parameter))? => ($kind, 0.0 $(+ $parameter)?),)*
                    Self::Custom { classifies } => (Kind { classifies, ..Kind::new("custom", |_| ScalarLoss::of(row_loss::Unknown { smoothness: f64::INFINITY })) }, 0.0),
                }
            }
        }
    };
}

// Models store a variant by its position, so new ones go at the end. A custom loss stands at the semicolon.
losses! {
    /// `r^2 / 2`
    Squared = inlined::SQUARED,
    /// `r^2 / 2` up to the given `|r|`, and linear beyond.
    Huber(delta) = inlined::HUBER,
    /// `max(t r, (t - 1) r)` for the given quantile `t`.
    Quantile(level) = inlined::QUANTILE,
    /// `max(0, |r| - epsilon)` for the given `epsilon`.
    EpsilonInsensitive(epsilon) = inlined::INSENSITIVE,
    /// `max(0, |r| - epsilon)^2` for the given `epsilon`.
    SquaredEpsilonInsensitive(epsilon) = inlined::SQUARED_INSENSITIVE,
    /// `ln(1 + exp(-m))`
    Logistic = inlined::LOGISTIC,
    /// `max(0, 1 - m)`
    Hinge = inlined::HINGE,
    /// `max(0, 1 - m)^2`
    SquaredHinge = inlined::SQUARED_HINGE,
    /// `0` from `m = 1` up, `(1 - m)^2 / 2` down to `m = 0`, and `1/2 - m` below.
    SmoothedHinge = inlined::SMOOTHED_HINGE,
    /// `ln(sum exp(z_k)) - z_y`, with a score `z_k` for each class.
    Multinomial = inlined::MULTINOMIAL,
    /// `max(z_k + [k != y]) - z_y`, with a score `z_k` for each class.
    CrammerSinger = inlined::CRAMMER_SINGER,
    /// `m - y - y ln(m / y)` with the mean `m = exp(z)`, for `y >= 0`.
    Poisson = inlined::POISSON,
    /// `y / m - 1 - ln(y / m)` with the mean `m = exp(z)`, for `y > 0`.
    Gamma = gamma::KIND,
    /// Half the Tweedie deviance of the mean `exp(z)` with the given power, between 1 and 2, for `y >= 0`.
    Tweedie(power) = tweedie::KIND,
    ;
    /// Half the binomial deviance of the chance `1 / (1 + exp(-z))`, for a share `y` from 0 to 1.
    Binomial = binomial::KIND,
    /// Half the negative binomial deviance of the mean `exp(z)` with the given `theta`, for `y >= 0`.
    NegativeBinomial(theta) = negative_binomial::KIND,
    /// For a query: the sum of `max(0, 1 - (z_i - z_k))^2` over its pairs of rows with `y_i > y_k`.
    Pairwise = pairwise::KIND,
    /// For a query: the sum of `y_i (ln(sum exp(z_k)) - z_i)`, for `y >= 0`.
    Listwise = listwise::KIND,
    /// Minus the logarithm of Cox's partial likelihood, with Efron's rule for ties.
    Cox = cox::KIND,
    /// The same with Breslow's.
    CoxBreslow = cox::KIND,
    /// One that [`Problem::set_sample_loss`](crate::Problem::set_sample_loss) gave.
    CustomSample = sample_loss::CUSTOM,
}

impl Loss {
    pub(crate) fn name(self) -> &'static str {
        self.kind().0.name
    }

    /// The option that sets this loss's parameter, and the value.
    pub(crate) fn parameter(self) -> Option<(Parameter, f64)> {
        let (kind, value) = self.kind();
        kind.parameter.map(|parameter| (parameter, value))
    }

    pub(crate) fn classifies(self) -> bool {
        self.kind().0.classifies
    }

    pub(crate) fn gives_chances(self) -> bool {
        matches!(self, Self::Logistic | Self::Multinomial)
    }

    pub(crate) fn link(self) -> Link {
        self.kind().0.link
    }

    pub(crate) fn variance(self) -> Variance {
        self.kind().0.variance
    }

    pub(crate) fn variance_power(self) -> Option<f64> {
        let (kind, value) = self.kind();
        (kind.variance_power)(value)
    }

    pub(crate) fn has_tails(self) -> bool {
        self.kind().0.has_tails
    }

    pub(crate) fn joint(self) -> Option<JointLoss> {
        match self {
            Self::Multinomial => Some(JointLoss::Multinomial),
            Self::CrammerSinger => Some(JointLoss::CrammerSinger),
            _ => None,
        }
    }

    pub(crate) fn takes_queries(self) -> bool {
        matches!(self, Self::Pairwise | Self::Listwise | Self::CustomSample)
    }

    /// With the `code` of a custom one.
    pub(crate) fn of_queries(self, code: &Foreign<dyn SampleLoss>) -> Option<Arc<dyn SampleLoss>> {
        match self {
            Self::Pairwise => Some(Arc::new(pairwise::Pairwise)),
            Self::Listwise => Some(Arc::new(listwise::Listwise)),
            _ => code.0.clone().filter(|_| self == Self::CustomSample),
        }
    }

    /// For Cox's.
    pub(crate) fn ties(self) -> Option<Ties> {
        match self {
            Self::Cox => Some(Ties::Efron),
            Self::CoxBreslow => Some(Ties::Breslow),
            _ => None,
        }
    }

    /// Whether a sample is several rows. Its models then have no intercept.
    pub(crate) fn ties_rows(self) -> bool {
        self.takes_queries() || self.ties().is_some()
    }

    /// The amounts that it takes for labels, and those in words.
    pub(crate) fn labels(self) -> (std::ops::RangeInclusive<f64>, &'static str) {
        match self.link() {
            Link::Identity => (f64::MIN..=f64::MAX, "that are numbers"),
            Link::Log if self.has_tails() => (0.0..=f64::MAX, "of 0 or more"),
            Link::Log => (0f64.next_up()..=f64::MAX, "above 0; tweedie takes zeros"),
            Link::Logit => (0.0..=1.0, "from 0 to 1, the share of each row's trials that succeeded"),
        }
    }

    pub(crate) fn validate(self) -> Result<()> {
        match self.parameter() {
            Some((Parameter { flag, range, is_valid, .. }, value))
                if !(value.is_finite() && is_valid(value)) =>
            {
                Err(Error::usage(format!("--{flag} must be {range}, not {value}")))
            }
            _ => Ok(()),
        }
    }

    /// Like [`scalar`](Self::scalar), with the `code` of a custom loss.
    pub(crate) fn scalar_with(self, code: &Foreign<dyn CustomLoss>) -> ScalarLoss {
        match (self, &code.0) {
            (Self::Custom { .. }, Some(code)) => ScalarLoss::Other(code.clone()),
            _ => self.scalar(),
        }
    }

    /// For a joint loss, the loss of one score that it comes to on two classes.
    pub(crate) fn scalar(self) -> ScalarLoss {
        let (kind, value) = self.kind();
        (kind.build)(value)
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}", self.name(), if *self == Self::CoxBreslow { " (ties breslow)" } else { "" })?;
        self.parameter().map_or(Ok(()), |(parameter, value)| write!(out, " ({} {value})", parameter.flag))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const LOSSES: [Loss; 16] = [
        Loss::Binomial,
        Loss::NegativeBinomial(0.3),
        Loss::NegativeBinomial(20.0),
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
        let log_ratio = |a: f64, b: f64| if a > 0.0 { a * (a / b).ln() } else { 0.0 };
        match loss {
            Loss::Binomial => {
                log_ratio(y, 1.0 / (1.0 + (-z).exp())) + log_ratio(1.0 - y, 1.0 / (1.0 + z.exp()))
            }
            Loss::NegativeBinomial(t) => log_ratio(y, z.exp()) - log_ratio(y + t, z.exp() + t),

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
            _ => unreachable!("these take several scores"),
        }
    }

    fn case() -> impl Strategy<Value = (Loss, f64, f64)> {
        (prop::sample::select(&LOSSES[..]), -3.0..3.0f64, -6.0..6.0f64).prop_map(|(loss, y, z)| match loss {
            Loss::Gamma => (loss, y.abs(), z / 4.0),
            Loss::Binomial => (loss, (y / 4.0 + 0.5).clamp(0.0, 1.0), z),
            Loss::Poisson | Loss::Tweedie(_) | Loss::NegativeBinomial(_) => (loss, y.max(0.0), z / 4.0),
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
            let together = loss.scalar().value_and_derivatives(y, z);
            prop_assert!(together.iter().zip([here, slope, curvature]).all(|(one, other)| (one - other).abs() < 1e-12));
            prop_assert!((curvature - (after - 2.0 * here + before) / 1e-10).abs() < 1e-3);
            prop_assert!(curvature <= loss.scalar().smoothness() || loss.link() == Link::Log);
        }

        /// The step is optimal exactly when Fenchel-Young is an equality at the score it leads to.
        #[test]
        fn the_dual_step_closes_fenchel_young((loss, y, z) in case(), other in -6.0..6.0f64, power in -6.0..6.0f64) {
            let (scalar, row_curvature) = (loss.scalar(), 10f64.powf(power));
            let old = scalar.dual_step(y, 0.0, other, 0.0).0;
            let (new, rate) = scalar.dual_step(y, old, z, row_curvature);
            let excess = |z: f64| textbook(loss, y, z) + scalar.conjugate(y, new) - new * z;
            prop_assert!(excess(z - row_curvature * (new - old)).abs() < 1e-8);
            prop_assert!(excess(other) > -1e-12);
            let [before, after] = [z - 1e-6, z + 1e-6].map(|z| scalar.dual_step(y, old, z, row_curvature).0);
            prop_assert!((rate - (after - before) / 2e-6).abs() < 1e-4 * (1.0 + rate));
        }
    }

    #[test]
    fn a_step_under_a_log_link_stays_finite_at_extreme_scores() {
        for (loss, target) in
            [(Loss::Poisson, 0.0), (Loss::Poisson, 1e9), (Loss::Gamma, 1e-9), (Loss::Tweedie(1.5), 3.0)]
        {
            for (score, row_curvature) in
                [-1e9, 1e9].into_iter().flat_map(|score| [0.0, 1e-200, 1.0, 1e30].map(|own| (score, own)))
            {
                let (dual, rate) = loss.scalar().dual_step(target, 0.0, score, row_curvature);
                assert!(
                    dual.is_finite() && rate.is_finite() && dual * score >= 0.0,
                    "{loss} {score} {row_curvature}"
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
