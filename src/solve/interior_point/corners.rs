//! One row's part in the interior-point method.
//!
//! Its loss is the largest of a few linear pieces, and its slope is a mean of theirs with shares `q`. Each
//! piece lies below the largest by a slack `u`, and the central path has `q u = tau` for all of them.
//! With `theta = q / u`, Newton's equations for that come to
//!
//! ```text
//! h  = the piece after the step + (tau - correction) / q
//! dq = theta (h - mean h),    the mean weighted by theta
//! du = (tau - correction) / q - u - (h - mean h)
//! ```
//!
//! A quadratic stretch, as in Huber's loss, only takes `softness * slope` off the score.

use crate::problem::{Objective, RowLoss, WeightedLoss};
use crate::solve::hessian::Variables;

/// The numbers that each piece has on disk: `q`, `u`, `dq` and `du`.
pub(super) type Corner = [f64; 4];

/// Is pointed at one block of one row after another.
pub(super) struct Corners {
    variables: Variables,
    softness: f64,
    dead_zone: f64,
    class: usize,
    /// Of the pieces, for a loss of one score. Under a joint loss, piece `k` is the score of class `k`.
    slopes: [f64; 3],
    pieces: Vec<f64>,
    thetas: Vec<f64>,
    /// The piece with the largest theta. Differences from it lose no digits.
    pivot: usize,
    total_theta: f64,
    h: Vec<f64>,
}

impl Corners {
    /// For each block of a row.
    pub fn count(objective: &Objective) -> usize {
        let has_dead_zone = objective.loss.piecewise().is_some_and(|loss| loss.dead_zone > 0.0);
        if objective.is_joint() { objective.outputs } else { 2 + usize::from(has_dead_zone) }
    }

    pub fn new(objective: &Objective, variables: Variables) -> Self {
        let (softness, dead_zone) =
            objective.loss.piecewise().map_or((0.0, 0.0), |loss| (loss.softness, loss.dead_zone));
        let zeros = || vec![0.0; Self::count(objective)];
        let (pieces, thetas, h) = (zeros(), zeros(), zeros());
        Self {
            variables,
            softness,
            dead_zone,
            class: 0,
            slopes: [0.0; 3],
            pieces,
            thetas,
            pivot: 0,
            total_theta: 0.0,
            h,
        }
    }

    /// `scores` are the block's. With `first_slack`, the corners are first put near the central path.
    #[inline(always)]
    pub fn take_row(
        &mut self,
        loss: WeightedLoss,
        class: usize,
        scores: &[f64],
        corners: &mut [Corner],
        first_slack: Option<f64>,
    ) {
        let (least, greatest) = loss.loss.slopes(loss.target);
        (self.class, self.slopes) = (class, [least, greatest, 0.0]);
        if let Some(slack) = first_slack {
            self.measure_pieces(loss.target - loss.offset, scores, 0.0);
            let top = self.pieces.iter().fold(f64::NEG_INFINITY, |top, &piece| top.max(piece));
            let product = 1.0 / self.pieces.iter().map(|piece| 1.0 / (top - piece + slack)).sum::<f64>();
            for (corner, piece) in corners.iter_mut().zip(&self.pieces) {
                *corner = [product / (top - piece + slack), top - piece + slack, 0.0, 0.0];
            }
        }
        self.measure_pieces(
            loss.target - loss.offset,
            scores,
            self.softness * self.mean_slope(corners.iter().map(|corner| corner[0])),
        );
        (self.pivot, self.total_theta) = (0, 0.0);
        for (piece, &[q, u, ..]) in corners.iter().enumerate() {
            self.thetas[piece] = q / u;
            self.total_theta += q / u;
            self.pivot = if self.thetas[piece] > self.thetas[self.pivot] { piece } else { self.pivot };
        }
    }

    #[inline(always)]
    fn measure_pieces(&mut self, target: f64, scores: &[f64], give: f64) {
        for (piece, value) in self.pieces.iter_mut().enumerate() {
            *value = if self.variables.is_joint {
                scores[piece] - scores[self.class] + f64::from(piece != self.class)
            } else {
                self.slopes[piece] * (scores[0] - target - give) - self.dead_zone * self.slopes[piece].abs()
            };
        }
    }

    #[inline(always)]
    fn mean_slope(&self, shares: impl Iterator<Item = f64>) -> f64 {
        shares.zip(self.slopes).map(|(share, slope)| share * slope).sum()
    }

    /// Sets the block's `slopes` from the shares, or their changes from the shares' changes, times `factor`.
    #[inline(always)]
    pub fn write_slopes(&self, shares: impl Iterator<Item = f64>, factor: f64, slopes: &mut [f64]) {
        if !self.variables.is_joint {
            slopes[0] = factor * self.mean_slope(shares);
            return;
        }
        slopes.iter_mut().zip(shares).for_each(|(slope, share)| *slope = factor * share);
        slopes[self.class] = 0.0;
        slopes[self.class] = -slopes.iter().sum::<f64>();
    }

    /// How fast the slope would follow the score without softness.
    #[inline(always)]
    fn stiff_curvature(&self) -> f64 {
        let pairs = (0..self.thetas.len()).flat_map(|one| (0..one).map(move |other| (one, other)));
        pairs
            .map(|(one, other)| self.between(one, other) * (self.slopes[one] - self.slopes[other]).powi(2))
            .sum()
    }

    #[inline(always)]
    fn between(&self, one: usize, other: usize) -> f64 {
        self.thetas[one] * (self.thetas[other] / self.total_theta)
    }

    /// The share of a change of the slope that softness leaves.
    #[inline(always)]
    fn yielded(&self) -> f64 {
        if self.softness > 0.0 { 1.0 / (1.0 + self.softness * self.stiff_curvature()) } else { 1.0 }
    }

    /// Sets the row's weight in each of the block's Gram matrices.
    #[inline(always)]
    pub fn write_curvatures(&self, weight: f64, curvatures: &mut [f64]) {
        if !self.variables.is_joint {
            curvatures[0] = weight * self.stiff_curvature() * self.yielded();
            return;
        }
        for ((one, other), curvature) in self.variables.pairs().zip(curvatures) {
            *curvature = weight * self.between(one, other);
        }
    }

    /// Leaves `h - mean h`.
    #[inline(always)]
    fn centre(&mut self, h: impl Fn(&Self, usize) -> f64) {
        let (of_pivot, mut mean) = (h(self, self.pivot), 0.0);
        for piece in 0..self.h.len() {
            self.h[piece] = h(self, piece) - of_pivot;
            mean += self.thetas[piece] / self.total_theta * self.h[piece];
        }
        self.h.iter_mut().for_each(|h| *h -= mean);
    }

    #[inline(always)]
    fn share_changes(&self) -> impl Iterator<Item = f64> {
        self.thetas.iter().zip(&self.h).map(|(theta, h)| theta * h)
    }

    /// Sets what one term of `h`, given a piece's place and value, adds to the block's `slopes` while the scores stand still.
    #[inline(always)]
    pub fn write_response(&mut self, term: impl Fn(usize, f64) -> f64, weight: f64, slopes: &mut [f64]) {
        self.centre(|own, piece| term(piece, own.pieces[piece]));
        self.write_slopes(self.share_changes(), weight * self.yielded(), slopes);
    }

    /// Sets `dq` and `du` for these changes of the scores. The correction is `share` times their product as it was.
    #[inline(always)]
    pub fn follow(&mut self, changes: &[f64], tau: f64, share: f64, corners: &mut [Corner]) {
        let aim = |[q, _, dq, du]: Corner| (tau - share * dq * du) / q;
        let h = |own: &Self, piece: usize, give: f64| {
            let change =
                if own.variables.is_joint { changes[piece] } else { own.slopes[piece] * (changes[0] - give) };
            own.pieces[piece] + change + aim(corners[piece])
        };
        self.centre(|own, piece| h(own, piece, 0.0));
        if self.softness > 0.0 {
            let give = self.softness * self.mean_slope(self.share_changes()) * self.yielded();
            self.centre(|own, piece| h(own, piece, give));
        }
        for ((corner, theta), h) in corners.iter_mut().zip(&self.thetas).zip(&self.h) {
            *corner = [corner[0], corner[1], theta * h, aim(*corner) - corner[1] - h];
        }
    }
}
