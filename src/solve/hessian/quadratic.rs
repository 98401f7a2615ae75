//! Minimises a quadratic model exactly, by an active-set method:
//!
//! ```text
//! gradient . d + d' (hessian + diag(damping)) d / 2 + penalty(start + d)
//! ```
//!
//! While each weight stays on one smooth stretch of its penalty, the minimum is one linear solve. A weight that
//! would reach zero or a bound on the way is held there, and one that is held is let go if its slope says so.
//! Coordinate descent alone would need a number of sweeps that grows with the condition number.

use super::cholesky::Cholesky;
use crate::matrix::{Row, vectorized};
use crate::problem::Term;

/// Every round lowers the model, so stopping early still gives a step that descends.
const MAX_ROUNDS: usize = 200;

/// Slopes this close to the threshold are rounding, as between two copies of one feature.
const SLACK: f64 = 1e-10;

pub(crate) struct Quadratic<'a> {
    /// Symmetric, with as many rows as `start` has items.
    pub hessian: &'a [f64],
    pub gradient: &'a [f64],
    /// Above zero, which keeps the system solvable when features are collinear.
    pub damping: &'a [f64],
    pub start: &'a [f64],
    pub terms: &'a [Term],
}

/// Both are kept, so that a small move keeps its digits and a weight that is held is exactly at its place.
struct Point<'a> {
    weights: Vec<f64>,
    moves: &'a mut [f64],
}

/// The ends of the smooth stretch that a weight is on, and the slope of the l1 term there.
fn stretch(term: Term, weight: f64) -> (f64, f64, f64) {
    match weight {
        _ if term.l1 == 0.0 => (term.lower, term.upper, 0.0),
        0.0.. => (term.lower.max(0.0), term.upper, term.l1),
        _ => (term.lower, term.upper.min(0.0), -term.l1),
    }
}

fn is_held(term: Term, weight: f64) -> bool {
    let (lower, upper, _) = stretch(term, weight);
    weight <= lower || weight >= upper
}

impl Quadratic<'_> {
    /// Turns a guess at `d` into the minimiser. `room` is as large as the Hessian.
    pub fn minimise(&self, moves: &mut [f64], room: &mut [f64]) {
        let (mut factor, mut active) = (Cholesky::new(room, moves.len()), Vec::new());
        let weights = (0..moves.len()).map(|j| self.terms[j].clamp(self.start[j] + moves[j])).collect();
        let mut point = Point { weights, moves };
        let mut entering: Vec<usize> =
            (0..self.start.len()).filter(|&j| !is_held(self.terms[j], point.weights[j])).collect();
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
                    self.minimise_on_stretches(&mut point, &mut active, &mut factor);
                    entering = self.move_violators(&mut point, &active);
                    if entering.is_empty() {
                        break;
                    }
                    entering.retain(|&j| !is_held(self.terms[j], point.weights[j]));
                }
            },
        );
    }

    #[inline(always)]
    fn row(&self, variable: usize) -> &[f64] {
        &self.hessian[variable * self.start.len()..][..self.start.len()]
    }

    fn diagonal(&self, variable: usize) -> f64 {
        self.row(variable)[variable].max(0.0) + self.damping[variable] + self.terms[variable].l2
    }

    /// The slope of all but the l1 term.
    #[inline(always)]
    fn slope(&self, variable: usize, point: &Point) -> f64 {
        let own = self.damping[variable] * point.moves[variable]
            + self.terms[variable].l2 * point.weights[variable];
        self.gradient[variable] + Row::Dense(self.row(variable)).dot(point.moves) + own
    }

    fn put(&self, variable: usize, weight: f64, point: &mut Point) {
        (point.weights[variable], point.moves[variable]) = (weight, weight - self.start[variable]);
    }

    #[inline(always)]
    fn minimise_on_stretches(&self, point: &mut Point, active: &mut Vec<usize>, factor: &mut Cholesky) {
        let mut stretches: Vec<_> =
            active.iter().map(|&j| stretch(self.terms[j], point.weights[j])).collect();
        let mut descent = Vec::with_capacity(active.len());
        for (&j, stretch) in active.iter().zip(&stretches) {
            descent.push(-self.slope(j, point) - stretch.2);
        }
        loop {
            let mut step = descent.clone();
            factor.solve(&mut step);
            let end_of =
                |place: usize| if step[place] < 0.0 { stretches[place].0 } else { stretches[place].1 };
            let lengths = (0..active.len())
                .map(|place| (place, (end_of(place) - point.weights[active[place]]) / step[place]));
            let first =
                lengths.filter(|own| step[own.0] != 0.0 && own.1 < 1.0).min_by(|a, b| a.1.total_cmp(&b.1));
            let length = first.map_or(1.0, |(_, length)| length.max(0.0));
            for ((&j, step), descent) in active.iter().zip(&step).zip(&mut descent) {
                point.moves[j] += length * step;
                point.weights[j] = self.start[j] + point.moves[j];
                *descent *= 1.0 - length;
            }
            let Some((place, _)) = first else { return };
            self.put(active.remove(place), end_of(place), point);
            factor.remove(place);
            descent.remove(place);
            stretches.remove(place);
        }
    }

    /// Takes a coordinate step on each weight that should not be held where it is, and returns those.
    #[inline(always)]
    fn move_violators(&self, point: &mut Point, active: &[usize]) -> Vec<usize> {
        let (mut is_idle, mut moved) = (vec![true; self.start.len()], Vec::new());
        active.iter().for_each(|&j| is_idle[j] = false);
        for j in (0..self.start.len()).filter(|&j| is_idle[j]) {
            let (term, weight, diagonal, slope) =
                (self.terms[j], point.weights[j], self.diagonal(j), self.slope(j, point));
            let new = term.prox(diagonal * weight - slope, 1.0 / diagonal);
            if diagonal * (new - weight).abs() > SLACK * (term.l1 + diagonal * weight.abs()) {
                self.put(j, new, point);
                moved.push(j);
            }
        }
        moved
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
            (lower, upper) in prop::sample::select(vec![(f64::NEG_INFINITY, f64::INFINITY), (-2.0, 1.0), (-2.5, f64::INFINITY)]),
        ) {
            let sum = |term: &dyn Fn(&[f64; SIZE]) -> f64| rows.iter().map(term).sum::<f64>();
            let hessian: Vec<f64> = (0..SIZE * SIZE).map(|cell| sum(&|row| row[cell / SIZE] * row[cell % SIZE])).collect();
            let gradient: Vec<f64> = (0..SIZE).map(|j| sum(&|row| row[j] * 3.0 * row[0])).collect();
            let terms: [Term; SIZE] = std::array::from_fn(|j| if j < SIZE - 1 { Term { l1, l2, lower, upper } } else { Term::FREE });
            let model = Quadratic { hessian: &hessian, gradient: &gradient, damping: &[1e-7; SIZE], start: &start, terms: &terms };
            let mut moves = [0.0; SIZE];
            model.minimise(&mut moves, &mut [0.0; SIZE * SIZE]);
            let point: [f64; SIZE] = std::array::from_fn(|j| start[j] + moves[j]);
            for j in 0..SIZE {
                let Term { l1, l2, lower, upper } = terms[j];
                let curved: f64 = (0..SIZE).map(|k| (hessian[j * SIZE + k] + if j == k { 1e-7 } else { 0.0 }) * (point[k] - start[k])).sum();
                let slope = gradient[j] + curved + l2 * point[j];
                let rising = if point[j] < upper - 1e-12 { -(slope + if point[j] < 0.0 { -l1 } else { l1 }) } else { 0.0 };
                let falling = if point[j] > lower + 1e-12 { slope + if point[j] > 0.0 { l1 } else { -l1 } } else { 0.0 };
                let violation = rising.max(falling).max(lower - point[j]).max(point[j] - upper);
                prop_assert!(violation < 1e-7, "{violation}");
            }
        }
    }
}
