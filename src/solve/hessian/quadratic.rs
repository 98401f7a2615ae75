//! Minimises a quadratic model, by an active-set method:
//!
//! ```text
//! gradient . d + d' (hessian + diag(damping)) d / 2 + penalty(start + d)
//! ```
//!
//! While each weight stays on one smooth stretch of its penalty, the minimum is one linear solve. A weight that
//! would reach zero or a bound on the way is held there, and one that is held is let go if its slope says so.
//! Coordinate descent alone would need a number of sweeps that grows with the condition number.
//!
//! The factor of a square is updated as weights come and go. Under a pattern each solve makes its own [`Complement`].

use crate::error::Result;
use crate::gram::{Complement, Effort, Factor, Gram, Submatrix};
use crate::matrix::dot;
use crate::problem::Term;
use crate::runtime::Workspace;

/// Every round lowers the model, so stopping early still gives a step that descends.
const MOST_ROUNDS: usize = 200;

/// Slopes this close to the threshold are rounding, as between two copies of one feature.
const SLACK: f64 = 1e-10;

/// Conjugate gradients leave this share of a residual's square: while the active set changes, and at the end.
const ROUGH: f64 = 1e-4;
const FINE: f64 = 1e-20;
/// Their most iterations in all solves. Newton's next step goes on from there.
const MOST_ITERATIONS: usize = 3000;

pub(crate) struct Quadratic<'a> {
    pub hessian: &'a Gram,
    pub gradient: &'a [f64],
    /// Above zero, which keeps the system solvable when features are collinear.
    pub damping: &'a [f64],
    pub start: &'a [f64],
    pub term: &'a (dyn Fn(usize) -> Term + Sync),
    pub workspace: &'a Workspace,
}

/// Both are kept, so that a small move keeps its digits and a weight that is held is exactly at its place.
struct Point<'a> {
    weights: Vec<f64>,
    moves: &'a mut [f64],
}

/// The weights that are not held.
struct Face<'a> {
    is_active: Vec<bool>,
    /// Of a square.
    factor: Option<&'a mut Factor>,
    effort: Effort,
    /// The share of a residual's square that the last solve left.
    left: f64,
}

impl Face<'_> {
    fn active(&self) -> impl Iterator<Item = usize> {
        (0..self.is_active.len()).filter(|&j| self.is_active[j])
    }
}

/// A step to the minimum on a face. Like slopes, these have a number for every variable.
struct Step {
    moves: Vec<f64>,
    /// What the whole step adds to each slope.
    pushes: Vec<f64>,
}

/// A smooth stretch of a penalty.
#[derive(Clone, Copy)]
struct Stretch {
    lower: f64,
    upper: f64,
    /// Of the l1 term.
    slope: f64,
}

impl Stretch {
    fn at(term: Term, weight: f64) -> Self {
        let Term { lower, upper, l1, .. } = term;
        match weight {
            _ if l1 == 0.0 => Self { lower, upper, slope: 0.0 },
            0.0.. => Self { lower: lower.max(0.0), upper, slope: l1 },
            _ => Self { lower, upper: upper.min(0.0), slope: -l1 },
        }
    }
}

impl Quadratic<'_> {
    /// Turns a guess at `d` into the minimiser, and says whether that is exact but for rounding. A square needs a
    /// `factor` to work in.
    pub fn minimise(&self, moves: &mut [f64], mut factor: Option<&mut Factor>) -> Result<bool> {
        let size = self.start.len();
        let weights = (0..size).map(|j| (self.term)(j).clamp(self.start[j] + moves[j])).collect();
        let mut point = Point { weights, moves };
        if let Some(factor) = &mut factor {
            factor.clear();
        }
        let can_stop = |j: usize| {
            let Term { l1, lower, upper, .. } = (self.term)(j);
            lower < upper && (l1 > 0.0 || lower.is_finite() || upper.is_finite())
        };
        let accuracy = if (0..size).any(can_stop) { ROUGH } else { FINE };
        let effort = Effort { accuracy, iterations_left: MOST_ITERATIONS };
        let (mut face, mut is_entering) =
            (Face { is_active: vec![false; size], factor, effort, left: 0.0 }, vec![true; size]);
        for _ in 0..MOST_ROUNDS {
            let entering = (0..size).filter(|&j| {
                let (weight, stretch) = (point.weights[j], Stretch::at((self.term)(j), point.weights[j]));
                is_entering[j] && stretch.lower < weight && weight < stretch.upper
            });
            if let Some(factor) = &mut face.factor {
                factor.extend(self.hessian, &Vec::from_iter(entering.clone()), &|j, explained| {
                    self.pivot(j, explained)
                })?;
            }
            entering.for_each(|j| face.is_active[j] = true);
            self.minimise_on_face(&mut point, &mut face)?;
            if !self.move_violators(&mut point, &face.is_active, &mut is_entering) {
                if face.left <= FINE || face.effort.accuracy == FINE {
                    return Ok(face.left <= FINE);
                }
                face.effort.accuracy = FINE;
            }
            if face.effort.iterations_left == 0 {
                break;
            }
        }
        Ok(false)
    }

    fn diagonal(&self, variable: usize) -> f64 {
        self.hessian.diagonal(variable).max(0.0) + self.damping[variable] + (self.term)(variable).l2
    }

    /// Rounding cannot take a pivot below the damping.
    fn pivot(&self, variable: usize, explained: f64) -> Option<f64> {
        Some((self.diagonal(variable) - explained).max(self.damping[variable]))
    }

    /// The slope of all but the l1 term.
    fn slope(&self, variable: usize, point: &Point, has_moved: bool) -> f64 {
        let own = self.damping[variable] * point.moves[variable]
            + (self.term)(variable).l2 * point.weights[variable];
        self.gradient[variable]
            + if has_moved { self.hessian.row_dot(variable, point.moves) } else { 0.0 }
            + own
    }

    fn put(&self, variable: usize, weight: f64, point: &mut Point) {
        point.weights[variable] = weight;
        point.moves[variable] = weight - self.start[variable];
    }

    fn minimise_on_face(&self, point: &mut Point, face: &mut Face) -> Result<()> {
        let is_negative: Vec<bool> = point.weights.iter().map(|&weight| weight < 0.0).collect();
        let stretch = |j: usize| Stretch::at((self.term)(j), if is_negative[j] { -1.0 } else { 1.0 });
        let (mut slopes, has_moved) =
            (vec![0.0; self.start.len()], point.moves.iter().any(|&own| own != 0.0));
        for j in face.active() {
            slopes[j] = self.slope(j, point, has_moved) + stretch(j).slope;
        }
        loop {
            self.workspace.check_interrupt()?;
            let moves = self.solve(face, &slopes)?;
            let stop = |j: usize| {
                let weight = if moves[j] < 0.0 { stretch(j).lower } else { stretch(j).upper };
                Stop { length: (weight - point.weights[j]) / moves[j], variable: j, weight }
            };
            let mut stops: Vec<_> = face
                .active()
                .filter(|&j| moves[j] != 0.0)
                .map(stop)
                .filter(|stop| stop.length < 1.0)
                .collect();
            stops.sort_by(|one, other| one.length.total_cmp(&other.length));
            let pushes = if stops.is_empty() { Vec::new() } else { self.pushes(face, &moves, &slopes) };
            let mut step = Step { moves, pushes };
            let reached = self.follow(&stops, &mut step, &mut slopes);
            let length = reached.last().map_or(1.0, |stop| stop.length.max(0.0));
            for j in face.active() {
                point.moves[j] += length * step.moves[j];
                point.weights[j] = self.start[j] + point.moves[j];
            }
            if reached.is_empty() {
                return Ok(());
            }
            face.active().for_each(|j| slopes[j] += length * step.pushes[j]);
            for stop in reached {
                self.put(stop.variable, stop.weight, point);
                face.is_active[stop.variable] = false;
                if let Some(factor) = &mut face.factor {
                    factor.remove(stop.variable);
                }
            }
        }
    }

    /// Goes along the step, on which each weight stays at its stop, for as long as the model falls. Returns the stops
    /// that it reaches. The slopes at the last of them are then `slopes` plus its length times the step's pushes.
    fn follow<'s>(&self, stops: &'s [Stop], step: &mut Step, slopes: &mut [f64]) -> &'s [Stop] {
        let Some(first) = stops.first() else { return stops };
        let mut curvature = dot(&step.moves, &step.pushes);
        let mut slope = (first.length.max(0.0) - 1.0) * curvature;
        for (count, pair) in (1..).zip(stops.windows(2)) {
            let (j, length) = (pair[0].variable, pair[0].length.max(0.0));
            let own = step.moves[j];
            slope -= (slopes[j] + length * step.pushes[j]) * own;
            curvature += own * (own * self.diagonal(j) - 2.0 * step.pushes[j]);
            slope += curvature * (pair[1].length.max(0.0) - length);
            if !(slope < 0.0 && curvature > 0.0) {
                return &stops[..count];
            }
            self.hessian.for_each_in_row(j, |other, entry| {
                step.pushes[other] -= entry * own;
                slopes[other] += entry * own * length;
            });
        }
        stops
    }

    /// The moves to the minimum on the face.
    fn solve(&self, face: &mut Face, slopes: &[f64]) -> Result<Vec<f64>> {
        let mut moves: Vec<f64> = slopes
            .iter()
            .zip(&face.is_active)
            .map(|(slope, &is_active)| if is_active { -slope } else { 0.0 })
            .collect();
        if let Some(factor) = &face.factor {
            return Ok(factor.solve(self.hessian, &moves));
        }
        let matrix = Submatrix {
            gram: self.hessian,
            has: &|j| face.is_active[j],
            diagonal: &|j| self.diagonal(j),
            pivot: &|j, explained| self.pivot(j, explained),
        };
        face.left =
            Complement::new(matrix, self.workspace)?.solve(moves.as_chunks_mut::<1>().0, &mut face.effort)?;
        Ok(moves)
    }

    /// What the `moves` add to the `slopes`, which an exact solve brings to 0.
    fn pushes(&self, face: &Face, moves: &[f64], slopes: &[f64]) -> Vec<f64> {
        let mut pushes = vec![0.0; moves.len()];
        for j in face.active() {
            pushes[j] = if face.left == 0.0 {
                -slopes[j]
            } else {
                self.hessian.row_dot(j, moves) + (self.damping[j] + (self.term)(j).l2) * moves[j]
            };
        }
        pushes
    }

    /// Takes a coordinate step on each weight that should not be held where it is, and marks those. Says if there are any.
    fn move_violators(&self, point: &mut Point, is_active: &[bool], has_moved: &mut [bool]) -> bool {
        has_moved.fill(false);
        for j in (0..self.start.len()).filter(|&j| !is_active[j]) {
            let (term, weight, diagonal) = ((self.term)(j), point.weights[j], self.diagonal(j));
            let slope = if term.lower < term.upper { self.slope(j, point, true) } else { 0.0 };
            let new = term.prox(diagonal * weight - slope, 1.0 / diagonal);
            if diagonal * (new - weight).abs() > SLACK * (term.l1 + diagonal * weight.abs()) {
                self.put(j, new, point);
                has_moved[j] = true;
            }
        }
        has_moved.contains(&true)
    }
}

/// Where along a step a variable reaches the end of its stretch, and the weight there.
struct Stop {
    length: f64,
    variable: usize,
    weight: f64,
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
            let workspace = Workspace::with_threads(1);
            let mut gram = Gram::to_fill(SIZE, &workspace.budget).unwrap();
            gram.cells.copy_from_slice(&hessian);
            let model = Quadratic { hessian: &gram, gradient: &gradient, damping: &[1e-7; SIZE], start: &start, term: &|j| terms[j], workspace: &workspace };
            let mut moves = [0.0; SIZE];
            model.minimise(&mut moves, Some(&mut Factor::new(&gram.form, SIZE, &workspace).unwrap())).unwrap();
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
