//! The cross-entropy of a softmax over a query's rows. With one chosen row it is the conditional logit.

use super::{DIRECTIONS, Kind, SampleLoss, Variance};
use crate::matrix::{add_multiple, exp, vectorized};

pub(super) const KIND: Kind =
    Kind { variance: Variance::Known, has_tails: true, ..Kind::of_samples("listwise") };

pub(super) struct Listwise;

/// Fills in the softmax. Returns the largest score, and the logarithm of the sum of exponentials less that.
fn softmax(scores: &[f64], chances: &mut [f64]) -> (f64, f64) {
    let top = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    vectorized!(|| chances.iter_mut().zip(scores).for_each(|(chance, score)| *chance = exp(score - top)));
    let best = scores.iter().position(|&score| score == top).unwrap_or(0);
    // The others are summed apart, so that a loss near 0 keeps its digits.
    let rest = chances[..best].iter().sum::<f64>() + chances[best + 1..].iter().sum::<f64>();
    let share = 1.0 / (1.0 + rest);
    chances.iter_mut().for_each(|chance| *chance *= share);
    (top, rest.ln_1p())
}

impl SampleLoss for Listwise {
    fn value_and_slopes(&self, labels: &[f64], scores: &[f64], slopes: &mut [f64]) -> f64 {
        let ((top, excess), total) = (softmax(scores, slopes), labels.iter().sum::<f64>());
        slopes.iter_mut().zip(labels).for_each(|(slope, label)| *slope = total * *slope - label);
        labels.iter().zip(scores).map(|(label, score)| label * (top - score + excess)).sum()
    }

    fn smoothness(&self, labels: &[f64]) -> f64 {
        labels.iter().sum::<f64>() / 2.0
    }

    fn curve(&self, labels: &[f64], scores: &[f64], directions: &mut [[f64; DIRECTIONS]]) {
        let (total, mut chances, mut means) =
            (labels.iter().sum::<f64>(), vec![0.0; scores.len()], [0.0; DIRECTIONS]);
        softmax(scores, &mut chances);
        vectorized!(|| {
            for (own, chance) in directions.iter().zip(&chances) {
                add_multiple(&mut means, *chance, *own);
            }
            for (own, chance) in directions.iter_mut().zip(&chances) {
                own.iter_mut().zip(&means).for_each(|(own, mean)| *own = total * chance * (*own - mean));
            }
        });
    }
}
