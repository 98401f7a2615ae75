//! Reads the rows' dual variables as the certifier takes them: moved into the conjugate's domain.

use super::Certifier;
use crate::error::Result;
use crate::matrix::{TILE_ROWS, add_up, runs, vectorized};
use crate::problem::{JointLoss, Objective, RowWindow, VectorLoss};
use crate::runtime::in_lanes;

/// One output of a few rows, laid out for SIMD. A row of weight 0 has the slope 0.
pub(super) struct DualTile {
    pub output: usize,
    pub len: usize,
    /// The rows', under a joint loss.
    pub classes: [usize; TILE_ROWS],
    pub targets: [f64; TILE_ROWS],
    pub offsets: [f64; TILE_ROWS],
    pub weights: [f64; TILE_ROWS],
    /// The dual variables over the weights, in the domain.
    pub slopes: [f64; TILE_ROWS],
    /// How far they had to move to get there.
    pub defects: [f64; TILE_ROWS],
}

impl DualTile {
    fn new() -> Self {
        let [targets, offsets, weights, slopes, defects] = [[0.0; TILE_ROWS]; 5];
        Self { output: 0, len: 0, classes: [0; TILE_ROWS], targets, offsets, weights, slopes, defects }
    }

    /// A `term` for each row, and then zeros.
    #[inline(always)]
    fn terms(&self, term: impl Fn(usize) -> f64) -> [f64; TILE_ROWS] {
        let mut terms = [0.0; TILE_ROWS];
        for (row, own) in terms[..self.len.min(TILE_ROWS)].iter_mut().enumerate() {
            *own = term(row);
        }
        terms
    }

    /// Of a `term` for each row.
    #[inline(always)]
    pub fn sum(&self, term: impl Fn(usize) -> f64) -> f64 {
        add_up(&self.terms(term))
    }

    /// The same, rounded only once: it adds by halves, and keeps what each addition loses (Knuth's two-sum).
    #[inline(always)]
    pub fn precise_sum(&self, term: impl Fn(usize) -> f64) -> f64 {
        let (mut terms, mut lost) = (self.terms(term), [0.0; TILE_ROWS]);
        for half in (0..TILE_ROWS.ilog2()).rev().map(|level| 1 << level) {
            for row in 0..half {
                let (one, other) = (terms[row], terms[row + half]);
                terms[row] = one + other;
                let taken = terms[row] - one;
                lost[row] += lost[row + half] + ((one - (terms[row] - taken)) + (other - taken));
            }
        }
        if terms[0].is_finite() { terms[0] + lost[0] } else { terms[0] }
    }

    /// The sum of the conjugates, and that of their [sizes](weighted_conjugate).
    pub fn conjugates(&self, objective: &Objective) -> (f64, f64) {
        let (mut values, mut sizes) = (self.slopes, self.targets);
        match objective.named_loss.joint() {
            Some(joint) => vectorized!(|| {
                for (value, &class) in values[..self.len].iter_mut().zip(&self.classes) {
                    *value = joint.conjugate(self.output == class, *value);
                }
            }),
            None => objective.loss.conjugates(&self.targets, &mut values[..self.len]),
        }
        objective.loss.conjugate_scales(&mut sizes[..self.len]);
        vectorized!(|| {
            for row in 0..self.len.min(TILE_ROWS) {
                let (value, size) = weighted_conjugate(
                    [values[row], sizes[row]],
                    self.slopes[row],
                    self.offsets[row],
                    self.weights[row],
                );
                // No loss is negative, so no conjugate is above 0 at the slope 0.
                (values[row], sizes[row]) = if self.slopes[row] == 0.0 { (0.0, 0.0) } else { (value, size) };
            }
            (self.precise_sum(|row| values[row]), add_up(&sizes[..self.len]))
        })
    }

    /// As for one output, with both the slopes and their defects as the dual variables have them.
    #[inline(always)]
    fn load(&mut self, objective: &Objective, window: &RowWindow, rows: std::ops::Range<usize>) {
        self.len = rows.len();
        for (place, row) in rows.enumerate().take(TILE_ROWS) {
            let (labels, weight) = (window.labels_of(row), window.weight_of(row));
            (self.targets[place], self.offsets[place]) =
                (objective.targets.of(labels[0]), objective.extras.offset(labels));
            self.weights[place] = weight;
            self.slopes[place] = window.duals[row * objective.outputs + self.output];
        }
        for (slope, &weight) in self.slopes[..self.len].iter_mut().zip(&self.weights) {
            *slope = if weight > 0.0 { *slope / weight } else { 0.0 };
        }
        self.defects = self.slopes;
    }
}

/// From a conjugate and its scale, both without a weight or an offset: the row's own
/// conjugate; and the size of that one's terms, which its rounding and its change under a small share of the slope go by.
#[inline(always)]
pub(super) fn weighted_conjugate(
    [plain, scale]: [f64; 2],
    slope: f64,
    offset: f64,
    weight: f64,
) -> (f64, f64) {
    (weight * (plain - slope * offset), weight * (plain.abs() + 2.0 * slope.abs() * (scale + offset.abs())))
}

/// Fills `slopes` with a row's dual variables over its weight, moved into the domain.
#[inline(always)]
pub(super) fn feasible_slopes(
    objective: &Objective,
    loss: &VectorLoss,
    duals: &[f64],
    weight: f64,
    slopes: &mut [f64],
) {
    slopes.iter_mut().zip(duals).for_each(|(slope, dual)| *slope = dual / weight);
    if objective.is_joint() {
        return JointLoss::make_feasible(loss.class(), slopes);
    }
    objective.loss.clamp_slopes(loss.targets(), slopes);
}

impl Certifier<'_> {
    /// Visits this rank's dual variables on this thread.
    pub(super) fn for_each_tile(&self, visit: impl FnMut(&mut DualTile)) -> Result<()> {
        self.for_some_tiles(0, 1, visit)
    }

    /// The same on all threads, each with a copy of `empty` to add to.
    pub(super) fn sum_tiles<S: Clone + Send>(
        &self,
        empty: S,
        add: impl Fn(&mut S, &mut DualTile) + Sync,
    ) -> Result<Vec<S>> {
        let (lanes, mut sums) = (self.columns.lanes(), vec![empty; self.columns.lanes()]);
        in_lanes(&mut sums, |lane, sum| {
            // A copy of the thread's own shares no line of the cache.
            let mut own = sum.clone();
            self.for_some_tiles(lane, lanes, |tile| add(&mut own, tile)).map(|()| *sum = own)
        })?;
        Ok(sums)
    }

    fn for_some_tiles(&self, lane: usize, lanes: usize, mut visit: impl FnMut(&mut DualTile)) -> Result<()> {
        let (objective, outputs) = (self.objective, self.objective.outputs);
        let (mut loss, mut tile) = (VectorLoss::new(objective), DualTile::new());
        let (mut slopes, mut targets) = (Vec::new(), Vec::new());
        self.columns.for_some_windows(lane, lanes, |window| {
            for rows in runs(window.duals.len() / outputs, 1, TILE_ROWS) {
                slopes.clear();
                targets.clear();
                for (place, row) in rows.clone().enumerate().take_while(|_| outputs > 1) {
                    let (duals, weight) = (&window.duals[row * outputs..][..outputs], window.weight_of(row));
                    tile.classes[place] = loss.take_row(window.labels_of(row), weight).class();
                    targets.extend_from_slice(loss.targets());
                    slopes.resize(targets.len(), 0.0);
                    if weight > 0.0 {
                        feasible_slopes(objective, &loss, duals, weight, &mut slopes[place * outputs..]);
                    }
                }
                for output in 0..outputs {
                    tile.output = output;
                    vectorized!(|| tile.load(objective, &window, rows.clone()));
                    if outputs == 1 {
                        objective.loss.clamp_slopes(&tile.targets, &mut tile.slopes[..rows.len()]);
                    }
                    for (place, cell) in (output..slopes.len()).step_by(outputs).enumerate() {
                        (tile.targets[place], tile.slopes[place]) = (targets[cell], slopes[cell]);
                    }
                    for (defect, slope) in tile.defects[..rows.len()].iter_mut().zip(&tile.slopes) {
                        *defect -= slope;
                    }
                    visit(&mut tile);
                }
            }
            Ok(())
        })
    }

    /// The length of all ranks' dual variables, in the norm that pairs with the columns' norms.
    pub fn dual_length(&self) -> Result<f64> {
        let squares = self.sum_tiles(0.0, |sum, tile| {
            *sum += tile
                .sum(|row| tile.weights[row] * (tile.slopes[row].abs() + tile.defects[row].abs()).powi(2));
        })?;
        Ok(self.length_of(self.peers().total(squares.iter().sum())))
    }

    /// That length, from the sum of the weights times the slopes' squares. Squares that underflow lose less than the last term.
    pub(super) fn length_of(&self, squares: f64) -> f64 {
        squares.sqrt() * self.objective.mean_weight.sqrt() * (1.0 + 1e-6) + 1e-140
    }

    /// The sum of the rows' conjugates, over all ranks.
    pub fn total_conjugate(&self) -> Result<f64> {
        let totals = self.sum_tiles(0.0, |sum, tile| *sum += tile.conjugates(self.objective).0)?;
        Ok(self.peers().total(totals.iter().sum()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_precise_sum_keeps_terms_that_a_plain_one_loses() {
        let tile = DualTile { len: 35, ..DualTile::new() };
        let term = |row: usize| [1e17, -1e17].get(row).copied().unwrap_or(1.0);
        assert_eq!(tile.precise_sum(term), 33.0);
        assert_ne!(tile.sum(term), 33.0);
        assert_eq!(tile.precise_sum(|_| f64::INFINITY), f64::INFINITY);
    }
}
