//! How a Gram matrix is held and summed, and what that costs.

use std::sync::Arc;

use super::Pattern;
use crate::error::Result;
use crate::matrix::Layout;
use crate::memory::Buffer;
use crate::store::Store;

/// Rows that are gathered for one matrix product, and variables that are factored at once.
pub(super) const PANEL: usize = 128;

/// Up to this many variables, a square takes no time to factor and little memory.
const SMALL: usize = 1024;

/// Nanoseconds for one multiply-add of a matrix product, for an entry's copy to a panel, and for a scattered update.
const PRODUCT: f64 = 0.04;
const COPY: f64 = 0.7;
const SCATTERED: f64 = 1.0;

#[derive(Clone)]
pub(crate) struct GramForm {
    /// The variables that rows give. Any after those is the intercept, whose value is 1.
    pub(super) features: usize,
    pub size: usize,
    pub(super) storage: Storage,
    /// The entries that a row is expected to have.
    entries: f64,
}

#[derive(Clone)]
pub(super) enum Storage {
    /// A square, summed by matrix products.
    Panels,
    /// A square, summed entry by entry.
    Scattered,
    /// For each variable its entries with the common ones; then the diagonal; then the entries with neighbours.
    Sparse(Arc<Pattern>),
}

impl GramForm {
    /// Whether a square of this size is so large, beside the `room`, that a pattern is worth a pass.
    pub fn wants_pattern(size: usize, room: usize) -> bool {
        size > SMALL || 32 * size * size > room
    }

    /// A square, for rows of about so many `entries`.
    pub fn square(features: usize, size: usize, entries: f64) -> Self {
        let form = Self { features, size, storage: Storage::Panels, entries: entries.min(size as f64) };
        let scattered = Self { storage: Storage::Scattered, ..form.clone() };
        if entries < features as f64 && scattered.row_work() <= form.row_work() { scattered } else { form }
    }

    /// For all features of a store, whose `pattern` it takes if that is known.
    pub fn of_store(store: &Store, has_intercept: bool, pattern: Option<&Arc<Pattern>>) -> Self {
        let (features, entries) = (store.features(), store.entries_of(0..store.chunk_count()));
        let entries = if store.shape().layout == Layout::Dense {
            features as f64
        } else {
            entries as f64 / store.rows() as f64
        };
        let square = Self::square(features, features + usize::from(has_intercept), entries);
        match pattern {
            Some(pattern) => Self { storage: Storage::Sparse(pattern.clone()), ..square },
            None => square,
        }
    }

    /// For some of its variables, which ascend. Rows must give all of them, the intercept too, by their places.
    pub fn of_some(&self, chosen: &[u32], store: &Store) -> Result<Self> {
        let square = Self::square(chosen.len(), chosen.len(), self.entries + 1.0);
        let Some(pattern) = self.pattern().filter(|_| chosen.len() > PANEL) else { return Ok(square) };
        let pattern = pattern.of_some(chosen, &store.workspace.budget)?;
        Ok(Self { storage: Storage::Sparse(pattern.into()), ..square })
    }

    /// A square for rows as long as its own.
    pub fn resized(&self, size: usize, outputs: usize) -> Self {
        Self::square(size, size, (self.entries + 1.0) * outputs.min(2) as f64)
    }

    pub(super) fn pattern(&self) -> Option<&Pattern> {
        if let Storage::Sparse(pattern) = &self.storage { Some(pattern) } else { None }
    }

    pub fn is_sparse(&self) -> bool {
        self.pattern().is_some()
    }

    /// The numbers that it holds.
    pub fn len(&self) -> usize {
        match self.pattern() {
            Some(pattern) => self.size * (pattern.common.len() + 1) + pattern.neighbours.len(),
            None => self.size * self.size,
        }
    }

    /// The variables that an exact factor must hold in a square.
    pub fn core(&self) -> usize {
        self.size - self.pattern().map_or(0, |pattern| pattern.isolated().len())
    }

    /// The memory of one matrix.
    pub fn bytes_needed(&self) -> usize {
        let panels = if matches!(self.storage, Storage::Panels) { 2 } else { 0 };
        Buffer::<f64>::bytes_needed(self.len())
            + panels * (Buffer::<f64>::bytes_needed(PANEL * self.size) + self.packing_bytes())
    }

    /// The memory of its pattern.
    pub fn pattern_bytes(&self) -> usize {
        self.pattern().map_or(0, Pattern::bytes_needed)
    }

    /// A matrix product keeps a rearranged copy of each of its factors.
    pub(super) fn packing_bytes(&self) -> usize {
        Buffer::<f64>::bytes_needed(PANEL * (self.size + 64))
    }

    /// The nanoseconds that adding a row takes.
    pub fn row_work(&self) -> f64 {
        let features = self.features as f64;
        match self.storage {
            Storage::Panels => features * features / 2.0 * PRODUCT + features * COPY,
            // Rows differ in length, and the long ones count for more, hence no half for the triangle.
            Storage::Scattered => self.entries * self.entries * SCATTERED,
            Storage::Sparse(_) => 2.0 * self.entries * self.entries * SCATTERED,
        }
    }
}
