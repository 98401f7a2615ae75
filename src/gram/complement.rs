//! Solves with some variables of a Gram matrix, however many levels its categories have.
//!
//! The isolated variables, such as the levels of the largest category, are eliminated exactly. That leaves a Schur
//! complement on the others. Its *border*, which is all of a small one and otherwise the common variables, is factored
//! as a square. The *rest* is never formed. On the levels of one category it is a graph's Laplacian, so a
//! [sampled factor](super::laplacian) preconditions conjugate gradients.

use faer::MatRef;

use super::cholesky::Pivot;
use super::laplacian::{Graph, SampledFactor};
use super::{Cholesky, Gram, GramForm};
use crate::error::Result;
use crate::matrix::{Row, add_multiple, scramble, vectorized};
use crate::memory::{Budget, Buffer};
use crate::runtime::Workspace;

const PURPOSE: &str = "the Hessian";
/// A complement of up to this many variables is factored whole, which takes milliseconds.
const MOST_EXACT: usize = 384;
/// In place of a place.
const ABSENT: u32 = u32::MAX;
const ELIMINATED: u32 = u32::MAX - 1;
/// Of the rest, under conjugate gradients: the solution, the residual, the direction and its product.
const VECTORS: usize = 4;

/// The matrix to solve with: some variables of a Gram matrix, with another diagonal.
#[derive(Clone, Copy)]
pub(crate) struct Submatrix<'a> {
    pub gram: &'a Gram,
    pub has: &'a (dyn Fn(usize) -> bool + Sync),
    pub diagonal: &'a (dyn Fn(usize) -> f64 + Sync),
    /// Where it passes over a variable, others span that one, and any of the solutions will do.
    pub pivot: Pivot<'a>,
}

/// How far conjugate gradients may go.
pub(crate) struct Effort {
    /// The share of a residual's square that they may leave.
    pub accuracy: f64,
    pub iterations_left: usize,
}

/// Sparse rows over the places of the complement.
struct Lists {
    ends: Buffer<usize>,
    places: Buffer<u32>,
    values: Buffer<f64>,
}

pub(crate) struct Complement<'a> {
    gram: &'a Gram,
    /// Of each variable, among those that are kept.
    places: Buffer<u32>,
    /// Of each variable that is eliminated.
    inverse_pivots: Buffer<f64>,
    /// The variables of the border, and then those of the rest.
    kept: Buffer<u32>,
    width: usize,
    /// For each kept variable, its entries against the border.
    border: Buffer<f64>,
    factor: Cholesky,
    /// The rest is `diagonal + direct - links' links`, where an eliminated variable that meets several has a link.
    diagonal: Buffer<f64>,
    direct: Lists,
    links: Lists,
    sampled: Option<SampledFactor>,
    workspace: &'a Workspace,
}

impl Lists {
    fn new(budget: &Budget, rows: usize, entries: usize) -> Result<Self> {
        Ok(Self {
            ends: Buffer::with_capacity(budget, rows, PURPOSE)?,
            places: Buffer::with_capacity(budget, entries, PURPOSE)?,
            values: Buffer::with_capacity(budget, entries, PURPOSE)?,
        })
    }

    fn push(&mut self, entries: &[(u32, f64)], factor: f64) -> Result<()> {
        for &(place, entry) in entries {
            self.places.push(place)?;
            self.values.push(factor * entry)?;
        }
        self.ends.push(self.places.len())
    }

    #[inline(always)]
    fn rows(&self) -> impl Iterator<Item = (&[u32], &[f64])> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(self.ends.iter()).map(|(start, &end)| (&self.places[start..end], &self.values[start..end]))
    }
}

impl<'a> Complement<'a> {
    /// The variables of the largest border that a matrix of this form can have.
    pub fn widest(form: &GramForm) -> usize {
        form.pattern().map_or(form.size, |pattern| form.core().min(MOST_EXACT.max(pattern.common.len())))
    }

    /// With the room to solve for so many `vectors` at once.
    pub fn bytes_needed(form: &GramForm, vectors: usize, workspace: &Workspace) -> usize {
        let (core, widest) = (form.core(), Self::widest(form));
        let mut bytes = 12 * form.size + 8 * widest * widest + Cholesky::bytes_needed(widest, workspace);
        if let Some(pattern) = form.pattern().filter(|_| core > MOST_EXACT) {
            let sizes = pattern.sizes_of_rest();
            bytes += (28 + 8 * pattern.common.len() + 8 * VECTORS * vectors) * core
                + 8 * sizes.links
                + 12 * (sizes.linked + sizes.direct)
                + Graph::bytes_needed(core, sizes.linked - sizes.links);
        }
        bytes + 16 * Buffer::<u8>::bytes_needed(1)
    }

    pub fn new(matrix: Submatrix<'a>, workspace: &'a Workspace) -> Result<Self> {
        let (gram, budget) = (matrix.gram, &workspace.budget);
        let (mut places, mut kept) = (
            Buffer::zeroed(budget, gram.form.size, PURPOSE)?,
            Buffer::with_capacity(budget, gram.form.core(), PURPOSE)?,
        );
        places.fill(ABSENT);
        for variable in (0..gram.form.size).filter(|&variable| (matrix.has)(variable)) {
            if gram.is_isolated(variable) {
                places[variable] = ELIMINATED
            } else {
                kept.push(variable as u32)?
            }
        }
        let (mut width, mut sizes) = (kept.len(), Default::default());
        if let Some(pattern) = gram.form.pattern().filter(|_| kept.len() > MOST_EXACT) {
            // A random order among equal degrees keeps the sampled factor sparse.
            let rank = |variable: usize| {
                (pattern.slot(variable).is_none(), pattern.span(variable).len(), scramble(variable as u64))
            };
            kept.sort_unstable_by_key(|&variable| rank(variable as usize));
            (width, sizes) =
                (kept.partition_point(|&variable| !rank(variable as usize).0), pattern.sizes_of_rest());
        }
        (0..).zip(kept.iter()).for_each(|(place, &variable)| places[variable as usize] = place);
        let mut complement = Self {
            inverse_pivots: Buffer::zeroed(budget, gram.form.size, PURPOSE)?,
            border: Buffer::zeroed(budget, kept.len() * width, PURPOSE)?,
            factor: Cholesky::new(width, workspace)?,
            diagonal: Buffer::zeroed(budget, kept.len() - width, PURPOSE)?,
            direct: Lists::new(budget, kept.len() - width, sizes.direct)?,
            links: Lists::new(budget, sizes.links, sizes.linked)?,
            sampled: None,
            gram,
            places,
            kept,
            width,
            workspace,
        };
        complement.copy_kept(matrix)?;
        complement.eliminate(matrix)?;
        complement.factor_border(matrix)?;
        if complement.kept.len() > width {
            complement.sampled = Some(complement.sample_rest(matrix)?);
        }
        Ok(complement)
    }

    /// Lists a variable's entries against the other kept ones, by their places.
    #[inline(always)]
    fn list_entries(&self, variable: usize, entries: &mut Vec<(u32, f64)>) {
        entries.clear();
        self.gram.for_each_in_row(variable, |other, entry| {
            if entry != 0.0 && other != variable && self.places[other] < ELIMINATED {
                entries.push((self.places[other], entry));
            }
        });
    }

    fn copy_kept(&mut self, matrix: Submatrix) -> Result<()> {
        let (width, mut entries) = (self.width, Vec::new());
        for place in 0..self.kept.len() {
            let variable = self.kept[place] as usize;
            if place < width {
                for (cell, &other) in self.border[place * width..].iter_mut().zip(&self.kept[..width]) {
                    *cell = if other as usize == variable {
                        0.0
                    } else {
                        self.gram.entry(variable, other as usize)
                    };
                }
                continue;
            }
            self.list_entries(variable, &mut entries);
            for &(other, entry) in entries.iter().filter(|own| (own.0 as usize) < width) {
                self.border[place * width + other as usize] = entry;
            }
            entries.retain(|own| own.0 as usize >= width);
            self.direct.push(&entries, 1.0)?;
            self.diagonal[place - width] = (matrix.diagonal)(variable);
        }
        Ok(())
    }

    /// Leaves minus what they explain on the border's diagonal, as that is what a pivot is asked with.
    fn eliminate(&mut self, matrix: Submatrix) -> Result<()> {
        let Some(pattern) = self.gram.form.pattern() else { return Ok(()) };
        let (width, mut entries, mut dense) = (self.width, Vec::new(), vec![0.0; self.width]);
        // Links of one length come together, so that the processor foresees where each ends.
        for variables in pattern.isolated().chunks(1 << 14) {
            self.workspace.check_interrupt()?;
            vectorized!(|| {
                for variable in variables.iter().map(|&variable| variable as usize) {
                    let square = (self.places[variable] == ELIMINATED)
                        .then(|| (matrix.pivot)(variable, 0.0))
                        .flatten();
                    let Some(inverse) = square.filter(|&square| square > 0.0).map(f64::recip) else {
                        continue;
                    };
                    self.inverse_pivots[variable] = inverse;
                    self.list_entries(variable, &mut entries);
                    dense.fill(0.0);
                    for &(place, entry) in entries.iter().filter(|own| (own.0 as usize) < width) {
                        dense[place as usize] = entry;
                    }
                    for &(place, entry) in &entries {
                        Row::Dense(&dense[..])
                            .add_to(-entry * inverse, &mut self.border[place as usize * width..]);
                    }
                    entries.retain(|own| own.0 as usize >= width);
                    match entries[..] {
                        [] => {}
                        [(only, entry)] => self.diagonal[only as usize - width] -= entry * (entry * inverse),
                        _ => self.links.push(&entries, inverse.sqrt())?,
                    }
                }
                Ok::<_, crate::error::Error>(())
            })?;
        }
        Ok(())
    }

    fn factor_border(&mut self, matrix: Submatrix) -> Result<()> {
        let (width, kept) = (self.width, &self.kept);
        let square = MatRef::from_row_major_slice(&self.border[..width * width], width, width);
        let pivot = |place: usize, explained: f64| {
            usable_pivot(matrix, kept[place] as usize, explained - square[(place, place)])
        };
        self.factor
            .extend(square, &Vec::from_iter(0..width), &|place, explained| Some(pivot(place, explained)))?;
        for place in 0..width {
            self.border[place * (width + 1)] += (matrix.diagonal)(kept[place] as usize);
        }
        Ok(())
    }

    /// Each category of the rest is a graph of its own, and any other variable keeps only its diagonal.
    fn sample_rest(&self, matrix: Submatrix) -> Result<SampledFactor> {
        let (rest, edges) = (&self.kept[self.width..], self.links.places.len() - self.links.ends.len());
        let unit = self.diagonal.iter().fold(0.0, |largest: f64, &own| largest.max(own));
        let mut graph = Graph::new(rest.len(), edges, unit, self.workspace)?;
        graph.excesses.copy_from_slice(&self.diagonal);
        let category = |vertex: u32| {
            self.gram.form.pattern().and_then(|own| own.category(rest[vertex as usize] as usize))
        };
        let mut star = Vec::new();
        for (places, values) in self.links.rows() {
            star.clear();
            star.extend(
                places.iter().zip(values).map(|(&place, &value)| (place - self.width as u32, value.abs())),
            );
            star.sort_unstable_by_key(|own| category(own.0));
            for group in star
                .chunk_by_mut(|one, next| category(one.0).is_some_and(|own| Some(own) == category(next.0)))
            {
                let total: f64 = group.iter().map(|own| own.1).sum();
                group.iter().for_each(|&(vertex, value)| graph.excesses[vertex as usize] -= value * total);
                graph.add_clique(group, 1.0)?;
            }
        }
        let pivot = |vertex: usize, left: f64| {
            usable_pivot(matrix, rest[vertex] as usize, (matrix.diagonal)(rest[vertex] as usize) - left)
        };
        graph.factor(pivot, self.workspace)
    }

    /// Whether it has no need of conjugate gradients.
    pub fn is_direct(&self) -> bool {
        self.sampled.is_none()
    }

    /// Replaces `N` vectors, side by side, by the inverse times them, with 0 for every variable that it lacks. Returns
    /// the largest share of a residual's square that is left.
    pub fn solve<const N: usize>(&self, vectors: &mut [[f64; N]], effort: &mut Effort) -> Result<f64> {
        let mut reduced = Buffer::<f64>::zeroed(&self.workspace.budget, self.kept.len().max(1) * N, PURPOSE)?;
        let reduced = &mut reduced.as_chunks_mut::<N>().0[..self.kept.len()];
        let eliminated = || (0..self.places.len()).filter(|&variable| self.places[variable] == ELIMINATED);
        let has_common =
            self.kept[..self.width].iter().any(|&variable| self.gram.is_common(variable as usize));
        reduced
            .iter_mut()
            .zip(self.kept.iter())
            .for_each(|(own, &variable)| *own = vectors[variable as usize]);
        let mut solved = [0.0; N];
        vectorized!(|| {
            for variable in eliminated() {
                let share = vectors[variable].map(|number| number * self.inverse_pivots[variable]);
                solved = std::array::from_fn(|lane| solved[lane] + share[lane] * vectors[variable][lane]);
                self.gram.for_each_neighbour(variable, has_common, |other, entry| {
                    if let Some(own) = reduced.get_mut(self.places[other] as usize) {
                        add_multiple(own, -entry, share);
                    }
                });
            }
        });
        let left = if self.is_direct() {
            self.precondition(reduced);
            0.0
        } else {
            self.iterate(reduced, solved, effort)?
        };
        vectorized!(|| {
            for (variable, own) in vectors.iter_mut().enumerate() {
                if self.places[variable] != ELIMINATED {
                    *own = reduced.get(self.places[variable] as usize).copied().unwrap_or([0.0; N]);
                    continue;
                }
                let mut left = *own;
                self.gram.for_each_neighbour(variable, has_common, |other, entry| {
                    if let Some(&solved) = reduced.get(self.places[other] as usize) {
                        add_multiple(&mut left, -entry, solved);
                    }
                });
                *own = left.map(|number| number * self.inverse_pivots[variable]);
            }
        });
        Ok(left)
    }

    fn precondition<const N: usize>(&self, vectors: &mut [[f64; N]]) {
        let (border, rest) = vectors.split_at_mut(self.width);
        for lane in 0..N {
            let mut own: Vec<f64> = border.iter().map(|all| all[lane]).collect();
            self.factor.solve(&mut own);
            border.iter_mut().zip(own).for_each(|(all, own)| all[lane] = own);
        }
        if let Some(sampled) = &self.sampled {
            vectorized!(|| sampled.solve(rest));
        }
    }

    fn multiply<const N: usize>(&self, vectors: &[[f64; N]], products: &mut [[f64; N]]) {
        let sum = |(places, values): (&[u32], &[f64])| {
            let mut sum = [0.0; N];
            places
                .iter()
                .zip(values)
                .for_each(|(&place, &value)| add_multiple(&mut sum, value, vectors[place as usize]));
            sum
        };
        vectorized!(|| {
            products.fill([0.0; N]);
            for (place, direct) in (self.width..).zip(self.direct.rows()) {
                products[place] = sum(direct);
                add_multiple(&mut products[place], self.diagonal[place - self.width], vectors[place]);
            }
            for (place, entries) in self.border.chunks_exact(self.width.max(1)).enumerate() {
                let mut own = products[place];
                for (other, &entry) in entries.iter().enumerate() {
                    add_multiple(&mut own, entry, vectors[other]);
                    if place >= self.width {
                        add_multiple(&mut products[other], entry, vectors[place]);
                    }
                }
                products[place] = own;
            }
            for (places, values) in self.links.rows() {
                let along = sum((places, values));
                for (&place, &value) in places.iter().zip(values) {
                    add_multiple(&mut products[place as usize], -value, along);
                }
            }
        })
    }

    /// Conjugate gradients, for each of the vectors apart, of whose squares so much is `solved` already.
    fn iterate<const N: usize>(
        &self,
        solutions: &mut [[f64; N]],
        solved: [f64; N],
        effort: &mut Effort,
    ) -> Result<f64> {
        let mut room =
            Buffer::<f64>::zeroed(&self.workspace.budget, (VECTORS - 1) * solutions.len() * N, PURPOSE)?;
        let (residuals, rest) = room.as_chunks_mut::<N>().0.split_at_mut(solutions.len());
        let (directions, products) = rest.split_at_mut(solutions.len());
        residuals.swap_with_slice(solutions);
        directions.copy_from_slice(residuals);
        self.precondition(directions);
        let mut squares = dots(residuals, directions);
        // What the eliminated variables have solved counts too, or a residual of mere rounding would be solved for.
        let wholes: [f64; N] =
            std::array::from_fn(|lane| (squares[lane] + solved[lane]).max(f64::MIN_POSITIVE));
        let enough = wholes.map(|whole| effort.accuracy * whole);
        let mut is_open: [bool; N] = std::array::from_fn(|lane| squares[lane] > enough[lane]);
        while is_open.contains(&true) && effort.iterations_left > 0 {
            self.workspace.check_interrupt()?;
            effort.iterations_left -= 1;
            self.multiply(directions, products);
            let (curvatures, mut lengths) = (dots(directions, products), [0.0; N]);
            for lane in 0..N {
                let length = squares[lane] / curvatures[lane];
                is_open[lane] &= length > 0.0 && length.is_finite();
                lengths[lane] = if is_open[lane] { length } else { 0.0 };
            }
            combine(solutions, [1.0; N], directions, lengths);
            combine(residuals, [1.0; N], products, lengths.map(|length| -length));
            products.copy_from_slice(residuals);
            self.precondition(products);
            let before = std::mem::replace(&mut squares, dots(residuals, products));
            is_open = std::array::from_fn(|lane| is_open[lane] && squares[lane] > enough[lane]);
            let kept =
                std::array::from_fn(|lane| if is_open[lane] { squares[lane] / before[lane] } else { 0.0 });
            combine(directions, kept, products, [1.0; N]);
        }
        Ok((0..N).map(|lane| squares[lane] / wholes[lane]).fold(0.0, f64::max))
    }
}

/// A variable that others span is as good as held, if its pivot is its whole diagonal.
fn usable_pivot(matrix: Submatrix, variable: usize, explained: f64) -> f64 {
    let whole = || Some((matrix.diagonal)(variable)).filter(|&square| square > 0.0).unwrap_or(1.0);
    (matrix.pivot)(variable, explained).unwrap_or_else(whole)
}

fn dots<const N: usize>(left: &[[f64; N]], right: &[[f64; N]]) -> [f64; N] {
    left.iter().zip(right).fold([0.0; N], |sums, (left, right)| {
        std::array::from_fn(|lane| sums[lane] + left[lane] * right[lane])
    })
}

/// `sums = kept * sums + factors * terms`, for each of the vectors.
fn combine<const N: usize>(sums: &mut [[f64; N]], kept: [f64; N], terms: &[[f64; N]], factors: [f64; N]) {
    for (sums, terms) in sums.iter_mut().zip(terms) {
        *sums = std::array::from_fn(|lane| kept[lane] * sums[lane] + factors[lane] * terms[lane]);
    }
}
