//! `mu`, the rows summed by their dual variables, and how far rounding can have moved it.

use std::ops::Deref;

use serde::{Deserialize, Serialize};
use twofloat::TwoFloat;

use super::Certifier;
use crate::error::Result;
use crate::matrix::{Row, Rows, padded, prefetch_first, vectorized, with_values};
use crate::memory::Buffer;
use crate::runtime::Peers;
use crate::store::{Archive, Column, Store, Sum};

/// A partial sum joins the total once it has this many rows, and this many entries for each feature.
const RUN: usize = 64;

/// A bound on the error of each `mu_j`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Rounding {
    /// As a share of `sum_i |alpha_i x_ij|`.
    pub(super) share: f64,
    /// For each unit of the column's norm.
    pub(super) per_norm: f64,
    pub(super) fixed: f64,
    /// Whether the sums were made afresh from the dual variables, and not kept up to date by a solver.
    pub(super) is_fresh: bool,
}

impl Rounding {
    const UNKNOWN: Self = Self { share: f64::INFINITY, per_norm: 0.0, fixed: 0.0, is_fresh: false };

    /// Of sums in which no term has been through more than `additions`. A few more cover the products,
    /// the scaling of a value and of lambda, and a joint loss's own sum.
    pub(super) fn fresh(additions: usize, outputs: usize) -> Self {
        let share = (additions + outputs + 8) as f64 * f64::EPSILON;
        Self { share, per_norm: 0.0, fixed: 0.0, is_fresh: true }
    }

    /// Covers any mean of two running sums.
    pub fn widest(self, other: Self) -> Self {
        Self { per_norm: self.per_norm.max(other.per_norm), fixed: self.fixed.max(other.fixed), ..self }
    }
}

/// The error of a `mu` that a solver keeps up to date: each operation rounds at most the largest number that it has held.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RunningError {
    /// On any one feature's number.
    operations: f64,
    /// The summed lengths of all changes of the dual variables, as `Certifier::dual_length` measures them.
    travel: f64,
}

impl RunningError {
    /// Just after `mu` was summed row by row. A change counts once for each of the `replicas` until they are averaged.
    pub fn of_plain_sum(certifier: &Certifier, replicas: f64) -> Result<Self> {
        Ok(Self {
            operations: 2.0 * certifier.all_rows + replicas + 16.0,
            travel: replicas * certifier.dual_length()?,
        })
    }

    /// `squares` is the sum of the squared changes, each over its row's weight.
    pub fn add_pass(&mut self, certifier: &Certifier, sweeps: usize, squares: f64, replicas: f64) {
        self.operations += 4.0 * certifier.all_rows * sweeps as f64 + replicas + 16.0;
        self.travel += replicas * certifier.length_of(sweeps as f64 * squares);
    }

    /// `peak` is the most that a feature's number has been set to, beyond twice the threshold, over its column's norm.
    pub fn rounding(&self, certifier: &Certifier, peak: f64) -> Rounding {
        let (share, objective) = (self.operations * f64::EPSILON, certifier.objective);
        let (per_norm, fixed) =
            (share * (peak + self.travel), share * 4.0 * objective.regularizer.strength.l1);
        Rounding { per_norm, fixed, is_fresh: false, ..Rounding::fresh(0, objective.outputs) }
    }
}

/// Sums `mu` afresh. Its error does not grow with the number of rows: short runs of them are summed
/// apart, and what rounding takes from the total is carried into the next run.
///
/// In the intercepts' place it has the sums of the dual variables.
pub(crate) struct MuSum {
    partial: Buffer<f64>,
    /// None where all the rows make one run.
    total: Option<Column>,
    outputs: usize,
    /// The rows and entries of this run, and the rows of the longest.
    run: (usize, usize),
    longest: usize,
    rounding: Rounding,
}

impl MuSum {
    fn has_runs(store: &Store) -> bool {
        store.entries_of(0..store.chunk_count()) > 2 * RUN * (store.features() + 1)
    }

    pub fn bytes_needed(store: &Store, outputs: usize) -> usize {
        (1 + usize::from(Self::has_runs(store)))
            * Buffer::<f64>::bytes_needed((store.features() + 1) * outputs)
    }

    pub fn new(store: &Store, outputs: usize) -> Result<Self> {
        let (features, workspace) = (store.features() + 1, &store.workspace);

        Ok(Self {
            partial: Buffer::zeroed(&workspace.budget, features * outputs, "the weights")?,
            total: Self::has_runs(store)
                .then(|| Column::wide(features as u64, outputs, workspace))
                .transpose()?,
            outputs,
            run: (0, 0),
            longest: 0,
            rounding: Rounding::UNKNOWN,
        })
    }

    pub fn clear(&mut self) {
        self.partial.fill(0.0);
        (self.run, self.longest, self.rounding) = ((0, 0), 0, Rounding::UNKNOWN);
    }

    pub fn add(&mut self, rows: &Rows, duals: &[f64]) -> Result<()> {
        let (mut next, enough) = (0, RUN * rows.shape.features);
        while next < rows.len() {
            let ((mut count, mut entries), has_runs) = (self.run, self.total.is_some());
            let mut is_full = false;
            next = add_rows(rows, duals, next, &mut self.partial, |len| {
                (count, entries) = (count + 1, entries + len);
                is_full = has_runs && count >= RUN && entries >= enough;
                is_full
            });
            (self.run, self.longest) = ((count, entries), self.longest.max(count));
            if is_full {
                self.end_run(|sum| (sum.hi(), sum.lo()))?;
            }
        }
        Ok(())
    }

    /// Sets one feature's sum from its whole column: each row's dual variable, with its value.
    pub fn set_feature(&mut self, feature: usize, terms: impl Iterator<Item = (f64, f64)>) {
        self.partial[feature] = terms.fold(TwoFloat::from(0.0), |sum, (dual, value)| sum + dual * value).hi();
    }

    /// `split` divides each sum between the total and the partial sum.
    fn end_run(&mut self, split: impl Fn(TwoFloat) -> (f64, f64)) -> Result<()> {
        let Some(total) = &self.total else { return Ok(()) };
        self.run = (0, 0);
        total.update_windows(|first, totals| {
            let partials = &mut self.partial[first as usize * self.outputs..];
            vectorized!(|| {
                for (total, partial) in totals.iter_mut().zip(partials) {
                    (*total, *partial) = split(TwoFloat::new_add(*total, *partial));
                }
            },);
            Ok(())
        })
    }

    pub(super) fn rounding(&self) -> Rounding {
        self.rounding
    }

    /// For a solver to start from. It proves nothing.
    pub fn guess_from(&mut self, saved: &SavedSums) -> Result<()> {
        self.clear();
        saved.mu.read(0, &mut self.partial)
    }

    /// For finished sums.
    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.items(&mut self.partial)?;
        archive.value(&mut self.rounding)
    }

    /// Moves finished sums to `room`, a column of their size.
    pub fn save_in(self, room: Column) -> Result<SavedSums> {
        room.write(0, &self.partial)?;
        Ok(SavedSums { mu: room, rounding: self.rounding, screened_at: 0.0 })
    }
}

impl Sum for MuSum {
    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        other.end_run(|sum| (0.0, sum.hi()))?;
        Row::Dense(&other.partial[..]).add_to(1.0, &mut self.partial);
        self.longest = self.longest.max(other.longest) + 2;
        Ok(())
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        self.end_run(|sum| (0.0, sum.hi()))?;
        peers.sum(&mut self.partial);
        self.rounding =
            Rounding::fresh(peers.largest(self.longest as f64) as usize + peers.ranks(), self.outputs);
        Ok(())
    }
}

impl Deref for MuSum {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.partial
    }
}

/// A `mu` that waits for later.
pub(crate) struct SavedSums {
    pub(super) mu: Column,
    pub(super) rounding: Rounding,
    /// If above 0, it has zeros for features that cannot reach this threshold, and says nothing of lower ones.
    pub(super) screened_at: f64,
}

impl SavedSums {
    /// One that can guide a solver, and proves nothing.
    pub fn guess(mu: Column) -> Self {
        Self { mu, rounding: Rounding::UNKNOWN, screened_at: 0.0 }
    }

    pub fn replace_by(&mut self, sums: &MuSum) -> Result<()> {
        (self.rounding, self.screened_at) = (sums.rounding, 0.0);
        self.mu.write(0, sums)
    }

    /// When the dual variables change.
    pub fn outdate(&mut self) {
        self.rounding = Rounding::UNKNOWN;
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.column(&self.mu)?;
        archive.value(&mut self.rounding)
    }

    /// Whether every feature's sum is that of the dual variables.
    pub fn is_fresh(&self) -> bool {
        self.rounding.is_fresh && self.screened_at == 0.0
    }

    pub(super) fn proves_at(&self, threshold: f64) -> bool {
        self.rounding.is_fresh && threshold >= self.screened_at
    }

    pub fn column(&self) -> &Column {
        &self.mu
    }
}

/// Adds rows times their `factors` to `sums`, which is like a model, with no care for rounding.
pub(crate) fn add_to_mu(rows: &Rows, factors: &[f64], sums: &mut [f64]) {
    add_rows(rows, factors, 0, sums, |_| false);
}

/// Adds the rows from `first` on, until `is_enough`, told the length of one that added something, says so.
/// Returns the next row.
#[inline(always)]
fn add_rows(
    rows: &Rows,
    duals: &[f64],
    first: usize,
    sums: &mut [f64],
    mut is_enough: impl FnMut(usize) -> bool,
) -> usize {
    let outputs = sums.len() / (rows.shape.features + 1);
    let (mut factors, intercepts) = (padded(outputs), sums.len() - outputs);
    with_values!(&rows.values, |values| vectorized!(|| {
        if outputs == 1 {
            let (mut total, mut next, lead) = (sums[intercepts], first, rows.lead());
            for &dual in &duals[first..rows.len()] {
                if duals.get(next + lead).is_some_and(|&later| later != 0.0) {
                    prefetch_first(sums, rows.ids_of(next + lead));
                }
                next += 1;
                if dual != 0.0 {
                    let row = rows.row(values, next - 1);
                    row.add_to(dual, sums);
                    total += dual;
                    if is_enough(row.values().len()) {
                        break;
                    }
                }
            }
            sums[intercepts] = total;
            return next;
        }
        for (index, duals) in duals.chunks_exact(outputs).enumerate().take(rows.len()).skip(first) {
            if duals.iter().any(|&dual| dual != 0.0) {
                for (output, &dual) in duals.iter().enumerate() {
                    factors[output] = dual;
                    sums[intercepts + output] += dual;
                }
                let row = rows.row(values, index);
                row.add_outer(&factors, outputs, sums);
                if is_enough(row.values().len()) {
                    return index + 1;
                }
            }
        }
        rows.len()
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Workspace;
    use crate::store::{Conversion, convert_matrix};

    #[test]
    fn the_error_does_not_grow_with_the_rows() {
        const ROWS: usize = 200_000;
        let matrix = (0..ROWS).map(|_| (0.0, [(0, 1.0)].into_iter()));
        let store = convert_matrix(matrix, &Conversion::default(), &Workspace::for_tests(16 << 20)).unwrap();
        let mut sum = MuSum::new(&store, 1).unwrap();
        store.for_each_chunk(|rows, _| sum.add(rows, &vec![0.1; rows.len()])).unwrap();
        sum.unite(&Peers::default()).unwrap();
        let (exact, plain) = (0.1 * ROWS as f64, (0..ROWS).fold(0.0, |sum, _| sum + 0.1));
        let allowed = sum.rounding().share * exact;
        assert!((sum[0] - exact).abs() <= allowed && (plain - exact).abs() > 10.0 * allowed);
    }
}
