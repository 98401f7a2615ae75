//! One thread's sum of `weight * x x'` over rows, where `x` ends in a 1 if there is an intercept.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, MatMut, MatRef, Par};

use crate::error::Result;
use crate::matrix::{Layout, Row, Value};
use crate::memory::{Budget, Buffer, Reservation};
use crate::store::Store;

/// Rows gathered for one matrix product.
const PANEL_ROWS: usize = 128;

/// Nanoseconds for one multiply-add of a matrix product, for an entry's copy to a panel, and for a scattered update.
const PRODUCT: f64 = 0.04;
const COPY: f64 = 0.7;
const SCATTERED: f64 = 1.0;

const PURPOSE: &str = "the Hessian";

pub(crate) struct HessianSum {
    /// A square by rows, of which only the lower triangle is summed.
    pub cells: Buffer<f64>,
    size: usize,
    features: usize,
    /// Rows scaled by the root of their weight's size: one panel to add, and one to subtract.
    panels: Option<([Buffer<f64>; 2], Reservation)>,
}

impl HessianSum {
    pub fn cost(size: usize, panels: bool) -> usize {
        let of_panels = 2 * Buffer::<f64>::cost(PANEL_ROWS * size) + Self::packing_cost(size);
        Buffer::<f64>::cost(size * size) + if panels { of_panels } else { 0 }
    }

    /// The matrix product keeps a rearranged copy of each of its two factors.
    fn packing_cost(size: usize) -> usize {
        2 * Buffer::<f64>::cost(PANEL_ROWS * (size + 64))
    }

    /// `size` is `features`, or one more for an intercept. Without `panels`, rows must be sparse.
    pub fn new(budget: &Budget, features: usize, size: usize, panels: bool) -> Result<Self> {
        let panel = || Buffer::with_capacity(budget, PANEL_ROWS * size, PURPOSE);
        let panels = if panels {
            Some(([panel()?, panel()?], budget.reserve(Self::packing_cost(size), PURPOSE)?))
        } else {
            None
        };
        Ok(Self { cells: Buffer::zeroed(budget, size * size, PURPOSE)?, size, features, panels })
    }

    #[inline(always)]
    pub fn add<V: Value>(&mut self, row: Row<V>, weight: f64) -> Result<()> {
        let (size, features) = (self.size, self.features);
        match (&mut self.panels, row) {
            (Some((panels, _)), _) => {
                let (panel, scale) = (&mut panels[usize::from(weight < 0.0)], weight.abs().sqrt());
                let scaled = panel.append(size)?;
                scaled[..features].fill(0.0);
                scaled[features..].fill(scale);
                row.add_to(scale, scaled);
                if panel.len() == PANEL_ROWS * size {
                    multiply_out(panel, weight.signum(), &mut self.cells, size);
                }
            }
            (None, Row::Sparse { ids, values }) => {
                for (place, (&id, &value)) in ids.iter().zip(values).enumerate() {
                    let (factor, cells) = (weight * value.into(), &mut self.cells[id as usize * size..]);
                    for (&other, &value) in ids[..place + 1].iter().zip(values) {
                        cells[other as usize] += factor * value.into();
                    }
                }
                if size > features {
                    row.add_to(weight, &mut self.cells[features * size..]);
                    self.cells[size * size - 1] += weight;
                }
            }
            (None, Row::Dense(_)) => unreachable!("dense rows go through panels"),
        }
        Ok(())
    }

    /// Adds the rows that still wait in the panels.
    pub fn flush(&mut self) {
        for (panel, sign) in self.panels.iter_mut().flat_map(|(panels, _)| panels).zip([1.0, -1.0]) {
            multiply_out(panel, sign, &mut self.cells, self.size);
        }
    }

    /// Moves another thread's sum into this one.
    pub fn absorb(&mut self, other: &Self) {
        Row::Dense(&other.cells[..]).add_to(1.0, &mut self.cells);
    }

    /// Copies the lower triangle to the upper.
    pub fn mirror(&mut self) {
        let cells = &mut self.cells[..];
        for row in 0..self.size {
            (0..row).for_each(|column| cells[column * self.size + row] = cells[row * self.size + column]);
        }
    }
}

/// The cost of one row's outer product: as part of a dense matrix product, and entry by entry.
pub(crate) fn outer_product_costs(store: &Store) -> (f64, f64) {
    let (features, entries) =
        (store.features() as f64, store.entries_of(0..store.chunk_count()) as f64 / store.rows() as f64);
    // Rows differ in length, and the long ones count for more, hence no half for the triangle.
    (features * features / 2.0 * PRODUCT + features * COPY, entries * entries * SCATTERED)
}

pub(crate) fn panels_are_faster(store: &Store) -> bool {
    let (in_panels, scattered) = outer_product_costs(store);
    store.shape().layout == Layout::Dense || in_panels < scattered
}

fn multiply_out(panel: &mut Buffer<f64>, sign: f64, cells: &mut [f64], size: usize) {
    if panel.is_empty() {
        return;
    }
    // Read by columns, the panel is its own transpose and our lower triangle is the upper.
    let columns = MatRef::from_column_major_slice(panel, size, panel.len() / size);
    let (sum, whole) = (MatMut::from_column_major_slice_mut(cells, size, size), BlockStructure::Rectangular);
    matmul(
        sum,
        BlockStructure::TriangularUpper,
        Accum::Add,
        columns,
        whole,
        columns.transpose(),
        whole,
        sign,
        Par::Seq,
    );
    panel.clear();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_give_the_weighted_outer_products() {
        let value = |row: usize, id: usize| if id == 5 { 1.0 } else { ((row * 7 + id * id) % 4) as f64 };
        let weight = |row: usize| row as f64 % 5.0 - 1.5;
        for panels in [false, true] {
            let mut sum = HessianSum::new(&Budget::new(64 << 20, 1), 5, 6, panels).unwrap();
            for row in 0..700 {
                let (ids, values): (Vec<u32>, Vec<f64>) =
                    (0..5).map(|id| (id as u32, value(row, id))).filter(|entry| entry.1 != 0.0).unzip();
                sum.add(Row::Sparse { ids: &ids, values: &values }, weight(row)).unwrap();
            }
            sum.flush();
            sum.mirror();
            for (cell, found) in sum.cells.iter().enumerate() {
                let expected: f64 =
                    (0..700).map(|row| weight(row) * value(row, cell / 6) * value(row, cell % 6)).sum();
                assert!((found - expected).abs() < 1e-9);
            }
        }
    }
}
