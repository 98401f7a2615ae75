//! Takes absorbed levels out of other variables, as Frisch, Waugh and Lovell do.
//!
//! With the levels' block `A` of a Gram matrix, and the others' entries `B` against those and `C` among themselves, the
//! *projection* `Z = A^-1 B` is the part of each other variable that the levels explain. What is left of them has the
//! Gram matrix `C - B' Z`.

use super::complement::{Complement, Effort, Submatrix};

use super::{Forest, Gram, GramForm};
use crate::error::{Error, Result};
use crate::matrix::{add_multiple, vectorized};
use crate::memory::Buffer;
use crate::runtime::{Workspace, in_lanes};

const PURPOSE: &str = "the absorbed effects";
/// Variables that are solved for at once, which takes little longer than one does.
const PANEL: usize = 4;
const ACCURACY: f64 = 1e-24;
const MOST_ITERATIONS: usize = 20_000;
/// A solve that ends short of its accuracy is still good to this share of a square.
const TOLERABLE: f64 = 1e-14;
/// Others span a level if they leave less than this share of its square.
const SPANNED: f64 = 1e-11;

/// Some levels of a Gram matrix, ready to be taken out of any other variables.
pub(crate) struct Levels<'a> {
    pub gram: &'a Gram,
    pub has: &'a (dyn Fn(usize) -> bool + Sync),
    /// Those of them that the others span, so that a solve can hold them at 0.
    pub grounded: &'a [usize],
    pub workspace: &'a Workspace,
}

/// What the levels leave of some variables.
pub(crate) struct Within {
    pub variables: Vec<usize>,
    /// By their places in that list.
    pub gram: Gram,
    /// Their squares before.
    pub squares: Vec<f64>,
    /// For one or two categories: their forest, and the share of those squares by which the matrix is certain to lie
    /// below the true one once it is taken off the diagonal.
    pub proof: Option<(Forest, f64)>,
}

impl Within {
    /// Of a matrix from which nothing is taken out. It lists neither its variables nor their squares.
    pub fn whole(gram: Gram) -> Self {
        Self { variables: Vec::new(), gram, squares: Vec::new(), proof: None }
    }
}

/// What it takes to know how far rounding can have moved a Gram matrix.
#[derive(Clone, Copy)]
pub(crate) struct Additions {
    /// The most rows in a cell of a level, and in any cell.
    pub of_levels: f64,
    pub of_all: f64,
}

impl Levels<'_> {
    /// Beside the Gram matrix and the result.
    pub fn bytes_needed(form: &GramForm, workspace: &Workspace) -> usize {
        Complement::bytes_needed(form, PANEL, workspace)
            + Buffer::<[f64; PANEL]>::bytes_needed(form.size)
            + Forest::bytes_needed(form.size)
            + Buffer::<f64>::bytes_needed(form.size)
    }

    /// Hands `take` each panel of the `variables`, by its first place, with its projection. That may use up to `spare`
    /// bytes, and what it returns is gathered in order.
    fn for_each_panel<T: Send>(
        &self,
        variables: &[usize],
        spare: usize,
        take: impl Fn(usize, &mut [[f64; PANEL]]) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let Self { gram, grounded, workspace, .. } = *self;
        let has = &|level: usize| (self.has)(level) && !grounded.contains(&level);
        if variables.is_empty() {
            return Ok(Vec::new());
        }
        let pivot = |level: usize, explained: f64| {
            Some(gram.diagonal(level) - explained).filter(|&left| left > SPANNED * gram.diagonal(level))
        };
        let diagonal = |level: usize| gram.diagonal(level);
        let complement =
            Complement::new(Submatrix { gram, has, diagonal: &diagonal, pivot: &pivot }, workspace)?;
        let each = Buffer::<[f64; PANEL]>::bytes_needed(gram.form.size + 5 * gram.form.core()) + spare;
        let count = workspace.lanes(workspace.budget.available(), each).min(variables.len().div_ceil(PANEL));
        let mut lanes: Vec<Vec<(usize, T)>> = (0..count).map(|_| Vec::new()).collect();
        in_lanes(&mut lanes, |lane, found| {
            let mut vectors = Buffer::<[f64; PANEL]>::zeroed(&workspace.budget, gram.form.size, PURPOSE)?;
            for (number, panel) in variables.chunks(PANEL).enumerate().skip(lane).step_by(count) {
                gram.copy_columns(panel, &mut vectors);
                let left = complement.solve(
                    &mut vectors,
                    &mut Effort { accuracy: ACCURACY, iterations_left: MOST_ITERATIONS },
                )?;
                if left > TOLERABLE {
                    return Err(Error::input(
                        "the absorbed effects are too weakly connected to be told apart; merge or drop one of them",
                    ));
                }
                found.push((number, take(number * PANEL, &mut vectors)?));
            }
            Ok(())
        })?;
        let mut all: Vec<_> = lanes.into_iter().flatten().collect();
        all.sort_by_key(|own| own.0);
        Ok(all.into_iter().map(|own| own.1).collect())
    }

    /// For each variable of the Gram matrix in turn, its entry in the projection of each of these.
    pub fn projection(&self, variables: &[usize]) -> Result<Buffer<f64>> {
        let all = std::sync::Mutex::new(Buffer::zeroed(
            &self.workspace.budget,
            self.gram.form.size * variables.len(),
            PURPOSE,
        )?);
        self.for_each_panel(variables, 0, |first, solved| {
            for (cells, solved) in crate::runtime::lock(&all).chunks_exact_mut(variables.len()).zip(&*solved)
            {
                cells[first..].iter_mut().zip(solved).for_each(|(cell, solved)| *cell = *solved);
            }
            Ok(())
        })?;
        let mut all = all.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
        // Processors may round differently, and all ranks must take out the same.
        self.workspace.peers.broadcast(0, bytemuck::cast_slice_mut(&mut all));
        Ok(all)
    }

    /// With a `forest` of the levels, the result has its proof.
    pub fn take_out_of(&self, variables: Vec<usize>, forest: Option<(Forest, Additions)>) -> Result<Within> {
        let (gram, count, size) = (self.gram, variables.len(), self.gram.form.size);
        let squares: Vec<f64> = variables.iter().map(|&variable| gram.diagonal(variable)).collect();
        let within = std::sync::Mutex::new(Gram::to_fill(count, &self.workspace.budget)?);
        let errors =
            self.for_each_panel(&variables, Buffer::<f64>::bytes_needed(size), |first, solved| {
                let (panel, explained) =
                    (&variables[first..count.min(first + PANEL)], gram.rows_times(&variables, solved));
                for (lane, &variable) in panel.iter().enumerate() {
                    let cells = &mut crate::runtime::lock(&within).cells[(first + lane) * count..][..count];
                    for ((cell, &other), explained) in cells.iter_mut().zip(&variables).zip(&explained) {
                        *cell = gram.entry(variable, other) - explained[lane];
                    }
                }
                let Some((forest, additions)) = &forest else { return Ok(0.0) };
                self.most_error(panel, solved, forest, *additions)
            })?;
        let mut within = within.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
        within.mirror();
        self.workspace.peers.broadcast(0, bytemuck::cast_slice_mut(&mut within.cells));
        // On a unit diagonal, an error's norm is at most the sum over the variables of the most that an entry is off.
        let share = self
            .workspace
            .peers
            .take_from(0, 2.0 * errors.iter().sum::<f64>() + 4.0 * (count * count) as f64 * f64::EPSILON);
        Ok(Within { variables, gram: within, squares, proof: forest.map(|(forest, _)| (forest, share)) })
    }

    /// Of an entry of `C - B' Z` over the roots of its two squares, summed over a panel. With the residual `R = B - A Z`
    /// that entry lacks `B' A^-1 R`, and the forest bounds the length of `R`.
    fn most_error(
        &self,
        panel: &[usize],
        solved: &[[f64; PANEL]],
        forest: &Forest,
        additions: Additions,
    ) -> Result<f64> {
        let (gram, mut total) = (self.gram, 0.0);
        let mut residuals = Buffer::<[f64; 1]>::zeroed(&self.workspace.budget, gram.form.size, PURPOSE)?;
        let has_common = gram.common().any(self.has);
        for (lane, &variable) in panel.iter().enumerate().filter(|own| gram.diagonal(*own.1) > 0.0) {
            gram.copy_columns(&[variable], &mut residuals);
            let mut squares = 0.0;
            vectorized!(|| {
                for level in (0..gram.form.size).filter(|&level| (self.has)(level)) {
                    let (own, mut left) = (solved[level][lane], residuals[level]);
                    gram.for_each_neighbour(level, has_common, |other, entry| {
                        add_multiple(&mut left, -entry, [solved[other][lane]])
                    });
                    residuals[level] = [left[0] - gram.diagonal(level) * own];
                    squares += gram.diagonal(level) * own * own;
                }
            });
            // The length of the terms that were added up, over the rows.
            let size = gram.diagonal(variable).sqrt() + (2.0 * squares).sqrt();
            let [length] = forest
                .most_lengths(&mut residuals, [4.0 * (additions.of_levels + 16.0) * f64::EPSILON * size]);
            let rounding = 2.0 * (additions.of_all + gram.form.size as f64 + 16.0) * f64::EPSILON * size;
            total += (length + rounding) / gram.diagonal(variable).sqrt();
        }
        Ok(total)
    }
}
