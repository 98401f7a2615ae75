//! A loss on all the rows of a query. The built-in ones and a user's own are all this trait.

use super::row_loss::Unknown;
use super::{Kind, ScalarLoss};

/// Directions that a Hessian multiplies at once.
pub(crate) const DIRECTIONS: usize = 32;
/// The step of a finite difference, in scores.
const STEP: f64 = 1e-5;

/// A loss on the scores of several rows, which is convex, has a continuous gradient, and is never negative.
///
/// It needs no conjugate: the bound is made from its tangents. Test it with [`check_sample_loss`](crate::custom::check_sample_loss).
pub trait SampleLoss: Send + Sync {
    /// Returns the loss of one query whose rows have these labels and scores, and fills in its derivative by each score.
    fn value_and_slopes(&self, labels: &[f64], scores: &[f64], slopes: &mut [f64]) -> f64;

    /// At least the largest eigenvalue that its Hessian can have. One that is known saves passes.
    fn smoothness(&self, _labels: &[f64]) -> f64 {
        f64::INFINITY
    }

    /// Replaces directions, side by side, by the Hessian times them. It is no part of the interface.
    #[doc(hidden)]
    fn curve(&self, labels: &[f64], scores: &[f64], directions: &mut [[f64; DIRECTIONS]]) {
        let mut ends = [vec![0.0; scores.len()], vec![0.0; scores.len()]];
        for lane in 0..DIRECTIONS {
            let size = directions.iter().fold(0.0f64, |largest, own| largest.max(own[lane].abs()));
            if size == 0.0 {
                continue;
            }
            for (slopes, step) in ends.iter_mut().zip([-STEP / size, STEP / size]) {
                let moved: Vec<f64> =
                    scores.iter().zip(&*directions).map(|(score, own)| score + step * own[lane]).collect();
                self.value_and_slopes(labels, &moved, slopes);
            }
            for (row, own) in directions.iter_mut().enumerate() {
                own[lane] = (ends[1][row] - ends[0][row]) * (size / (2.0 * STEP));
            }
        }
    }
}

impl Kind {
    /// A loss that ties rows together.
    pub const fn of_samples(name: &'static str) -> Self {
        Self::new(name, |_| ScalarLoss::of(Unknown { smoothness: 1.0 }))
    }
}

pub(super) const CUSTOM: Kind = Kind::of_samples("custom");

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::problem::{Foreign, Loss, check_sample_loss};
    use crate::testing::seeded;

    /// The formulas as the documentation gives them.
    fn textbook(loss: Loss, labels: &[f64], scores: &[f64]) -> f64 {
        let rows = || labels.iter().zip(scores);
        let total: f64 = scores.iter().map(|score| score.exp()).sum();
        let of_row = |(y, z): (&f64, &f64)| match loss {
            Loss::Listwise => y * (total.ln() - z),
            _ => rows().filter(|other| other.0 < y).map(|other| (1.0 - (z - other.1)).max(0.0).powi(2)).sum(),
        };
        rows().map(of_row).sum()
    }

    /// Has only what a user must give.
    struct Bare<'a>(&'a dyn SampleLoss);

    impl SampleLoss for Bare<'_> {
        fn value_and_slopes(&self, labels: &[f64], scores: &[f64], slopes: &mut [f64]) -> f64 {
            self.0.value_and_slopes(labels, scores, slopes)
        }
    }

    proptest! {
        #![proptest_config(seeded(300))]
        #[test]
        fn values_slopes_and_hessians_match_the_formulas(
            named in prop::sample::select(vec![Loss::Pairwise, Loss::Listwise]),
            rows in prop::collection::vec((0..9u8, -2.0..2.0f64, -1.0..1.0f64), 1..25),
        ) {
            let loss = named.of_queries(&Foreign::default()).unwrap();
            let (labels, scores): (Vec<f64>, Vec<f64>) = rows.iter().map(|row| (f64::from(row.0) / 2.0, row.1)).unzip();
            let mut slopes = vec![0.0; rows.len()];
            prop_assert!((loss.value_and_slopes(&labels, &scores, &mut slopes) - textbook(named, &labels, &scores)).abs() < 1e-10);
            let at = |step: f64| textbook(named, &labels, &Vec::from_iter(rows.iter().map(|row| row.1 + step * row.2)));
            let along: f64 = slopes.iter().zip(&rows).map(|(slope, row)| slope * row.2).sum();
            prop_assert!(((at(1e-6) - at(-1e-6)) / 2e-6 - along).abs() < 1e-5);

            let has_kink = scores.iter().any(|one| scores.iter().any(|other| (one - other - 1.0).abs() < 1e-4));
            let mut exact: Vec<_> = rows.iter().map(|row| [row.2; DIRECTIONS]).collect();
            let mut differenced = exact.clone();
            loss.curve(&labels, &scores, &mut exact);
            Bare(&*loss).curve(&labels, &scores, &mut differenced);
            prop_assert!(has_kink || exact.iter().zip(differenced).all(|(one, other)| (one[3] - other[3]).abs() < 1e-6));
        }
    }

    #[test]
    fn the_check_passes_these_and_refuses_a_wrong_slope() {
        struct Halved;
        impl SampleLoss for Halved {
            fn value_and_slopes(&self, _: &[f64], scores: &[f64], slopes: &mut [f64]) -> f64 {
                slopes.copy_from_slice(scores);
                scores.iter().map(|score| score * score).sum()
            }
        }
        for named in [Loss::Pairwise, Loss::Listwise] {
            check_sample_loss(&*named.of_queries(&Foreign::default()).unwrap(), &[0.0, 2.0, 1.0, 0.0])
                .unwrap();
        }
        assert!(check_sample_loss(&Halved, &[0.0, 1.0]).is_err());
    }
}
