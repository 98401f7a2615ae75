//! A run of labelled rows in memory: a chunk being written, or a block being solved.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::prefetch::DISTANCE;
use super::{Row, Value};
use crate::error::Result;
use crate::memory::{Budget, Buffer};

const PURPOSE: &str = "a block of rows";

/// However short rows are, this many take longer than a load from memory.
const MOST_LEAD: usize = 12;

/// How feature values are stored. Weights and sums are always `f64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// About seven significant digits, in half the space
    #[default]
    F32,
    /// About sixteen significant digits
    F64,
}

impl Precision {
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F64 => 8,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Layout {
    Sparse,
    Dense,
}

/// What all the rows of one data set have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub features: usize,
    pub layout: Layout,
    pub precision: Precision,
    /// The numbers that hold one row's labels.
    pub label_width: usize,
    /// Whether rows have weights. Without them, each counts once.
    pub weighted: bool,
    /// Whether a sparse chunk leaves out the ones at the end of each row, where a table has its categories.
    /// A store keeps this after the rest of its header.
    #[serde(skip)]
    pub has_codes: bool,
    /// Likewise.
    #[serde(skip)]
    pub extras: RowExtras,
}

/// The numbers that follow a row's labels, and count in their width.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RowExtras {
    /// What is added to its score.
    pub has_offset: bool,
    /// Last of all, the code of its value in the column of folds.
    pub has_fold: bool,
    /// Those of its sample come first of all, and its clusters after its offset. A store keeps this after the rest of its header.
    #[serde(skip)]
    pub keys: RowKeys,
}

/// The numbers that tie a row to others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RowKeys {
    /// The ways in which it belongs to a cluster.
    pub clusters: u8,
    /// The keys of its sample: 0, [`QUERY`](Self::QUERY) or [`SURVIVAL`](Self::SURVIVAL).
    pub sample: u8,
}

impl RowKeys {
    /// A query. Its rows are next to each other in a store.
    pub const QUERY: u8 = 1;
    /// A stratum, and a duration.
    pub const SURVIVAL: u8 = 2;

    /// A whole number stands for itself, so that a message can name it.
    pub fn of_query(name: &[u8]) -> f64 {
        let is_number = (1..=15).contains(&name.len())
            && name.iter().all(u8::is_ascii_digit)
            && (name[0] != b'0' || name.len() == 1);
        if is_number {
            name.iter().fold(0.0, |sum, digit| 10.0 * sum + f64::from(digit - b'0'))
        } else {
            Self::of_hash(xxhash_rust::xxh3::xxh3_64(name))
        }
    }
    /// A key is 62 bits of a value's hash, as a finite number.
    pub fn of_hash(hash: u64) -> f64 {
        f64::from_bits(hash >> 2)
    }

    pub fn len(self) -> usize {
        usize::from(self.clusters + self.sample)
    }
}

impl RowExtras {
    pub fn len(self) -> usize {
        usize::from(self.has_offset) + self.keys.len() + usize::from(self.has_fold)
    }

    /// From a row's labels and extras.
    #[inline(always)]
    pub fn clusters(self, numbers: &[f64]) -> &[f64] {
        let end = numbers.len() - usize::from(self.has_fold);
        &numbers[end - usize::from(self.keys.clusters)..end]
    }

    /// From a row's labels and extras.
    #[inline(always)]
    pub fn sample(self, numbers: &[f64]) -> &[f64] {
        &numbers[numbers.len() - self.len()..][..self.keys.sample.into()]
    }

    /// From a row's labels and extras, or from the extras alone.
    #[inline(always)]
    pub fn offset(self, numbers: &[f64]) -> f64 {
        if self.has_offset {
            numbers[numbers.len() - self.len() + usize::from(self.keys.sample)]
        } else {
            0.0
        }
    }
}

impl Shape {
    /// Dense kernels do about four cells in the time that sparse ones do one entry.
    pub fn choose(rows: u64, features: usize, nonzeros: u64, precision: Precision) -> Self {
        let dense = features > 0 && u128::from(nonzeros) * 4 >= u128::from(rows) * features as u128;
        let layout = if dense { Layout::Dense } else { Layout::Sparse };
        Self {
            features,
            layout,
            precision,
            label_width: 1,
            weighted: false,
            has_codes: false,
            extras: RowExtras::default(),
        }
    }

    /// The values held in memory for rows with this many non-zeros.
    pub fn entries(self, rows: usize, nonzeros: usize) -> usize {
        match self.layout {
            Layout::Sparse => nonzeros,
            Layout::Dense => rows.saturating_mul(self.features),
        }
    }

    /// The bytes that such rows take in memory, before rounding to pages.
    pub fn bytes(self, rows: usize, entries: usize) -> usize {
        let (per_row, per_entry) = match self.layout {
            Layout::Sparse => (8, 4 + self.precision.bytes()),
            Layout::Dense => (0, self.precision.bytes()),
        };
        rows.saturating_mul(per_row + 8 * self.row_numbers())
            .saturating_add(entries.saturating_mul(per_entry))
    }

    /// The numbers that a row has beside its features.
    pub fn row_numbers(self) -> usize {
        self.label_width + usize::from(self.weighted)
    }
}

#[derive(Debug)]
pub(crate) enum ValueBuffer {
    F32(Buffer<f32>),
    F64(Buffer<f64>),
}

/// Runs one generic body on whichever buffer a [`ValueBuffer`] holds.
macro_rules! with_values {
    ($buffer:expr, |$values:ident| $body:expr) => {
        match $buffer {
            $crate::matrix::ValueBuffer::F32($values) => $body,
            $crate::matrix::ValueBuffer::F64($values) => $body,
        }
    };
}
pub(crate) use with_values;

#[derive(Debug)]
pub(crate) struct Rows {
    pub shape: Shape,
    pub labels: Buffer<f64>,
    /// Empty unless the shape is weighted.
    pub weights: Buffer<f64>,
    /// Where each row's entries end. Empty, like `ids`, in the dense layout.
    pub ends: Buffer<usize>,
    pub ids: Buffer<u32>,
    pub values: ValueBuffer,
}

impl Rows {
    /// An upper bound on what [`with_capacity`](Self::with_capacity) takes from the budget.
    pub fn bytes_needed(shape: Shape, rows: usize, entries: usize) -> usize {
        shape
            .bytes(rows, entries)
            .saturating_add((4 + usize::from(shape.weighted)) * Buffer::<u8>::bytes_needed(1))
    }

    pub fn with_capacity(budget: &Budget, shape: Shape, rows: usize, entries: usize) -> Result<Self> {
        let if_sparse = |count| if shape.layout == Layout::Sparse { count } else { 0 };
        Ok(Self {
            shape,
            labels: Buffer::with_capacity(budget, rows * shape.label_width, PURPOSE)?,
            weights: Buffer::with_capacity(budget, rows * usize::from(shape.weighted), PURPOSE)?,
            ends: Buffer::with_capacity(budget, if_sparse(rows), PURPOSE)?,
            ids: Buffer::with_capacity(budget, if_sparse(entries), PURPOSE)?,
            values: match shape.precision {
                Precision::F32 => ValueBuffer::F32(Buffer::with_capacity(budget, entries, PURPOSE)?),
                Precision::F64 => ValueBuffer::F64(Buffer::with_capacity(budget, entries, PURPOSE)?),
            },
        })
    }

    pub fn len(&self) -> usize {
        self.labels.len() / self.shape.label_width
    }

    #[inline(always)]
    pub fn labels_of(&self, row: usize) -> &[f64] {
        &self.labels[row * self.shape.label_width..][..self.shape.label_width]
    }

    #[inline(always)]
    pub fn weight_of(&self, row: usize) -> f64 {
        if self.shape.weighted { self.weights[row] } else { 1.0 }
    }

    pub fn entries(&self) -> usize {
        with_values!(&self.values, |values| values.len())
    }

    pub fn clear(&mut self) {
        self.labels.clear();
        self.weights.clear();
        self.ends.clear();
        self.ids.clear();
        with_values!(&mut self.values, |values| values.clear());
    }

    /// The entries of the rows in `rows`.
    #[inline(always)]
    pub fn span(&self, rows: Range<usize>) -> Range<usize> {
        let start_of = |row: usize| match self.shape.layout {
            Layout::Dense => row * self.shape.features,
            Layout::Sparse if row == 0 => 0,
            Layout::Sparse => self.ends[row - 1],
        };
        start_of(rows.start)..start_of(rows.end)
    }

    /// The features of a sparse row. Empty for a dense one, and past the last.
    #[inline(always)]
    pub fn ids_of(&self, row: usize) -> &[u32] {
        if row < self.ends.len() { &self.ids[self.span(row..row + 1)] } else { &[] }
    }

    /// How many rows a kernel must look ahead, for their weights to arrive in time.
    pub fn lead(&self) -> usize {
        (2 * DISTANCE * self.len() / self.entries().max(1)).clamp(1, MOST_LEAD)
    }

    /// Row `index`, given this run's own `values` as [`with_values`] names them.
    #[inline(always)]
    pub fn row<'a, V: Value>(&'a self, values: &'a [V], index: usize) -> Row<'a, V> {
        let span = self.span(index..index + 1);
        match self.shape.layout {
            Layout::Sparse => Row::Sparse { ids: &self.ids[span.clone()], values: &values[span] },
            Layout::Dense => Row::Dense(&values[span]),
        }
    }

    /// Appends some of the rows of `other`, which has the same shape.
    pub fn extend_from(&mut self, other: &Rows, rows: Range<usize>) -> Result<()> {
        let span = other.span(rows.clone());
        let width = self.shape.label_width;
        self.labels.extend_from_slice(&other.labels[rows.start * width..rows.end * width])?;
        if self.shape.weighted {
            self.weights.extend_from_slice(&other.weights[rows.clone()])?;
        }
        if self.shape.layout == Layout::Sparse {
            let base = self.ids.len();
            for (end, other_end) in self.ends.append(rows.len())?.iter_mut().zip(&other.ends[rows]) {
                *end = base + other_end - span.start;
            }
            self.ids.extend_from_slice(&other.ids[span.clone()])?;
        }
        match (&mut self.values, &other.values) {
            (ValueBuffer::F32(own), ValueBuffer::F32(theirs)) => own.extend_from_slice(&theirs[span]),
            (ValueBuffer::F64(own), ValueBuffer::F64(theirs)) => own.extend_from_slice(&theirs[span]),
            _ => unreachable!("rows of one shape have one precision"),
        }
    }

    #[inline(always)]
    fn push_labels(&mut self, labels: &[f64], weight: f64) -> Result<()> {
        // For so few numbers, a call to copy them would take longer.
        labels.iter().try_for_each(|&label| self.labels.push(label))?;
        if self.shape.weighted {
            self.weights.push(weight)?;
        }
        Ok(())
    }

    /// Appends a sparse row of so many `entries`, whose ids and values the caller fills in. `V` is their precision.
    #[inline(always)]
    pub fn append_sparse<V: Value>(
        &mut self,
        labels: &[f64],
        weight: f64,
        entries: usize,
    ) -> Result<(&mut [u32], &mut [V])> {
        self.push_labels(labels, weight)?;
        self.ends.push(self.ids.len() + entries)?;
        let values =
            with_values!(&mut self.values, |values| bytemuck::cast_slice_mut(values.append(entries)?));
        Ok((self.ids.append(entries)?, values))
    }

    /// Appends a row from ascending `ids` and as many `values`.
    #[inline(always)]
    pub fn push<V: Value>(&mut self, labels: &[f64], weight: f64, ids: &[u32], values: &[V]) -> Result<()> {
        self.push_labels(labels, weight)?;
        let sparse = self.shape.layout == Layout::Sparse;
        if sparse {
            self.ids.extend_from_slice(ids)?;
            self.ends.push(self.ids.len())?;
        }
        with_values!(&mut self.values, |own| {
            if sparse || ids.len() == self.shape.features {
                for (cell, &value) in own.append(values.len())?.iter_mut().zip(values) {
                    *cell = Value::from_f64(value.into());
                }
            } else {
                let cells = own.append(self.shape.features)?;
                cells.fill(0.0);
                for (&id, &value) in ids.iter().zip(values) {
                    cells[id as usize] = Value::from_f64(value.into());
                }
            }
        });
        Ok(())
    }
}
