//! Minimises a quadratic model exactly, by an active-set method:
//!
//! ```text
//! gradient . d + d' (hessian + diag(damping)) d / 2 + penalty(start + d)
//! ```
//!
//! With the signs of the non-zero weights fixed, the minimum is one linear solve. A weight that
//! would cross zero on the way is dropped, and a zero weight whose slope passes the l1 threshold is
//! added. Coordinate descent alone would need a number of sweeps that grows with the condition number.

use super::cholesky::Cholesky;
use crate::matrix::{Row, soft_threshold, vectorized};
use crate::problem::ElasticNet;

/// Every round lowers the model, so stopping early still gives a step that descends.
const MAX_ROUNDS: usize = 200;

/// Slopes this close to the threshold are rounding, as between two copies of one feature.
const SLACK: f64 = 1e-10;

pub(super) struct Quadratic<'a> {
    /// Symmetric, with as many rows as `start` has items.
    pub hessian: &'a [f64],
    pub gradient: &'a [f64],
    /// Above zero, which keeps the system solvable when features are collinear.
    pub damping: &'a [f64],
    pub start: &'a [f64],
    pub penalty: ElasticNet,
    /// Variables from here on have no penalty.
    pub penalised: usize,
}

impl Quadratic<'_> {
    /// Turns a guess at `d` into the minimiser. `room` is as large as the Hessian.
    pub fn minimise(&self, moves: &mut [f64], room: &mut [f64]) {
        let mut factor = Cholesky::new(room, moves.len());
        let mut active = Vec::new();
        let mut entering: Vec<usize> =
            (0..moves.len()).filter(|&j| self.weight(j, moves) != 0.0 || self.l1(j) == 0.0).collect();
        vectorized(
            #[inline(always)]
            || {
                for _ in 0..MAX_ROUNDS {
                    for variable in entering {
                        let row = self.row(variable);
                        let mut others: Vec<f64> = active.iter().map(|&other| row[other]).collect();
                        factor.append(&mut others, self.diagonal(variable), self.damping[variable]);
                        active.push(variable);
                    }
                    self.minimise_with_signs(moves, &mut active, &mut factor);
                    entering = self.add_violators(moves, &active);
                    if entering.is_empty() {
                        break;
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn row(&self, variable: usize) -> &[f64] {
        &self.hessian[variable * self.start.len()..][..self.start.len()]
    }

    fn l1(&self, variable: usize) -> f64 {
        if variable < self.penalised { self.penalty.l1 } else { 0.0 }
    }

    fn l2(&self, variable: usize) -> f64 {
        if variable < self.penalised { self.penalty.l2 } else { 0.0 }
    }

    fn diagonal(&self, variable: usize) -> f64 {
        self.row(variable)[variable].max(0.0) + self.damping[variable] + self.l2(variable)
    }

    fn weight(&self, variable: usize, moves: &[f64]) -> f64 {
        self.start[variable] + moves[variable]
    }

    /// The slope of all but the l1 term.
    #[inline(always)]
    fn slope(&self, variable: usize, moves: &[f64]) -> f64 {
        let own = self.damping[variable] * moves[variable] + self.l2(variable) * self.weight(variable, moves);
        self.gradient[variable] + Row::Dense(self.row(variable)).dot(moves) + own
    }

    #[inline(always)]
    fn minimise_with_signs(&self, moves: &mut [f64], active: &mut Vec<usize>, factor: &mut Cholesky) {
        let sign = |j: usize| if self.l1(j) > 0.0 { self.weight(j, moves).signum() } else { 0.0 };
        let mut signs: Vec<f64> = active.iter().map(|&j| sign(j)).collect();
        let mut descent = Vec::with_capacity(active.len());
        for (&j, sign) in active.iter().zip(&signs) {
            descent.push(-self.slope(j, moves) - self.l1(j) * sign);
        }
        loop {
            let mut step = descent.clone();
            factor.solve(&mut step);
            let weight = |place: usize| self.weight(active[place], moves);
            let crossings =
                (0..active.len()).filter(|&place| signs[place] * (weight(place) + step[place]) < 0.0);
            let first = crossings
                .map(|place| (place, -weight(place) / step[place]))
                .min_by(|a, b| a.1.total_cmp(&b.1));
            let length = first.map_or(1.0, |(_, length)| length.clamp(0.0, 1.0));
            for ((&j, step), descent) in active.iter().zip(&step).zip(&mut descent) {
                moves[j] += length * step;
                *descent *= 1.0 - length;
            }
            let Some((place, _)) = first else { return };
            let dropped = active.remove(place);
            moves[dropped] = -self.start[dropped];
            factor.remove(place);
            descent.remove(place);
            signs.remove(place);
        }
    }

    /// Takes a coordinate step on each zero weight that should not be zero, and returns those.
    #[inline(always)]
    fn add_violators(&self, moves: &mut [f64], active: &[usize]) -> Vec<usize> {
        let (mut idle, mut entering) = (vec![true; moves.len()], Vec::new());
        active.iter().for_each(|&j| idle[j] = false);
        for j in (0..moves.len()).filter(|&j| idle[j]) {
            let slope = self.slope(j, moves);
            if slope.abs() > self.l1(j) * (1.0 + SLACK) {
                moves[j] -= soft_threshold(slope, self.l1(j)) / self.diagonal(j);
                entering.extend((self.weight(j, moves) != 0.0).then_some(j));
            }
        }
        entering
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const SIZE: usize = 9;

    proptest! {
        #![proptest_config(seeded(300))]
        /// Fewer rows than variables, so the Hessian is singular.
        #[test]
        fn the_result_meets_the_optimality_conditions(
            rows in prop::collection::vec(prop::array::uniform9(-1.0..1.0f64), 2..8),
            start in prop::array::uniform9(prop::sample::select(vec![0.0, 0.0, 1.0, -2.0])),
            l1 in prop::sample::select(vec![0.0, 0.05, 0.5]),
            l2 in prop::sample::select(vec![0.0, 0.3]),
        ) {
            let sum = |term: &dyn Fn(&[f64; SIZE]) -> f64| rows.iter().map(term).sum::<f64>();
            let hessian: Vec<f64> = (0..SIZE * SIZE).map(|cell| sum(&|row| row[cell / SIZE] * row[cell % SIZE])).collect();
            let gradient: Vec<f64> = (0..SIZE).map(|j| sum(&|row| row[j] * 3.0 * row[0])).collect();
            let penalty = ElasticNet { l1, l2 };
            let model = Quadratic { hessian: &hessian, gradient: &gradient, damping: &[1e-7; SIZE], start: &start, penalty, penalised: SIZE - 1 };
            let mut moves = [0.0; SIZE];
            model.minimise(&mut moves, &mut [0.0; SIZE * SIZE]);
            let point: [f64; SIZE] = std::array::from_fn(|j| start[j] + moves[j]);
            for j in 0..SIZE {
                let (l1, l2) = if j < SIZE - 1 { (l1, l2) } else { (0.0, 0.0) };
                let curved: f64 = (0..SIZE).map(|k| (hessian[j * SIZE + k] + if j == k { 1e-7 } else { 0.0 }) * (point[k] - start[k])).sum();
                let slope = gradient[j] + curved + l2 * point[j];
                let violation = if point[j] == 0.0 { slope.abs() - l1 } else { (slope + l1 * point[j].signum()).abs() };
                prop_assert!(violation < 1e-7, "{violation}");
            }
        }
    }
}
