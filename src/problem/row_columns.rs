//! What is kept for each row while a problem is solved, so that a bound needs no read of the features.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::{Objective, SampleState};
use crate::error::Result;
use crate::runtime::Peers;
use crate::store::{Column, Segment, Store};

/// Three such windows fit what is kept back for a thread.
const WINDOW_CELLS: usize = 4096;
/// With fewer, starting threads costs more than they save.
const THREADED_CELLS: u64 = 1 << 17;

/// On disk unless they are small. A working set has the same rows, and shares them.
pub(crate) struct RowColumns {
    pub duals: Column,
    pub labels: Arc<Column>,
    pub samples: Option<SampleState>,
    weights: Option<Arc<Column>>,
    /// Those that hold the other rows.
    pub peers: Peers,
    /// A copy of the features without a penalty, once a certificate has needed one.
    pub free_features: OnceLock<Store>,
    rows: u64,
    threads: usize,
    filled: AtomicBool,
}

/// A run of rows of [`RowColumns`].
pub(crate) struct RowWindow<'a> {
    pub first_row: u64,
    pub duals: &'a [f64],
    pub labels: &'a [f64],
    label_width: usize,
    weights: &'a [f64],
}

impl RowWindow<'_> {
    #[inline(always)]
    pub fn labels_of(&self, row: usize) -> &[f64] {
        &self.labels[row * self.label_width..][..self.label_width]
    }

    #[inline(always)]
    pub fn weight_of(&self, row: usize) -> f64 {
        self.weights.get(row).copied().unwrap_or(1.0)
    }
}

impl RowColumns {
    /// If the rows of `store` have weights, its lens must give them.
    pub fn new(store: &Store, objective: &Objective) -> Result<Self> {
        let column = |width| Column::wide(store.rows(), width, &store.workspace);
        let (duals, labels) = (column(objective.outputs)?, column(store.shape().label_width)?);
        Ok(Self {
            duals,
            labels: Arc::new(labels),
            samples: objective.samples.as_ref().map(|own| SampleState::new(own, store)).transpose()?,
            weights: store.lens.weights.clone(),
            peers: store.workspace.peers.clone(),
            free_features: OnceLock::new(),
            rows: store.rows(),
            threads: store.workspace.threads,
            filled: AtomicBool::new(false),
        })
    }

    /// The same rows, with dual variables of their own.
    pub fn with_other_duals(&self, store: &Store, objective: &Objective) -> Result<Self> {
        Ok(Self {
            duals: Column::wide(store.rows(), self.duals.width(), &store.workspace)?,
            labels: self.labels.clone(),
            samples: objective.samples.as_ref().map(|own| SampleState::new(own, store)).transpose()?,
            weights: self.weights.clone(),
            peers: self.peers.clone(),
            filled: AtomicBool::new(true),
            free_features: OnceLock::new(),
            ..*self
        })
    }

    /// The dual variables and the labels are zeros until the end of the first pass.
    pub fn are_filled(&self) -> bool {
        self.filled.load(Relaxed)
    }

    pub fn mark_filled(&self) {
        self.filled.store(true, Relaxed);
    }

    /// Saves a block's labels, during the first pass.
    pub fn note_labels(&self, block: &[Segment]) -> Result<()> {
        let mut segments = block.iter().filter(|_| !self.are_filled());
        segments.try_for_each(|segment| self.labels.write(segment.first_row, &segment.rows.labels))
    }

    pub fn for_each_window(&self, visit: impl FnMut(RowWindow) -> Result<()>) -> Result<()> {
        self.for_some_windows(0, 1, visit)
    }

    /// The threads that a walk over all rows is worth.
    pub fn lanes(&self) -> usize {
        if self.rows * self.duals.width() as u64 >= THREADED_CELLS { self.threads } else { 1 }
    }

    /// Visits the share of one of so many `lanes`.
    pub fn for_some_windows(
        &self,
        lane: usize,
        lanes: usize,
        mut visit: impl FnMut(RowWindow) -> Result<()>,
    ) -> Result<()> {
        let (mut duals, mut labels, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        let step = WINDOW_CELLS.div_ceil(self.duals.width().max(self.labels.width()));
        for first_row in (0..self.rows).step_by(step).skip(lane).step_by(lanes) {
            let rows = step.min((self.rows - first_row) as usize);
            self.duals.read_window(first_row, rows, &mut duals)?;
            self.labels.read_window(first_row, rows, &mut labels)?;
            if let Some(column) = &self.weights {
                column.read_window(first_row, rows, &mut weights)?;
            }
            visit(RowWindow {
                first_row,
                duals: &duals,
                labels: &labels,
                label_width: self.labels.width(),
                weights: &weights,
            })?;
        }
        Ok(())
    }

    /// Calls `visit` with each row's dual variables, labels and weight.
    #[inline(always)]
    pub fn for_each_row(&self, mut visit: impl FnMut(&[f64], &[f64], f64)) -> Result<()> {
        self.for_each_window(|window| {
            let rows = window
                .duals
                .chunks_exact(self.duals.width())
                .zip(window.labels.chunks_exact(self.labels.width()));
            rows.enumerate().for_each(|(row, (duals, labels))| visit(duals, labels, window.weight_of(row)));
            Ok(())
        })
    }
}
