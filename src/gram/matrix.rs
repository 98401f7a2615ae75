//! A Gram matrix: the sum of `weight * x x'` over rows.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, MatMut, MatRef, Par};

use super::Pattern;
use super::form::{GramForm, PANEL, Storage};
use crate::error::Result;
use crate::matrix::{Row, Rows, Value, dot, prefetch_item, vectorized, with_values};
use crate::memory::{Budget, Buffer, Reservation};
use crate::runtime::Peers;
use crate::store::Sum;

const PURPOSE: &str = "the Hessian";
/// Rows between the one whose cells are fetched and the one that is added.
const LEAD: usize = 6;
/// So many cells stay in the cache.
const CACHED_CELLS: usize = 1 << 17;

pub(crate) struct Gram {
    /// Laid out as its form says. Only the lower triangle is summed, and then [mirrored](Self::mirror).
    pub cells: Buffer<f64>,
    pub form: GramForm,
    /// Rows scaled by the root of their weight's size: one panel to add, and one to subtract.
    panels: Option<([Buffer<f64>; 2], Reservation)>,
    /// Of one row under a pattern: the slots of its common entries with their values, and its rare ones.
    parts: [Vec<(u32, f64)>; 2],
}

impl Gram {
    pub fn new(form: &GramForm, budget: &Budget) -> Result<Self> {
        let mut panels = None;
        if let Storage::Panels = form.storage {
            let panel = || Buffer::with_capacity(budget, PANEL * form.size, PURPOSE);
            panels = Some(([panel()?, panel()?], budget.reserve(2 * form.packing_bytes(), PURPOSE)?));
        }
        Ok(Self {
            cells: Buffer::zeroed(budget, form.len(), PURPOSE)?,
            form: form.clone(),
            panels,
            parts: Default::default(),
        })
    }

    /// A square whose cells are written, and not summed.
    pub fn to_fill(size: usize, budget: &Budget) -> Result<Self> {
        let mut form = GramForm::square(size, size, 0.0);
        form.storage = Storage::Scattered;
        Self::new(&form, budget)
    }

    /// Makes such a square one of another size.
    pub fn reshape(&mut self, size: usize) -> Result<()> {
        (self.form.features, self.form.size) = (size, size);
        self.cells.set_len(size * size)
    }

    /// A dense row needs a form that was made for dense rows.
    #[inline(always)]
    pub fn add<V: Value>(&mut self, row: Row<V>, weight: f64) -> Result<()> {
        let GramForm { size, features, .. } = self.form;
        match (&mut self.panels, &self.form.storage, row) {
            (Some((panels, _)), ..) => {
                let (panel, scale) = (&mut panels[usize::from(weight < 0.0)], weight.abs().sqrt());
                let scaled = panel.append(size)?;
                scaled[..features].fill(0.0);
                scaled[features..].fill(scale);
                row.add_to(scale, scaled);
                if panel.len() == PANEL * size {
                    multiply_out(panel, weight.signum(), &mut self.cells, size);
                }
            }
            (_, Storage::Sparse(pattern), _) => {
                let [common, rare] = &mut self.parts;
                common.clear();
                rare.clear();
                let mut sort = |variable: usize, value: f64| match pattern.slot(variable) {
                    Some(slot) => common.push((slot as u32, value)),
                    None => rare.push((variable as u32, value)),
                };
                row.for_each(&mut sort);
                (features..size).for_each(|intercept| sort(intercept, 1.0));
                add_by_pattern(pattern, common, rare, weight, &mut self.cells);
            }
            (_, _, Row::Sparse { ids, values }) => {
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
            (_, _, Row::Dense(_)) => unreachable!("dense rows go through panels"),
        }
        Ok(())
    }

    /// For a square: adds to a variable's entries with those from `first` on, as far as there are any.
    #[inline(always)]
    pub fn add_to_row(&mut self, variable: usize, first: usize, factor: f64, entries: &[f64]) {
        let cells = &mut self.cells[variable * self.form.size..][first..self.form.size];
        cells.iter_mut().zip(entries).for_each(|(cell, entry)| *cell += factor * entry);
    }

    /// For a square that is a Hessian: the update of Broyden, Fletcher, Goldfarb and Shanno, after which it turns these
    /// `moves` into the `rises` of the gradient that they caused. A pair that shows no curvature changes nothing.
    pub fn meet_secant(&mut self, moves: &[f64], rises: &[f64]) {
        let size = self.form.size;
        let foreseen = Vec::from_iter((0..size).map(|variable| self.row_dot(variable, moves)));
        let (found, expected) = (dot(&rises[..size], moves), dot(&foreseen, moves));
        if !(found / expected).is_normal() || found <= 0.0 || expected <= 0.0 {
            return;
        }
        for variable in 0..size {
            self.add_to_row(variable, 0, rises[variable] / found, rises);
            self.add_to_row(variable, 0, -foreseen[variable] / expected, &foreseen);
        }
        self.mirror();
    }

    /// Adds each row of all the features by its weight, unless that is 0.
    pub fn add_rows(&mut self, rows: &Rows, weights: &[f64]) -> Result<()> {
        let is_large = self.cells.len() > CACHED_CELLS && self.form.is_sparse();
        with_values!(&rows.values, |values| vectorized!(|| {
            for (row, &weight) in weights.iter().enumerate().filter(|own| *own.1 != 0.0) {
                if is_large {
                    self.prefetch(rows.ids_of(row + 2 * LEAD), rows.ids_of(row + LEAD));
                }
                self.add(rows.row(values, row), weight)?;
            }
            Ok(())
        }))
    }

    /// A pair's cell can be found only once its variable's start has arrived, so that is fetched further ahead.
    #[inline(always)]
    fn prefetch(&self, further: &[u32], nearer: &[u32]) {
        let Some(pattern) = self.form.pattern() else { return };
        let (size, width) = (self.form.size, pattern.common.len());
        for variable in further.iter().map(|&id| id as usize) {
            pattern.prefetch(variable);
            for cell in [
                variable * width,
                variable * width + width / 2,
                (variable * width + width).saturating_sub(1),
                size * width + variable,
            ] {
                prefetch_item(&self.cells, cell);
            }
        }
        for start in nearer.iter().map(|&id| pattern.span(id as usize).start) {
            prefetch_item(&pattern.neighbours, start);
            prefetch_item(&self.cells, size * (width + 1) + start);
        }
    }

    /// Copies each entry that was summed to its twin.
    pub fn mirror(&mut self) {
        let size = self.form.size;
        let Some(pattern) = self.form.pattern() else {
            // A few rows at a time, so that whole lines of the cache are written.
            for first in (0..size).step_by(16) {
                let rows = first..size.min(first + 16);
                for column in 0..rows.end {
                    for row in rows.start.max(column + 1)..rows.end {
                        self.cells[column * size + row] = self.cells[row * size + column];
                    }
                }
            }
            return;
        };
        let pairs = &mut self.cells[size * (pattern.common.len() + 1)..];
        // Neighbours ascend, so a variable's twins come in the order of its own list.
        let mut met = vec![0u32; size];
        for variable in 0..size {
            for place in pattern.span(variable) {
                let other = pattern.neighbours[place] as usize;
                if pattern.holds_pair(variable, other) {
                    pairs[pattern.span(other).start + met[other] as usize] = pairs[place];
                }
                met[other] += 1;
            }
        }
    }
}

impl Sum for Gram {
    const USES_FAER: bool = true;

    fn flush(&mut self) {
        for (panel, sign) in self.panels.iter_mut().flat_map(|(panels, _)| panels).zip([1.0, -1.0]) {
            multiply_out(panel, sign, &mut self.cells, self.form.size);
        }
    }

    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        other.flush();
        self.cells.absorb(&mut other.cells)
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        peers.sum(&mut self.cells);
        self.mirror();
        Ok(())
    }
}

#[inline(always)]
fn add_by_pattern(
    pattern: &Pattern,
    common: &[(u32, f64)],
    rare: &[(u32, f64)],
    weight: f64,
    cells: &mut [f64],
) {
    let width = pattern.common.len();
    let (with_common, rest) = cells.split_at_mut(pattern.size() * width);
    let (diagonal, pairs) = rest.split_at_mut(pattern.size());
    let by_variable = common.iter().map(|&(slot, value)| (pattern.common[slot as usize], value));
    for (variable, value) in by_variable.chain(rare.iter().copied()) {
        let own = &mut with_common[variable as usize * width..][..width];
        for &(slot, other) in common {
            own[slot as usize] += weight * (value * other);
        }
    }
    for (turn, &(variable, value)) in rare.iter().enumerate() {
        diagonal[variable as usize] += weight * value * value;
        for &(other, factor) in &rare[..turn] {
            let (holder, held) = if pattern.holds_pair(variable as usize, other as usize) {
                (variable, other)
            } else {
                (other, variable)
            };
            let place = pattern.place(holder as usize, held).expect("the survey met every row");
            pairs[place] += weight * value * factor;
        }
    }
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
    fn a_secant_update_matches_its_closed_form_and_ignores_a_falling_gradient() {
        let mut gram = Gram::to_fill(2, &Budget::new(16 << 20, 1)).unwrap();
        gram.cells.copy_from_slice(&[1.0, 0.0, 0.0, 1.0]);
        gram.meet_secant(&[1.0, 0.0], &[-2.0, 1.0]);
        assert_eq!(gram.cells[..], [1.0, 0.0, 0.0, 1.0]);
        gram.meet_secant(&[1.0, 0.0], &[2.0, 1.0]);
        assert_eq!(gram.cells[..], [2.0, 1.0, 1.0, 1.5]);
    }
}
