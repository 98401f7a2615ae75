//! The penalty's side of a bound, where each feature has a [`Term`] of its own.
//!
//! A weight with no l2 term and no bound on some side needs the pressure that way to be at most its `l1`, so
//! the dual variables shrink by a factor `t`. The conjugates are convex, so they then come to at most `t` times
//! their sum at `mu`, plus `1 - t` times their sum at 0.

use crate::problem::Term;

/// Over some outputs of the features so far.
#[derive(Clone, Copy)]
pub(super) struct TermSums {
    /// The largest `t` that the features with a penalty allow.
    shrink: f64,
    at_mu: f64,
    at_zero: f64,
    /// Of the terms of those two.
    size: f64,
    /// For the free features, the sum of the squares of their pressures over their norms. No `t` mends that.
    pub free_squares: f64,
    /// Whether there is any, however small.
    has_free_pressure: bool,
}

impl TermSums {
    pub const NONE: Self = Self {
        shrink: 1.0,
        at_mu: 0.0,
        at_zero: 0.0,
        size: 0.0,
        free_squares: 0.0,
        has_free_pressure: false,
    };

    /// For a cell whose `mu` is known to within `slack`.
    pub fn add(&mut self, term: Term, mu: f64, slack: f64, norm: f64) {
        let pressure = term.pressure(mu) + slack;
        if term.is_free() && pressure > 0.0 {
            (self.free_squares, self.has_free_pressure) =
                (self.free_squares + (pressure / norm).powi(2), true);
        } else if term.l2 == 0.0 && pressure > term.l1 {
            self.shrink = self.shrink.min(term.l1 / pressure * (1.0 - 4.0 * f64::EPSILON));
        }
        let ([below, above], at_zero) =
            ([mu - slack, mu + slack].map(|mu| term.conjugate(mu)), term.conjugate(0.0));
        // A NaN must spoil the bound, and `max` would drop it.
        self.at_mu += below.0.max(above.0) + 0.0 * (below.0 + above.0);
        (self.at_zero, self.size) = (self.at_zero + at_zero.0, self.size + below.1.max(above.1) + at_zero.1);
    }

    pub fn join(self, other: &Self) -> Self {
        Self {
            shrink: self.shrink.min(other.shrink),
            at_mu: self.at_mu + other.at_mu,
            at_zero: self.at_zero + other.at_zero,
            size: self.size + other.size,
            free_squares: self.free_squares + other.free_squares,
            has_free_pressure: self.has_free_pressure || other.has_free_pressure,
        }
    }

    /// The factor that makes the dual variables feasible; or with `overlooks_free`, feasible for the other features.
    pub fn shrink(&self, overlooks_free: bool) -> f64 {
        if self.has_free_pressure && !overlooks_free { 0.0 } else { self.shrink }
    }

    /// The most that the conjugates come to at that factor, if their sums can be off by `share`.
    pub fn paid(&self, shrink: f64, share: f64) -> f64 {
        shrink * self.at_mu + (1.0 - shrink) * self.at_zero + share * self.size
    }
}
