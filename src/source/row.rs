//! Collects a row's entries and brings them to one form: ascending, distinct and non-zero.

use crate::error::Result;
use crate::matrix::Precision;
use crate::memory::{Budget, Buffer};

/// Sums of squares of such values stay finite.
pub(super) const LARGEST_F64: f64 = 1e140;

const PURPOSE: &str = "reading text";

/// What a reader demands of rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowRules {
    pub precision: Precision,
    pub labels_required: bool,
}

impl RowRules {
    #[inline(always)]
    pub fn fault_among(self, values: &[f64]) -> Option<String> {
        values
            .iter()
            .find_map(|&value| self.value_fault(value).map(|fault| format!("the value {value:e} {fault}")))
    }

    /// What is wrong with a value, as the end of a sentence about it.
    #[inline]
    pub fn value_fault(self, value: f64) -> Option<&'static str> {
        if (value as f32).is_finite() {
            None
        } else if !value.is_finite() {
            Some("is not a finite number")
        } else if value.abs() > LARGEST_F64 {
            Some("is too large to square; the limit is 1e140")
        } else {
            (self.precision == Precision::F32).then_some("is too large for f32; use --precision f64")
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ParsedRow<'a> {
    pub line: u64,
    /// The codes of its labels: usually one.
    pub labels: &'a [f64],
    /// How they are spelled, with a line feed between two. A number that was never text has an empty spelling.
    pub spelling: &'a [u8],
    /// Its query; or its stratum and its duration; or nothing.
    pub keys: &'a [f64],
    /// Its offset, its clusters and its fold, as far as the table has them.
    pub extras: &'a [f64],
    pub weight: Option<f64>,
    /// As the file numbers its features.
    pub indices: &'a [u32],
    pub values: &'a [f64],
}

/// What is wrong with a row's weight, as the end of a sentence about it.
pub(crate) fn weight_fault(weight: f64) -> Option<&'static str> {
    (!(0.0..=1e100).contains(&weight)).then_some("is not a number from 0 to 1e100")
}

/// The same of the time for which a row was watched.
pub(crate) fn duration_fault(duration: f64) -> Option<&'static str> {
    (!(0.0..=f64::MAX).contains(&duration)).then_some("is not a number of 0 or more")
}

/// What all rows must have, where no schema says.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RowForm {
    pub labels: usize,
    pub keys: u8,
    pub has_fold: bool,
}

impl RowForm {
    pub const PLAIN: Self = Self { labels: 1, keys: 0, has_fold: false };
}

/// Room for one row. The owner writes into the slices and keeps the count.
pub(crate) struct RowBuilder {
    pub indices: Buffer<u32>,
    pub values: Buffer<f64>,
}

impl RowBuilder {
    const USUAL_ENTRIES: usize = 8192;
    pub const COST: usize = 12 * Self::USUAL_ENTRIES;

    pub fn new(budget: &Budget) -> Result<Self> {
        Ok(Self {
            indices: Buffer::zeroed(budget, Self::USUAL_ENTRIES, PURPOSE)?,
            values: Buffer::zeroed(budget, Self::USUAL_ENTRIES, PURPOSE)?,
        })
    }

    /// Makes both slices at least this long.
    #[inline]
    pub fn make_room(&mut self, entries: usize) -> Result<()> {
        if entries > self.indices.len() {
            self.values.reserve(entries)?;
            self.indices.reserve(entries)?;
            let room = self.values.capacity().min(self.indices.capacity());
            self.values.set_len(room)?;
            self.indices.set_len(room)?;
        }
        Ok(())
    }

    #[inline(always)]
    pub fn ascends(&self, count: usize) -> bool {
        let indices = &self.indices[..count];
        // Without an early exit, this loop is vectorised.
        let mut ascends = true;
        for place in 1..indices.len() {
            ascends &= indices[place - 1] < indices[place];
        }
        ascends
    }

    /// Sorts the first `count` entries and adds up repeated indices. Returns how many are left.
    #[cold]
    pub fn sort_and_sum(&mut self, count: usize, budget: &Budget) -> Result<usize> {
        let _held = budget.reserve(16 * count, PURPOSE)?;
        let mut entries: Vec<(u32, f64)> =
            self.indices[..count].iter().copied().zip(self.values.iter().copied()).collect();
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let mut left = 0;
        for repeats in entries.chunk_by(|a, b| a.0 == b.0) {
            self.indices[left] = repeats[0].0;
            self.values[left] = repeats.iter().map(|entry| entry.1).sum();
            left += usize::from(self.values[left] != 0.0);
        }
        Ok(left)
    }
}
