//! Reads a Gram matrix that has been summed: its entries, its rows, and its products with vectors.

use super::{Gram, Pattern};
use crate::matrix::{Row, add_multiple, vectorized};

/// The cells of a matrix with a pattern.
struct Parts<'a> {
    pattern: &'a Pattern,
    /// For each variable, its entries with the common ones.
    with_common: &'a [f64],
    diagonal: &'a [f64],
    pairs: &'a [f64],
}

impl Parts<'_> {
    #[inline(always)]
    fn common_of(&self, variable: usize) -> &[f64] {
        &self.with_common[variable * self.pattern.common.len()..][..self.pattern.common.len()]
    }

    #[inline(always)]
    fn pairs_of(&self, variable: usize) -> Row<'_, f64> {
        let span = self.pattern.span(variable);
        Row::Sparse { ids: &self.pattern.neighbours[span.clone()], values: &self.pairs[span] }
    }
}

impl Gram {
    #[inline(always)]
    fn parts(&self) -> Option<Parts<'_>> {
        let pattern = self.form.pattern()?;
        let (with_common, rest) = self.cells.split_at(self.form.size * pattern.common.len());
        let (diagonal, pairs) = rest.split_at(self.form.size);
        Some(Parts { pattern, with_common, diagonal, pairs })
    }

    #[inline(always)]
    fn square_row(&self, variable: usize) -> Row<'_, f64> {
        Row::Dense(&self.cells[variable * self.form.size..][..self.form.size])
    }

    #[inline(always)]
    pub(super) fn is_isolated(&self, variable: usize) -> bool {
        self.form.pattern().is_some_and(|pattern| pattern.is_isolated(variable))
    }

    /// Whether it is taken to meet all others.
    pub(super) fn is_common(&self, variable: usize) -> bool {
        self.form.pattern().is_none_or(|pattern| pattern.slot(variable).is_some())
    }

    /// Those that a pattern takes to meet all others.
    pub(super) fn common(&self) -> impl Iterator<Item = usize> {
        self.form.pattern().into_iter().flat_map(|pattern| &pattern.common).map(|&variable| variable as usize)
    }

    /// The rare variables that it meets.
    #[inline(always)]
    pub(super) fn degree(&self, variable: usize) -> usize {
        self.form.pattern().map_or(self.form.size, |pattern| pattern.span(variable).len())
    }

    #[inline(always)]
    pub fn diagonal(&self, variable: usize) -> f64 {
        self.entry(variable, variable)
    }

    #[inline(always)]
    pub fn entry(&self, variable: usize, other: usize) -> f64 {
        let Some(parts) = self.parts() else { return self.cells[variable * self.form.size + other] };
        match (parts.pattern.slot(variable), parts.pattern.slot(other)) {
            (_, Some(slot)) => parts.common_of(variable)[slot],
            (Some(slot), _) => parts.common_of(other)[slot],
            _ if variable == other => parts.diagonal[variable],
            _ => parts.pattern.place(variable, other as u32).map_or(0.0, |place| parts.pairs[place]),
        }
    }

    /// Visits each entry of a variable's row that may not be 0, its own included.
    #[inline(always)]
    pub fn for_each_in_row(&self, variable: usize, mut visit: impl FnMut(usize, f64)) {
        visit(variable, self.diagonal(variable));
        self.for_each_neighbour(variable, true, visit);
    }

    /// The same without its own. A rare variable's entries against the common ones are read only if they are wanted.
    #[inline(always)]
    pub(super) fn for_each_neighbour(
        &self,
        variable: usize,
        wants_common: bool,
        mut visit: impl FnMut(usize, f64),
    ) {
        let mut visit_other = |other: usize, entry: f64| {
            if other != variable {
                visit(other, entry);
            }
        };
        let Some(parts) = self.parts() else { return self.square_row(variable).for_each(visit_other) };
        if let Some(slot) = parts.pattern.slot(variable) {
            return (0..self.form.size).for_each(|other| visit_other(other, parts.common_of(other)[slot]));
        } else if wants_common {
            Row::Sparse { ids: &parts.pattern.common, values: parts.common_of(variable) }
                .for_each(&mut visit);
        }
        parts.pairs_of(variable).for_each(visit);
    }

    /// A variable's row times `vector`.
    pub fn row_dot(&self, variable: usize, vector: &[f64]) -> f64 {
        if self.form.is_sparse() {
            let mut sum = 0.0;
            self.for_each_in_row(variable, |other, entry| sum += entry * vector[other]);
            return sum;
        }
        vectorized!(|| self.square_row(variable).dot(vector))
    }

    /// The rows of these `variables` times `N` vectors. Those of the common variables take one sweep together.
    pub(super) fn rows_times<const N: usize>(
        &self,
        variables: &[usize],
        vectors: &[[f64; N]],
    ) -> Vec<[f64; N]> {
        let mut of_common = vec![[0.0; N]; self.common().count()];
        if let Some(parts) = self.parts() {
            vectorized!(|| {
                for (other, &own) in vectors.iter().enumerate() {
                    of_common
                        .iter_mut()
                        .zip(parts.common_of(other))
                        .for_each(|(sums, &entry)| add_multiple(sums, entry, own));
                }
            });
        }
        let times = |&variable: &usize| {
            if let Some(slot) = self.form.pattern().and_then(|pattern| pattern.slot(variable)) {
                return of_common[slot];
            }
            let mut sums = [0.0; N];
            self.for_each_in_row(variable, |other, entry| add_multiple(&mut sums, entry, vectors[other]));
            sums
        };
        variables.iter().map(times).collect()
    }

    /// Fills `vectors` with up to `N` of its columns, side by side.
    pub(super) fn copy_columns<const N: usize>(&self, variables: &[usize], vectors: &mut [[f64; N]]) {
        let slot_of = |lane: usize| self.form.pattern()?.slot(*variables.get(lane)?);
        let slots: [Option<usize>; N] = std::array::from_fn(slot_of);
        match self.parts().filter(|_| slots.iter().any(Option::is_some)) {
            None => vectors.fill([0.0; N]),
            Some(parts) => {
                for (other, own) in vectors.iter_mut().enumerate() {
                    *own = slots.map(|slot| slot.map_or(0.0, |slot| parts.common_of(other)[slot]));
                }
            }
        }
        for (lane, &variable) in variables.iter().enumerate().filter(|own| slots[own.0].is_none()) {
            self.for_each_in_row(variable, |other, entry| vectors[other][lane] = entry);
        }
    }
}
