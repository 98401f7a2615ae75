//! The sums of a correction's pass, and a factor that is certain to lie below their Gram matrix `G`.

use twofloat::TwoFloat;

use crate::error::Result;
use crate::gram::{Factor, Gram, GramForm};
use crate::memory::{Budget, Buffer};
use crate::runtime::{Peers, Workspace};
use crate::store::{Largest, Sum};

/// Below this, underflow could cost a square more than rounding does.
const LEAST_SQUARE: f64 = 1e-280;

pub(super) struct RoomSums {
    /// For each cell: `mu` as two numbers, and the sum of the sizes of its terms with their room.
    pub cells: Buffer<[f64; 3]>,
    pub full_size: f64,
    /// The most variables that one term of `G` has.
    pub longest_row: Largest,
}

impl RoomSums {
    pub fn new(form: &GramForm, cells: usize, budget: &Budget) -> Result<(Gram, Self)> {
        let cells = Buffer::zeroed(budget, cells, "the certificate")?;
        Ok((Gram::new(form, budget)?, Self { cells, full_size: 0.0, longest_row: Largest::default() }))
    }
}

fn add_cell([high, low, size]: &mut [f64; 3], other: &[f64; 3]) {
    let sum = TwoFloat::new_add(*high, *low) + TwoFloat::new_add(other[0], other[1]);
    (*high, *low, *size) = (sum.hi(), sum.lo(), *size + other[2]);
}

impl Sum for RoomSums {
    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        self.cells.iter_mut().zip(other.cells.iter()).for_each(|(own, other)| add_cell(own, other));
        self.full_size += other.full_size;
        self.longest_row.absorb(&mut other.longest_row)
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        peers.fold(&mut self.cells, add_cell);
        self.full_size = peers.total(self.full_size);
        self.longest_row.unite(peers)
    }
}

pub(super) struct Rooms {
    pub sums: Buffer<[f64; 3]>,
    /// The most that the conjugates could rise if every dual variable used all its room.
    pub full_size: f64,
    gram: Gram,
    factor: Factor,
    is_kept: Vec<bool>,
    workspace: Workspace,
}

impl Rooms {
    /// The diagonal is lowered by all that rounding can have added, in so many `additions` and in the factor. So that
    /// is at most the true matrix of the variables that it keeps, which leaves out any that earlier ones all but span.
    pub fn new(
        (gram, sums): (Gram, RoomSums),
        order: &[usize],
        additions: f64,
        workspace: &Workspace,
    ) -> Result<Self> {
        // On a unit diagonal, an error's norm is at most its share times the most entries in a term of the sum.
        let (size, core) = (gram.form.size as f64, gram.form.core() as f64 + 2.0);
        let shift = (sums.longest_row.0 * (additions + 16.0) + core * (2.0 * size + 16.0)) * f64::EPSILON;
        let pivot = |variable: usize, explained: f64| {
            let square = gram.diagonal(variable);
            let left = (1.0 - shift) * square - explained;
            (square.is_finite() && square > LEAST_SQUARE && left > shift * square).then_some(left)
        };
        let factor = Factor::of(&gram, order, |_| true, &pivot, workspace)?;
        let mut is_kept = vec![true; gram.form.size];
        factor.spanned.iter().for_each(|&variable| is_kept[variable] = false);
        Ok(Self {
            sums: sums.cells,
            full_size: sums.full_size,
            gram,
            factor,
            is_kept,
            workspace: workspace.clone(),
        })
    }

    pub fn keeps(&self, variable: usize) -> bool {
        self.is_kept[variable]
    }

    /// At least the root of `r' G^-1 r`, for any `r` whose entries are within these `sizes`.
    pub fn most_share(&self, sizes: &[f64]) -> Result<f64> {
        // The 2 is for the rounding of the inverse, which the least pivot keeps far smaller.
        let share = 2.0 * self.factor.most_length(&self.gram, sizes, &self.workspace)?;
        // Processors may round a product differently, and all ranks must get one number.
        Ok(self.workspace.peers.take_from(0, share))
    }

    /// About `G^-1 r`.
    pub fn solve(&self, residuals: &[f64]) -> Vec<f64> {
        let mut solution = self.factor.solve(&self.gram, residuals);
        self.workspace.peers.broadcast(0, bytemuck::cast_slice_mut(&mut solution));
        solution
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Row;

    #[test]
    fn it_leaves_out_a_repeated_variable_and_solves_for_the_rest() {
        // On the first and last variables, G = [[2e40, 1e20], [1e20, 1]].
        let workspace = Workspace::with_threads(1);
        let (mut gram, mut sums) = RoomSums::new(&GramForm::square(3, 3, 3.0), 0, &workspace.budget).unwrap();
        for last in [1.0, 0.0] {
            gram.add(Row::Dense(&[1e20, 3e20, last]), 1.0).unwrap();
        }
        gram.flush();
        gram.mirror();
        sums.longest_row.add(3.0);
        let rooms = Rooms::new((gram, sums), &[0, 1, 2], 2.0, &workspace).unwrap();
        assert_eq!([0, 1, 2].map(|variable| rooms.keeps(variable)), [true, false, true]);
        let solution = rooms.solve(&[1e20, 7.0, 0.0]);
        assert!(
            (solution[0] * 1e20 - 1.0).abs() < 1e-12
                && solution[1] == 0.0
                && (solution[2] + 1.0).abs() < 1e-12
        );
        assert!((1.0..2.1).contains(&rooms.most_share(&[1e20, 7.0, 0.0]).unwrap()));
    }
}
