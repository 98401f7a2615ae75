//! A Gram matrix `G`, and a factor that is certain to lie below it.

use crate::error::Result;
use crate::matrix::dot;
use crate::memory::{Budget, Buffer};

pub(super) struct Gram {
    /// By rows. The lower triangle is summed, and then replaced by the inverse of the factor.
    pub cells: Buffer<f64>,
    size: usize,
    /// For each variable, one over its length; or 0 if it is left out, as earlier ones all but span it.
    scales: Vec<f64>,
}

impl Gram {
    pub fn new(budget: &Budget, size: usize) -> Result<Self> {
        Ok(Self { cells: Buffer::zeroed(budget, size * size, "the certificate")?, size, scales: Vec::new() })
    }

    /// Adds the outer product of a sparse vector.
    pub fn add(&mut self, entries: &[(usize, f64)]) {
        let cells = &mut self.cells[..];
        for (place, &(one, value)) in entries.iter().enumerate() {
            for &(other, factor) in &entries[..=place] {
                cells[one.max(other) * self.size + one.min(other)] += value * factor;
            }
        }
    }

    /// Cholesky's method on a unit diagonal, lowered by all that rounding can have added in `additions`
    /// and here. So `L L'` is at most the true matrix of the variables that are kept.
    pub fn factor(&mut self, additions: f64) {
        let (size, cells) = (self.size, &mut self.cells[..]);
        let shift = size as f64 * (additions + 2.0 * size as f64 + 16.0) * f64::EPSILON;
        for row in 0..size {
            let (earlier, own) = cells.split_at_mut(row * size);
            let scale = if own[row].is_normal() { own[row].sqrt().recip() } else { 0.0 };
            for (column, &other) in self.scales.iter().enumerate() {
                let before = &earlier[column * size..];
                own[column] = (own[column] * scale * other - dot(&own[..column], before)) / before[column];
            }
            let pivot = 1.0 - shift - dot(&own[..row], own);
            let is_kept = scale > 0.0 && pivot > shift;
            own[row] = if is_kept { pivot.sqrt() } else { 1.0 };
            own[..row].iter_mut().filter(|_| !is_kept).for_each(|cell| *cell = 0.0);
            self.scales.push(if is_kept { scale } else { 0.0 });
        }
        for row in 0..size {
            let (inverse, own) = cells.split_at_mut(row * size);
            for column in 0..row {
                let sum: f64 = (column..row).map(|other| own[other] * inverse[other * size + column]).sum();
                own[column] = -sum / own[row];
            }
            own[row] = own[row].recip();
        }
    }

    pub fn keeps(&self, variable: usize) -> bool {
        self.scales[variable] > 0.0
    }

    /// The rows of the inverse factor, each with the variables' scales multiplied in.
    fn inverse_rows(&self) -> impl Iterator<Item = impl Iterator<Item = f64>> {
        let rows = self.cells.chunks_exact(self.size.max(1)).enumerate();
        rows.map(|(row, cells)| cells[..=row].iter().zip(&self.scales).map(|(cell, scale)| cell * scale))
    }

    /// At least the root of `r' G^-1 r`, for any `r` whose entries are within these `sizes`.
    pub fn most_length(&self, sizes: &[f64]) -> f64 {
        let rows =
            self.inverse_rows().map(|row| row.zip(sizes).map(|(cell, size)| cell.abs() * size).sum::<f64>());
        // The 2 is for the rounding of the inverse, which the least pivot keeps far smaller.
        2.0 * rows.map(|row| row * row).sum::<f64>().sqrt()
    }

    /// About `G^-1 r`.
    pub fn solve(&self, residuals: &[f64]) -> Vec<f64> {
        let mut solution = vec![0.0; self.size];
        for (row, again) in self.inverse_rows().zip(self.inverse_rows()) {
            let half: f64 = row.zip(residuals).map(|(cell, residual)| cell * residual).sum();
            solution.iter_mut().zip(again).for_each(|(sum, cell)| *sum += half * cell);
        }
        solution
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_leaves_out_a_repeated_variable_and_solves_for_the_rest() {
        // On the first and last variables, G = [[2e40, 1e20], [1e20, 1]].
        let mut gram = Gram::new(&Budget::new(64 << 20, 1), 3).unwrap();
        gram.add(&[(2, 1.0), (0, 1e20), (1, 3e20)]);
        gram.add(&[(0, 1e20), (1, 3e20)]);
        gram.factor(2.0);
        assert_eq!([0, 1, 2].map(|variable| gram.keeps(variable)), [true, false, true]);
        let solution = gram.solve(&[1e20, 7.0, 0.0]);
        assert!(
            (solution[0] * 1e20 - 1.0).abs() < 1e-12
                && solution[1] == 0.0
                && (solution[2] + 1.0).abs() < 1e-12
        );
        assert!((1.0..2.1).contains(&gram.most_length(&[1e20, 7.0, 0.0])));
    }
}
