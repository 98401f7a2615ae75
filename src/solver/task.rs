//! One problem on one store, with what every solver keeps for each row.

use super::Settings;
use crate::error::Result;
use crate::memory::{Budget, Buffer, MIB};
use crate::objective::{Certificate, Objective};
use crate::store::{Block, BlockStream, Column, NormBound, Store};

/// Blocks this small are still in the processor's cache when the solver reaches them.
const BLOCK_BYTES: usize = MIB;

/// On disk unless they are small. A working set has the same rows, and shares them.
pub(super) struct RowColumns {
    pub duals: Column,
    /// So that a bound can be worked out without reading the features. Filled by the first pass.
    pub targets: Column,
}

impl RowColumns {
    pub fn new(store: &Store) -> Result<Self> {
        Ok(Self { duals: Column::zeroed(store.rows(), &store.workspace)?, targets: Column::zeroed(store.rows(), &store.workspace)? })
    }
}

pub(super) struct Task<'a> {
    pub store: &'a Store,
    pub objective: Objective,
    pub settings: &'a Settings,
    pub columns: &'a RowColumns,
    pub norms: Buffer<NormBound>,
}

impl<'a> Task<'a> {
    pub fn new(store: &'a Store, objective: Objective, settings: &'a Settings, columns: &'a RowColumns) -> Result<Self> {
        Ok(Self { store, objective, settings, columns, norms: store.column_norms()? })
    }

    pub fn features(&self) -> usize {
        self.store.features()
    }

    pub fn budget(&self) -> &'a Budget {
        &self.store.workspace.budget
    }

    /// A stream that leaves `kept` bytes of the budget for the solver.
    pub fn stream(&self, kept: usize) -> Result<BlockStream<'a>> {
        let room = self.budget().available().saturating_sub(kept);
        BlockStream::new(self.store, room, crate::solver::knob("BLOCK", BLOCK_BYTES as f64) as usize, self.settings.blocks)
    }

    /// A model of zeros: the weights and then the intercept.
    pub fn zero_model(&self) -> Result<Buffer<f64>> {
        Buffer::zeroed(self.budget(), self.features() + 1, "the weights")
    }

    pub fn note_targets(&self, block: &Block) -> Result<()> {
        let column = &self.columns.targets;
        block.rows.labels.chunks(4096).zip((block.first_row..).step_by(4096)).try_for_each(|(labels, start)| {
            let targets: Vec<f64> = labels.iter().map(|&label| self.objective.targets.of(label)).collect();
            column.timed(|| column.write(start, &targets))
        })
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
