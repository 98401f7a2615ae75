//! `m - y - y ln(m / y)` for a count `y` and its mean `m = exp(z)`.

use super::log_link::{Family, excess_of_entropy, excess_of_exp};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Poisson;

impl Family for Poisson {
    fn power(self) -> f64 {
        1.0
    }

    #[inline(always)]
    fn scale(self, label: f64) -> f64 {
        label
    }

    #[inline(always)]
    fn shape(self, distance: f64) -> f64 {
        excess_of_exp(distance)
    }

    #[inline(always)]
    fn derivatives(self, distance: f64) -> (f64, f64) {
        let slope = distance.exp_m1();
        (slope, if distance < -1.0 { distance.exp() } else { slope + 1.0 })
    }

    #[inline(always)]
    fn conjugate(self, slope: f64) -> f64 {
        excess_of_entropy(slope)
    }
}
