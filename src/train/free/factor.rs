//! Cholesky's method in a given order, passing over each variable that those before it span.

use crate::error::Result;
use crate::matrix::{Row, dot, vectorized};
use crate::memory::{Budget, Buffer};

/// A variable is spanned if the others leave less than this share of its square. A Gram matrix has half the
/// digits of its columns, so less than this could be rounding.
const SPANNED: f64 = 1e-11;

pub(super) struct Factor {
    /// The lower triangle, row after row.
    cells: Buffer<f64>,
    kept: Vec<usize>,
    pub spanned: Vec<usize>,
}

impl Factor {
    pub fn new(gram: &[f64], order: Vec<usize>, budget: &Budget) -> Result<Self> {
        let cells = Buffer::with_capacity(budget, order.len() * (order.len() + 1) / 2, "the Hessian")?;
        let (mut factor, size) = (Self { cells, kept: Vec::new(), spanned: Vec::new() }, gram.len().isqrt());
        for variable in order {
            let (own, square) = (factor.solve_lower(&gram[variable * size..]), gram[variable * (size + 1)]);
            let pivot = square - dot(&own, &own);
            if pivot > SPANNED * square {
                factor.cells.extend_from_slice(&own).and_then(|()| factor.cells.push(pivot.sqrt()))?;
                factor.kept.push(variable);
            } else {
                factor.spanned.push(variable);
            }
        }
        Ok(factor)
    }

    #[inline(always)]
    fn row(&self, place: usize) -> &[f64] {
        &self.cells[place * (place + 1) / 2..][..=place]
    }

    fn solve_lower(&self, vector: &[f64]) -> Vec<f64> {
        let mut solved = Vec::with_capacity(self.kept.len());
        vectorized(
            #[inline(always)]
            || {
                for (place, &variable) in self.kept.iter().enumerate() {
                    let row = self.row(place);
                    solved.push((vector[variable] - Row::Dense(&solved[..]).dot(row)) / row[place]);
                }
            },
        );
        solved
    }

    /// The inverse of the Gram matrix times `vector`, with 0 for the variables that are spanned.
    pub fn solve(&self, vector: &[f64]) -> Vec<f64> {
        let (mut rest, mut solution) = (self.solve_lower(vector), vec![0.0; vector.len()]);
        for (place, &variable) in self.kept.iter().enumerate().rev() {
            solution[variable] = rest[place] / self.row(place)[place];
            Row::Dense(self.row(place)).add_to(-solution[variable], &mut rest[..place]);
        }
        solution
    }
}
