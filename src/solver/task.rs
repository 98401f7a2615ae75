//! One problem on one store, with what every solver keeps for each row.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Settings;
use crate::error::Result;
use crate::memory::{Budget, Buffer, MIB};
use crate::objective::{Certificate, Objective};
use crate::store::{BlockStream, BlockWish, Column, NormBound, Segment, Store};

/// Segments are read in a random order. At this size even a spinning disk spends little time seeking.
const MAX_SEGMENT_BYTES: usize = 4 * MIB;

/// With this many, passes gain nearly as much as if all rows were shuffled together.
const SEGMENTS_PER_BLOCK: usize = 6;

/// On disk unless they are small. A working set has the same rows, and shares them.
pub(super) struct RowColumns {
    pub duals: Column,
    /// So that a bound can be worked out without reading the features.
    pub targets: Column,
    filled: AtomicBool,
}

impl RowColumns {
    pub fn new(store: &Store) -> Result<Self> {
        let column = || Column::zeroed(store.rows(), &store.workspace);
        Ok(Self { duals: column()?, targets: column()?, filled: AtomicBool::new(false) })
    }

    /// Both hold zeros until the end of the first pass.
    pub fn are_filled(&self) -> bool {
        self.filled.load(Relaxed)
    }

    pub fn mark_filled(&self) {
        self.filled.store(true, Relaxed);
    }
}

pub(super) struct Task<'a> {
    pub store: &'a Store,
    pub objective: Objective,
    pub settings: &'a Settings,
    pub columns: &'a RowColumns,
    pub norms: Buffer<NormBound>,
    pub is_working_set: bool,
}

impl<'a> Task<'a> {
    pub fn new(
        store: &'a Store,
        objective: Objective,
        settings: &'a Settings,
        columns: &'a RowColumns,
    ) -> Result<Self> {
        Ok(Self { store, objective, settings, columns, norms: store.column_norms()?, is_working_set: false })
    }

    /// The same problem on a store that has the same rows and some of the features.
    pub fn on_working_set(&self, store: &'a Store) -> Result<Self> {
        Ok(Self { is_working_set: true, ..Self::new(store, self.objective, self.settings, self.columns)? })
    }

    pub fn features(&self) -> usize {
        self.store.features()
    }

    pub fn budget(&self) -> &'a Budget {
        &self.store.workspace.budget
    }

    fn wish(&self, segments_per_block: usize, least_blocks: usize) -> BlockWish {
        let segment_bytes = (self.budget().limit() / 512).min(MAX_SEGMENT_BYTES);
        let least_segments =
            if least_blocks > 1 { least_blocks.saturating_mul(SEGMENTS_PER_BLOCK) } else { 1 };
        BlockWish { segment_bytes, segments_per_block, least_blocks, least_segments }
    }

    fn open_stream(&self, kept: usize, wish: BlockWish) -> Result<BlockStream<'a>> {
        BlockStream::new(self.store, self.budget().available().saturating_sub(kept + MIB / 8), wish)
    }

    /// A stream of small blocks that leaves `kept` bytes of the budget for the solver.
    pub fn stream(&self, kept: usize) -> Result<BlockStream<'a>> {
        self.open_stream(kept, self.wish(SEGMENTS_PER_BLOCK, self.settings.blocks))
    }

    /// The same with blocks as large as fit, for methods that converge faster with fewer of them.
    pub fn stream_of_large_blocks(&self, kept: usize) -> Result<BlockStream<'a>> {
        self.open_stream(kept + self.budget().available() / 16, self.wish(usize::MAX, self.settings.blocks))
    }

    /// The same for passes that take the segments one by one.
    pub fn scanning_stream(&self, kept: usize) -> Result<BlockStream<'a>> {
        self.open_stream(kept, self.wish(1, 1))
    }

    /// The most rows, and the most entries, in a segment of a scanning stream.
    pub fn largest_segment(&self) -> (usize, usize) {
        self.wish(1, 1).largest_segment(self.store)
    }

    /// A model of zeros: the weights and then the intercept.
    pub fn zero_model(&self) -> Result<Buffer<f64>> {
        Buffer::zeroed(self.budget(), self.features() + 1, "the weights")
    }

    /// Saves a block's targets, during the first pass.
    pub fn note_targets(&self, block: &[Segment]) -> Result<()> {
        let column = &self.columns.targets;
        for segment in block.iter().filter(|_| !self.columns.are_filled()) {
            for (labels, start) in segment.rows.labels.chunks(4096).zip((segment.first_row..).step_by(4096)) {
                let targets: Vec<f64> =
                    labels.iter().map(|&label| self.objective.targets.of(label)).collect();
                column.timed(|| column.write(start, &targets))?;
            }
        }
        Ok(())
    }

    pub fn certificate(&self) -> Result<Certificate<'_>> {
        Certificate::begin(&self.objective, &self.columns.duals)
    }

    /// The lower bound that the saved dual variables give, if `mu` is their sum of rows.
    pub fn bound(&self, mu: &[f64]) -> Result<f64> {
        let mut certificate = self.certificate()?;
        mu.iter().zip(self.norms.iter()).for_each(|(&mu, &norm)| certificate.add_feature(mu, norm));
        certificate.finish(&self.columns.targets)
    }
}
