//! A sum of many numbers that is rounded about once (Neumaier 1974).

use twofloat::TwoFloat;

/// What was lost joins the sum after so many terms, which keeps its own error far below one rounding.
const RUN: u32 = 1024;

/// Unlike a [`TwoFloat`], each term waits for only one addition of the last.
#[derive(Clone, Copy, Default)]
pub(super) struct CompensatedSum {
    sum: f64,
    lost: f64,
    terms: u32,
}

impl CompensatedSum {
    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        let sum = TwoFloat::new_add(self.sum, term);
        *self = Self { sum: sum.hi(), lost: self.lost + sum.lo(), terms: self.terms + 1 };
        if self.terms == RUN {
            *self = Self::of(self.total());
        }
    }

    pub fn join(self, other: Self) -> Self {
        Self::of(self.total() + other.total())
    }

    pub fn get(self) -> f64 {
        self.sum + self.lost
    }

    fn total(self) -> TwoFloat {
        TwoFloat::new_add(self.sum, self.lost)
    }

    fn of(total: TwoFloat) -> Self {
        Self { sum: total.hi(), lost: total.lo(), terms: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_terms_survive_beside_a_large_one() {
        let (mut one, mut other) = (CompensatedSum::default(), CompensatedSum::default());
        one.add(1e20);
        (0..5000).for_each(|_| one.add(0.25));
        other.add(-1e20);
        assert_eq!(one.join(other).get(), 1250.0);
    }
}
