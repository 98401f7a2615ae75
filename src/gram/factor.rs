//! A factor of some variables of a Gram matrix.
//!
//! Isolated variables are eliminated first. With their diagonal `D` and their entries `B` against the others, the
//! *core*, that leaves the Schur complement `S = C - B D^-1 B'`, which alone needs a square.

use faer::MatRef;

use super::cholesky::Pivot;
use super::{Cholesky, Gram, GramForm};
use crate::error::Result;
use crate::memory::{Buffer, Reservation};
use crate::runtime::Workspace;

const PURPOSE: &str = "the Hessian";
const ABSENT: u32 = u32::MAX;
/// Its lists, and the vectors of a solve.
const VARIABLE_BYTES: usize = 64;

pub(crate) struct Factor {
    pub(super) core: Cholesky,
    /// Room for a square of the core, under a pattern.
    pub(super) square: Buffer<f64>,
    /// Each with its pivot.
    pub(super) eliminated: Vec<(usize, f64)>,
    /// For each variable, its place in the core.
    places: Vec<u32>,
    /// The variables that were passed over.
    pub spanned: Vec<usize>,
    _lists: Reservation,
}

impl Factor {
    pub fn bytes_needed(form: &GramForm, core: usize, workspace: &Workspace) -> usize {
        let square = if form.is_sparse() { Buffer::<f64>::bytes_needed(core * core) } else { 0 };
        Cholesky::bytes_needed(core, workspace) + square + VARIABLE_BYTES * form.size
    }

    /// An empty one, with room for a `core` of so many variables.
    pub fn new(form: &GramForm, core: usize, workspace: &Workspace) -> Result<Self> {
        Ok(Self {
            core: Cholesky::new(core, workspace)?,
            square: Buffer::zeroed(
                &workspace.budget,
                if form.is_sparse() { core * core } else { 0 },
                PURPOSE,
            )?,
            eliminated: Vec::new(),
            places: Vec::new(),
            spanned: Vec::new(),
            _lists: workspace.budget.reserve(VARIABLE_BYTES * form.size, PURPOSE)?,
        })
    }

    /// Of the variables in `order`, but that an isolated one goes first if it `may_lead`.
    pub fn of(
        gram: &Gram,
        order: &[usize],
        may_lead: impl Fn(usize) -> bool,
        pivot: Pivot,
        workspace: &Workspace,
    ) -> Result<Self> {
        let is_leading = |variable: usize| gram.is_isolated(variable) && may_lead(variable);
        // A whole category would span the intercept, so one of its levels keeps its turn.
        let last = order.iter().copied().rfind(|&variable| is_leading(variable));
        let (leading, core): (Vec<_>, Vec<_>) =
            order.iter().partition(|&&variable| is_leading(variable) && Some(variable) != last);
        let mut factor = Self::new(&gram.form, core.len(), workspace)?;
        factor.refill(gram, &leading, &core, pivot)?;
        Ok(factor)
    }

    fn refill(&mut self, gram: &Gram, isolated: &[usize], core: &[usize], pivot: Pivot) -> Result<()> {
        self.eliminated.clear();
        self.core.variables.clear();
        self.spanned.clear();
        for &variable in isolated {
            match pivot(variable, 0.0) {
                Some(square) => self.eliminated.push((variable, square)),
                None => self.spanned.push(variable),
            }
        }
        if gram.form.is_sparse() {
            self.factor_complement(gram, core, pivot)?;
        } else {
            self.core.extend(gram.as_square(), core, pivot)?;
        }
        self.number(gram, &self.core.variables.clone());
        self.spanned.extend(core.iter().filter(|&&variable| self.places[variable] == ABSENT));
        Ok(())
    }

    fn number(&mut self, gram: &Gram, core: &[usize]) {
        self.places.clear();
        self.places.resize(gram.form.size, ABSENT);
        for (place, &variable) in (0..).zip(core) {
            self.places[variable] = place;
        }
    }

    fn factor_complement(&mut self, gram: &Gram, core: &[usize], pivot: Pivot) -> Result<()> {
        self.number(gram, core);
        let (len, mut entries) = (core.len(), Vec::new());
        self.fill_square(gram, core);
        // The diagonal collects what the eliminated variables explain, as that is what a pivot is asked with.
        self.square[..len * len].iter_mut().step_by(len + 1).for_each(|cell| *cell = 0.0);
        for &(variable, square) in &self.eliminated {
            self.list_core_entries(gram, variable, &mut entries);
            add_outer(&mut self.square, len, -1.0 / square, &entries, &entries);
        }
        let complement = MatRef::from_row_major_slice(&self.square[..len * len], len, len);
        let by_place =
            |place: usize, explained: f64| pivot(core[place], explained - complement[(place, place)]);
        self.core.extend(complement, &Vec::from_iter(0..len), &by_place)?;
        self.core.variables.iter_mut().for_each(|place| *place = core[*place]);
        Ok(())
    }

    /// Copies the entries of the `core`, which has its places, among themselves.
    pub(super) fn fill_square(&mut self, gram: &Gram, core: &[usize]) {
        let mut entries = Vec::new();
        for (row, &variable) in core.iter().enumerate() {
            self.list_core_entries(gram, variable, &mut entries);
            let cells = &mut self.square[row * core.len()..][..core.len()];
            cells.fill(0.0);
            entries.iter().for_each(|&(place, entry)| cells[place] = entry);
        }
    }

    /// Lists a variable's entries against the core, by their places in it.
    pub(super) fn list_core_entries(&self, gram: &Gram, variable: usize, entries: &mut Vec<(usize, f64)>) {
        entries.clear();
        gram.for_each_in_row(variable, |other, entry| {
            if self.places[other] != ABSENT && entry != 0.0 {
                entries.push((self.places[other] as usize, entry));
            }
        });
    }

    /// Adds variables to the factor of a square.
    pub fn extend(&mut self, gram: &Gram, variables: &[usize], pivot: Pivot) -> Result<()> {
        self.core.extend(gram.as_square(), variables, pivot)
    }

    /// Takes one from it.
    pub fn remove(&mut self, variable: usize) {
        self.core.remove(variable);
    }

    pub fn clear(&mut self) {
        self.core.variables.clear();
        self.eliminated.clear();
    }

    /// The variables that its square holds.
    pub fn core_len(&self) -> usize {
        self.core.variables.len()
    }

    /// The inverse of its part of the matrix times `vector`, with 0 for every other variable.
    pub fn solve(&self, gram: &Gram, vector: &[f64]) -> Vec<f64> {
        let (mut reduced, mut solution) = (vector.to_vec(), vec![0.0; vector.len()]);
        for &(variable, square) in &self.eliminated {
            let share = vector[variable] / square;
            gram.for_each_in_row(variable, |other, entry| reduced[other] -= entry * share);
        }
        let mut core: Vec<f64> = self.core.variables.iter().map(|&variable| reduced[variable]).collect();
        self.core.solve(&mut core);
        for (&variable, own) in self.core.variables.iter().zip(core) {
            solution[variable] = own;
        }
        for &(variable, square) in &self.eliminated {
            solution[variable] = (vector[variable] - gram.row_dot(variable, &solution)) / square;
        }
        solution
    }
}

/// Adds `factor * left right'` to a square of `len` rows.
pub(super) fn add_outer(
    square: &mut [f64],
    len: usize,
    factor: f64,
    left: &[(usize, f64)],
    right: &[(usize, f64)],
) {
    for &(row, own) in left {
        let cells = &mut square[row * len..][..len];
        right.iter().for_each(|&(column, other)| cells[column] += factor * own * other);
    }
}

impl Gram {
    /// For one without a pattern.
    pub fn as_square(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.cells, self.form.size, self.form.size)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use faer::linalg::solvers::DenseSolveCore;
    use faer::{Mat, Side};

    use super::*;
    use crate::gram::Pattern;
    use crate::matrix::{scramble, with_values};
    use crate::store::{Conversion, Duals, convert_matrix};

    const SIZE: usize = 262;

    /// A number, a category of 200 levels and one of 60, but for their first; and the intercept.
    fn entries(row: u64) -> Vec<(u32, f64)> {
        let draw = |salt: u64, levels: u64| (scramble(3 * row + salt) % levels) as u32;
        let (large, small) = (draw(1, 201), draw(2, 61));
        let all = [
            (0, 1.0 + f64::from(draw(0, 5))),
            (large, f64::from(large > 0)),
            (200 + small, f64::from(small > 0)),
        ];
        all.into_iter().filter(|entry| entry.1 != 0.0).collect()
    }

    #[test]
    fn every_form_gives_what_the_textbook_inverse_does() {
        let weights = |row: f64| [1.0 + row % 3.0, (row % 7.0).powi(2)];
        let mut plain = [Mat::<f64>::zeros(SIZE, SIZE), Mat::zeros(SIZE, SIZE)];
        for (row, matrix) in (0..6000).flat_map(|row| [(row, 0), (row, 1)]) {
            let all = [entries(row), vec![(SIZE as u32 - 1, 1.0)]].concat();
            for (&(one, left), &(other, right)) in
                all.iter().flat_map(|one| all.iter().map(move |other| (one, other)))
            {
                plain[matrix][(one as usize, other as usize)] += weights(row as f64)[matrix] * left * right;
            }
        }
        let inverse = plain[0].llt(Side::Lower).unwrap().inverse();
        let sandwich = &inverse * &plain[1] * &inverse;

        let workspace = Workspace::with_threads(3);
        let rows = (0..6000).map(|row| (row as f64, entries(row).into_iter()));
        let store = convert_matrix(rows, &Conversion::default(), &workspace).unwrap();
        let pattern = Arc::new(Pattern::survey(&store, true, 0).unwrap().0.found().unwrap());
        let sparse = GramForm::of_store(&store, true, Some(&pattern));
        assert_eq!(sparse.core(), 62);
        for form in [sparse, GramForm::square(SIZE - 1, SIZE, 3.0), GramForm::square(SIZE - 1, SIZE, 1e3)] {
            let start = || (0..2).map(|_| Gram::new(&form, &workspace.budget)).collect::<Result<Vec<_>>>();
            let grams = store.scan(Duals::Ignore, start, |grams, segment| {
                for (row, &label) in segment.rows.labels.iter().enumerate() {
                    for (gram, weight) in grams.iter_mut().zip(weights(label)) {
                        with_values!(&segment.rows.values, |values| gram
                            .add(segment.rows.row(values, row), weight))?;
                    }
                }
                Ok(())
            });
            let [gram, meat] = &grams.unwrap()[..] else { unreachable!() };
            let pivot = |variable, explained| Some(gram.diagonal(variable) - explained);
            let mut factor =
                Factor::of(gram, &Vec::from_iter(0..SIZE), |_| true, &pivot, &workspace).unwrap();
            let ones = factor.solve(gram, &[1.0; SIZE]);
            let [plain, robust] =
                [None, Some(meat)].map(|meat| factor.variances(gram, meat, &workspace).unwrap());
            for variable in 0..SIZE {
                assert!((ones[variable] - inverse.col(variable).sum()).abs() < 1e-9);
                assert!((plain[variable] / inverse[(variable, variable)] - 1.0).abs() < 1e-9);
                assert!((robust[variable] / sandwich[(variable, variable)] - 1.0).abs() < 1e-9);
            }
            let (length, most) = (
                ones.iter().sum::<f64>().sqrt(),
                factor.most_length(gram, &[1.0; SIZE], &workspace).unwrap(),
            );
            assert!(length <= most && most < 20.0 * length, "{length} {most}");
        }
    }
}
