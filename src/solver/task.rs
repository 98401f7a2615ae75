//! One problem on one store, and the streams and vectors that solvers draw from it.

use super::Settings;
use crate::error::Result;
use crate::matrix::Rows;
use crate::memory::{Budget, Buffer, MIB, Reservation};
use crate::objective::{Certificate, Objective, RowColumns, Structure};
use crate::store::{BlockStream, BlockWish, Column, NormBound, Store};

/// Segments are read in a random order. At this size even a spinning disk spends little time seeking.
const MAX_SEGMENT_BYTES: usize = 4 * MIB;

/// With this many, passes gain nearly as much as if all rows were shuffled together.
const SEGMENTS_PER_BLOCK: usize = 6;

pub(super) struct Task<'a> {
    pub store: &'a Store,
    pub objective: &'a Objective,
    pub settings: &'a Settings,
    pub columns: &'a RowColumns,
    pub norms: Buffer<NormBound>,
    /// The norm that stands for every feature's, where all must take the same step.
    common_norm: Option<f64>,
    pub is_working_set: bool,
    _scratch: Reservation,
}

impl<'a> Task<'a> {
    /// What certificates and the threads that score rows allocate as they go.
    pub fn scratch_cost(store: &Store, objective: &Objective) -> usize {
        Certificate::cost(objective, store.features())
            + store.workspace.threads * Rows::scoring_cost(store.shape(), objective.outputs)
    }

    pub fn new(
        store: &'a Store,
        objective: &'a Objective,
        settings: &'a Settings,
        columns: &'a RowColumns,
    ) -> Result<Self> {
        let (norms, _scratch) = (
            store.column_norms()?,
            store.workspace.budget.reserve(Self::scratch_cost(store, objective), "the certificate")?,
        );
        let common_norm = (objective.structure.as_ref().is_some_and(Structure::needs_one_grip))
            .then(|| (norms.iter().map(|norm| norm.get().powi(2)).sum::<f64>() / norms.len() as f64).sqrt());
        Ok(Self { store, objective, settings, columns, norms, common_norm, is_working_set: false, _scratch })
    }

    /// The same problem on a store that has the same rows and some of the features.
    pub fn on_working_set(&self, store: &'a Store) -> Result<Self> {
        Ok(Self { is_working_set: true, ..Self::new(store, self.objective, self.settings, self.columns)? })
    }

    /// The norm that a feature's step goes by; none for the intercept.
    #[inline(always)]
    pub fn scale(&self, feature: usize) -> Option<f64> {
        self.norms.get(feature).map(|norm| self.common_norm.unwrap_or(norm.get()))
    }

    /// Whether all features must take the same step.
    pub fn has_one_step(&self) -> bool {
        self.common_norm.is_some()
    }

    pub fn outputs(&self) -> usize {
        self.objective.outputs
    }

    /// The length of a model.
    pub fn cells(&self) -> usize {
        (self.features() + 1) * self.outputs()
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
        BlockWish { segment_bytes, segments_per_block, least_blocks, least_segments, outputs: self.outputs() }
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

    /// A stream for passes that take the segments one by one, and how many threads it is for. It
    /// leaves `lane_cost` for each of them, and for no fewer than `least_lanes`.
    pub fn scanning_stream(&self, lane_cost: usize, least_lanes: usize) -> Result<(BlockStream<'a>, usize)> {
        let room = self.budget().available().saturating_sub(MIB);
        let lanes = self.store.workspace.lanes(room, lane_cost + 2 * self.least_stream());
        let stream = self.open_stream(lanes.max(least_lanes) * lane_cost + MIB / 2, self.wish(1, 1))?;
        let lanes = lanes.min(stream.lanes());
        Ok((stream, lanes))
    }

    /// The least memory that a stream works in.
    pub fn least_stream(&self) -> usize {
        BlockStream::least_cost(self.store, self.outputs())
    }

    /// The most rows, and the most entries, in a segment of a scanning stream.
    pub fn largest_segment(&self) -> (usize, usize) {
        self.wish(1, 1).largest_segment(self.store)
    }

    /// A model of zeros: the weights and then the intercepts.
    pub fn zero_model(&self) -> Result<Buffer<f64>> {
        Buffer::zeroed(self.budget(), self.cells(), "the weights")
    }

    /// The same, for when it is needed only between passes.
    pub fn zero_column(&self) -> Result<Column> {
        Column::wide(self.features() as u64 + 1, self.outputs(), &self.store.workspace)
    }

    pub fn load_model(&self, column: &Column) -> Result<Buffer<f64>> {
        let mut model = self.zero_model()?;
        column.timed(|| column.read(0, &mut model)).map(|()| model)
    }

    pub fn certificate(&self) -> Result<Certificate<'_>> {
        Certificate::begin(self.objective, self.columns)
    }

    /// The certificate of the saved dual variables, if `mu` is their sum of rows.
    pub fn certify(&self, mu: &[f64]) -> Result<Certificate<'_>> {
        let mut certificate = self.certificate()?;
        mu.chunks_exact(self.outputs())
            .zip(self.norms.iter())
            .for_each(|(mu, &norm)| certificate.add_feature(mu, norm));
        Ok(certificate)
    }

    pub fn bound_of_column(&self, mu: &Column) -> Result<f64> {
        let mut certificate = self.certificate()?;
        mu.for_each_entry(|feature, mu| {
            self.norms.get(feature).into_iter().for_each(|&norm| certificate.add_feature(mu, norm))
        })?;
        certificate.finish()
    }

    pub fn bound(&self, mu: &[f64]) -> Result<f64> {
        self.certify(mu)?.finish()
    }
}
