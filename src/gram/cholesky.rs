//! The one Cholesky factor. It takes its variables in a given order, can pass over any of them, and can lose one.
//!
//! Many variables are added a panel at a time, by faer's products on all threads. A signal is heeded between them.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use super::form::PANEL;
use crate::error::Result;
use crate::matrix::{Row, squared_norm, vectorized};
use crate::memory::{Buffer, Reservation};
use crate::runtime::{Workspace, in_lanes, on_own_threads};

const PURPOSE: &str = "the Hessian";
/// A thread is worth starting for each so many variables.
const VARIABLES_A_THREAD: usize = 1024;
/// A thread takes at least this many columns of a panel.
const LEAST_COLUMNS: usize = 32;

/// Given a variable, and how much of its square those before it explain: its squared pivot, or None to pass over it.
pub(crate) type Pivot<'a> = &'a (dyn Fn(usize, f64) -> Option<f64> + Sync);

pub(crate) struct Cholesky {
    /// The upper triangle `R` of `R' R`, by rows, in the top left corner of a square.
    cells: Buffer<f64>,
    stride: usize,
    /// In the order of the rows.
    pub variables: Vec<usize>,
    workspace: Workspace,
    _products: Reservation,
}

impl Cholesky {
    pub(super) fn lanes(most: usize, workspace: &Workspace) -> usize {
        (most / VARIABLES_A_THREAD).clamp(1, workspace.threads.min(PANEL / LEAST_COLUMNS))
    }

    /// What faer packs for its products, which are never larger than a panel by a panel.
    fn products_bytes(most: usize, workspace: &Workspace) -> usize {
        if most > PANEL { (1 + 3 * Self::lanes(most, workspace)) * 8 * PANEL * PANEL } else { 0 }
    }

    pub fn bytes_needed(most: usize, workspace: &Workspace) -> usize {
        Buffer::<f64>::bytes_needed(most * most) + Self::products_bytes(most, workspace)
    }

    /// An empty factor, with room for `most` variables.
    pub fn new(most: usize, workspace: &Workspace) -> Result<Self> {
        Ok(Self {
            cells: Buffer::zeroed(&workspace.budget, most * most, PURPOSE)?,
            stride: most,
            variables: Vec::new(),
            workspace: workspace.clone(),
            _products: workspace.budget.reserve(Self::products_bytes(most, workspace), PURPOSE)?,
        })
    }

    /// Its cells, to save or to load, as those of a factor that holds every variable in order.
    pub fn as_whole(&mut self) -> &mut [f64] {
        self.variables = Vec::from_iter(0..self.stride);
        &mut self.cells
    }

    /// Adds variables of a symmetric `matrix`, of which it reads no diagonal.
    pub fn extend(&mut self, matrix: MatRef<f64>, candidates: &[usize], pivot: Pivot) -> Result<()> {
        if self.stride <= PANEL || candidates.len() < LEAST_COLUMNS {
            for &variable in candidates {
                let others = self.variables.iter().map(|&other| matrix[(variable, other)]).collect();
                self.append(variable, others, 0.0, pivot);
            }
            return Ok(());
        }
        on_own_threads(|| candidates.chunks(PANEL).try_for_each(|panel| self.add_panel(matrix, panel, pivot)))
    }

    fn add_panel(&mut self, matrix: MatRef<f64>, panel: &[usize], pivot: Pivot) -> Result<()> {
        let (len, width, stride) = (self.variables.len(), panel.len(), self.stride);
        for (row, &other) in self.cells.chunks_exact_mut(stride).zip(&self.variables) {
            row[len..].iter_mut().zip(panel).for_each(|(cell, &variable)| *cell = matrix[(other, variable)]);
        }
        let rows = MatMut::from_row_major_slice_mut(&mut self.cells[..len * stride], len, stride);
        let (factor, rest) = rows.split_at_col_mut(len);
        let mut border = rest.subcols_mut(0, width);
        let lanes = Self::lanes(stride, &self.workspace);
        solve_columns(factor.rb(), border.rb_mut(), Side::Forward, lanes, &self.workspace)?;
        let mut explained = vec![0.0; width * width];
        for first in (0..len).step_by(PANEL) {
            let tile = border.rb().subrows(first, PANEL.min(len - first));
            let sum = MatMut::from_row_major_slice_mut(&mut explained, width, width);
            matmul(sum, Accum::Add, tile.transpose(), tile, 1.0, Par::Seq);
        }
        let mut kept = Vec::new();
        for (place, (&variable, explained)) in panel.iter().zip(explained.chunks_exact(width)).enumerate() {
            let others = kept
                .iter()
                .map(|&other: &usize| matrix[(variable, panel[other])] - explained[other])
                .collect();
            if self.append(variable, others, explained[place], pivot) {
                for row in self.cells.chunks_exact_mut(stride).take(len).filter(|_| kept.len() < place) {
                    row[len + kept.len()] = row[len + place];
                }
                kept.push(place);
            }
        }
        Ok(())
    }

    /// `others` are its entries against the last few variables, less what earlier ones explain, as `explained` is of
    /// its own. Returns whether it was kept.
    fn append(&mut self, variable: usize, mut others: Vec<f64>, explained: f64, pivot: Pivot) -> bool {
        let len = self.variables.len();
        self.solve_transposed(&mut others);
        let Some(square) = pivot(variable, explained + squared_norm(&others)) else { return false };
        for (row, entry) in (len - others.len()..).zip(others) {
            self.cells[row * self.stride + len] = entry;
        }
        self.cells[len * self.stride + len] = square.sqrt();
        self.variables.push(variable);
        true
    }

    /// Drops a variable's column, and rotates the rows below it back to a triangle.
    pub fn remove(&mut self, variable: usize) {
        let Some(place) = self.variables.iter().position(|&own| own == variable) else { return };
        self.variables.remove(place);
        let (len, stride, cells) = (self.variables.len(), self.stride, &mut self.cells[..]);
        for (index, row) in cells.chunks_mut(stride).take(len + 1).enumerate() {
            let from = index.max(place + 1);
            row.copy_within(from..=len, from - 1);
        }
        vectorized!(|| {
            for index in place..len {
                let (upper, lower) = cells[index * stride..].split_at_mut(stride);
                let (upper, lower) = (&mut upper[index..len], &mut lower[index..len]);
                let length = upper[0].hypot(lower[0]);
                let (cosine, sine) = (upper[0] / length, lower[0] / length);
                for (upper, lower) in upper.iter_mut().zip(lower) {
                    (*upper, *lower) = (cosine * *upper + sine * *lower, cosine * *lower - sine * *upper);
                }
            }
        },);
    }

    /// Row `index`, from the diagonal on.
    #[inline(always)]
    fn row(&self, index: usize) -> &[f64] {
        &self.cells[index * self.stride..][index..self.variables.len()]
    }

    /// Replaces `vector`, which is in the order of the variables, by the solution of `R' R x = vector`.
    pub fn solve(&self, vector: &mut [f64]) {
        self.solve_transposed(vector);
        vectorized!(|| {
            for index in (0..vector.len()).rev() {
                let row = self.row(index);
                vector[index] = (vector[index] - Row::Dense(&row[1..]).dot(&vector[index + 1..])) / row[0];
            }
        },);
    }

    /// With as many of the last variables as `vector` has items.
    fn solve_transposed(&self, vector: &mut [f64]) {
        let first = self.variables.len() - vector.len();
        vectorized!(|| {
            for index in 0..vector.len() {
                let row = self.row(first + index);
                vector[index] /= row[0];
                Row::Dense(&row[1..]).add_to(-vector[index], &mut vector[index + 1..]);
            }
        },);
    }

    /// Solves for a panel of columns, on as many of the last variables as it has rows. It needs threads of its own.
    pub(super) fn solve_panel(&self, columns: MatMut<f64>, side: Side) -> Result<()> {
        let (len, first) = (columns.nrows(), self.variables.len() - columns.nrows());
        let factor = MatRef::from_row_major_slice(&self.cells, self.stride, self.stride)
            .submatrix(first, first, len, len);
        solve_columns(factor, columns, side, Self::lanes(self.stride, &self.workspace), &self.workspace)
    }
}

/// Whether a solve is with `R'` or with `R`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Forward,
    Backward,
}

fn solve_columns(
    factor: MatRef<f64>,
    mut columns: MatMut<f64>,
    side: Side,
    lanes: usize,
    workspace: &Workspace,
) -> Result<()> {
    let (len, share, mut shares) =
        (factor.nrows(), columns.ncols().div_ceil(lanes).max(LEAST_COLUMNS), Vec::new());
    while columns.ncols() > share {
        let (own, rest) = columns.split_at_col_mut(share);
        shares.push(own);
        columns = rest;
    }
    shares.push(columns);
    let mut tiles: Vec<_> = (0..len).step_by(PANEL).map(|first| (first, PANEL.min(len - first))).collect();
    if side == Side::Backward {
        tiles.reverse();
    }
    let matrix = if side == Side::Forward { factor.transpose() } else { factor };
    in_lanes(&mut shares, |_, columns| {
        for (turn, &(first, rows)) in tiles.iter().enumerate() {
            workspace.check_interrupt()?;
            let (above, rest) = columns.rb_mut().split_at_row_mut(first);
            let (mut own, below) = rest.split_at_row_mut(rows);
            for &(start, count) in &tiles[..turn] {
                let solved = if start < first {
                    above.rb().subrows(start, count)
                } else {
                    below.rb().subrows(start - first - rows, count)
                };
                matmul(
                    own.rb_mut(),
                    Accum::Add,
                    matrix.submatrix(first, start, rows, count),
                    solved,
                    -1.0,
                    Par::Seq,
                );
            }
            let triangle = matrix.submatrix(first, first, rows, rows);
            match side {
                Side::Forward => solve_lower_triangular_in_place(triangle, own, Par::Seq),
                Side::Backward => solve_upper_triangular_in_place(triangle, own, Par::Seq),
            }
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use faer::Mat;

    use super::*;

    #[test]
    fn it_solves_for_whichever_variables_are_left() {
        for (size, threads) in [(30, 1), (PANEL + 1, 3), (300, 1), (2 * VARIABLES_A_THREAD + 9, 8)] {
            let matrix = Mat::from_fn(size, size, |a, b| 1.0 / (1 + a + b) as f64 + f64::from(a == b));
            let mut factor = Cholesky::new(size, &Workspace::with_threads(threads)).unwrap();
            let pivot =
                |variable, explained| (variable % 7 != 3).then(|| matrix[(variable, variable)] - explained);
            let all: Vec<usize> = (0..size).rev().collect();
            for candidates in [&all[..5], &all[5..size - 9], &all[size - 9..]] {
                factor.extend(matrix.as_ref(), candidates, &pivot).unwrap();
                factor.remove(factor.variables[2]);
                let variables = &factor.variables;
                let mut vector: Vec<f64> = variables
                    .iter()
                    .map(|&a| variables.iter().map(|&b| matrix[(a, b)] * b as f64).sum())
                    .collect();
                factor.solve(&mut vector);
                assert!(
                    vector
                        .iter()
                        .zip(variables)
                        .all(|(found, &expected)| (found - expected as f64).abs() < 1e-9)
                );
            }
            assert_eq!(factor.variables.len(), size - (size + 3) / 7 - 3);
        }
    }
}
