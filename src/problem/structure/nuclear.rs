//! The nuclear norm. A model has far fewer outputs than features, so its singular vectors come from
//! the small matrix `W'W`.

use faer::{Mat, MatRef, Side};

use crate::matrix::{dot, squared_norm};

pub(crate) struct Gram {
    /// Only the lower triangle is summed.
    cells: Vec<f64>,
    size: usize,
}

impl Gram {
    pub(super) fn new(size: usize) -> Self {
        Self { cells: vec![0.0; size * size], size }
    }

    fn of(matrix: &[f64], size: usize) -> Self {
        let mut gram = Self::new(size);
        matrix.chunks_exact(size).for_each(|row| gram.add(row));
        gram
    }

    pub(super) fn add(&mut self, row: &[f64]) {
        for (place, sums) in self.cells.chunks_exact_mut(self.size).enumerate() {
            sums.iter_mut().zip(&row[..=place]).for_each(|(sum, cell)| *sum += row[place] * cell);
        }
    }

    /// The singular values, and a column for each one's right vector. All are NaN if any cell is not finite.
    fn decompose(&self) -> (Vec<f64>, Mat<f64>) {
        let square = MatRef::from_row_major_slice(&self.cells, self.size, self.size);
        match self.cells.iter().all(|cell| cell.is_finite()).then(|| square.self_adjoint_eigen(Side::Lower)) {
            Some(Ok(eigen)) => (
                eigen.S().column_vector().iter().map(|square| square.max(0.0).sqrt()).collect(),
                eigen.U().to_owned(),
            ),
            _ => (vec![f64::NAN; self.size], Mat::full(self.size, self.size, f64::NAN)),
        }
    }

    pub(super) fn largest_singular_value(&self) -> f64 {
        self.decompose().0[self.size - 1]
    }
}

/// The roots of small eigenvalues keep only half their digits, so each is measured along its vector.
pub(super) fn norm(weights: &[f64], outputs: usize) -> f64 {
    let (vectors, mut squares) = (Gram::of(weights, outputs).decompose().1, vec![0.0; outputs]);
    for row in weights.chunks_exact(outputs).filter(|row| squared_norm(row) != 0.0) {
        squares
            .iter_mut()
            .enumerate()
            .for_each(|(place, square)| *square += dot(row, vectors.col_as_slice(place)).powi(2));
    }
    squares.into_iter().map(f64::sqrt).sum()
}

/// Takes `lambda` off each singular value.
pub(super) fn shrink(
    lambda: f64,
    prox_inputs: &[f64],
    outputs: usize,
    inverse_step: impl Fn(usize) -> f64,
    mut take: impl FnMut(usize, &[f64]),
) {
    let ((values, vectors), mut weights) = (Gram::of(prox_inputs, outputs).decompose(), vec![0.0; outputs]);
    for (feature, row) in prox_inputs.chunks_exact(outputs).enumerate() {
        weights.fill(0.0);
        for (place, value) in values.iter().enumerate().filter(|&(_, &value)| value > lambda) {
            let vector = vectors.col_as_slice(place);
            let length = dot(row, vector) * (1.0 - lambda / value) / inverse_step(feature);
            weights.iter_mut().zip(vector).for_each(|(weight, cell)| *weight += length * cell);
        }
        take(feature, &weights);
    }
}
