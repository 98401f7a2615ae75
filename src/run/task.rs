//! One problem on one store, and the streams and vectors that solvers draw from it.

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::Settings;
use crate::certify::{Certificate, Certifier};
use crate::error::Result;
use crate::matrix::Rows;
use crate::memory::{Budget, Buffer, KIB, Reservation};
use crate::problem::{Objective, Query, RowColumns, Samples};
use crate::runtime::Peers;
use crate::store::{Column, NormBound, Store, Streams};

pub(crate) struct Task<'a> {
    pub store: &'a Store,
    pub objective: &'a Objective,
    pub settings: &'a Settings,
    pub columns: &'a RowColumns,
    pub norms: Buffer<NormBound>,
    /// Of all ranks.
    pub all_rows: f64,
    /// The norm that stands for every feature's, where all must take the same step.
    pub common_norm: Option<f64>,
    /// Whether it is a working set or a sample, whose bound only steers.
    pub is_part: bool,
    _scratch: Reservation,
}

impl<'a> Task<'a> {
    /// What certificates and the threads that score rows allocate as they go.
    pub fn scratch_bytes(store: &Store, objective: &Objective) -> usize {
        let of_rows = match objective.samples.as_deref() {
            Some(Samples::Queries(queries)) => {
                Query::ROW_BYTES * queries.most_rows + 40 * store.largest_chunk().0
            }
            Some(Samples::RiskSets(_)) => 40 * store.largest_chunk().0 + 128 * KIB,
            None => 0,
        };
        Certificate::bytes_needed(objective)
            + (store.workspace.threads + 1) * of_rows
            + store.workspace.threads * Rows::scoring_bytes(store.shape(), objective.outputs)
    }

    pub fn new(
        store: &'a Store,
        objective: &'a Objective,
        settings: &'a Settings,
        columns: &'a RowColumns,
    ) -> Result<Self> {
        let (norms, _scratch) = (
            store.column_norms()?,
            store.workspace.budget.reserve(Self::scratch_bytes(store, objective), "the certificate")?,
        );
        let common_norm = objective
            .regularizer
            .needs_one_step()
            .then(|| (NormBound::sum_of_squares(&norms) / norms.len() as f64).sqrt());
        Ok(Self {
            store,
            objective,
            settings,
            columns,
            norms,
            all_rows: store.all_rows() as f64,
            common_norm,
            is_part: false,
            _scratch,
        })
    }

    /// For a working set or a sample.
    pub fn of_part(
        store: &'a Store,
        objective: &'a Objective,
        settings: &'a Settings,
        columns: &'a RowColumns,
    ) -> Result<Self> {
        Ok(Self { is_part: true, ..Self::new(store, objective, settings, columns)? })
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

    pub fn peers(&self) -> &'a Peers {
        &self.store.workspace.peers
    }

    pub fn streams(&self) -> Streams<'a> {
        Streams::new(self.store, self.outputs(), self.settings.blocks)
    }

    /// A generator that differs from rank to rank, and with `turn`.
    pub fn random(&self, turn: u64) -> Pcg64Mcg {
        Pcg64Mcg::seed_from_u64(self.settings.seed.wrapping_add(turn) ^ (self.peers().rank() as u64) << 40)
    }

    /// The blocks of all ranks, if this one has `own`.
    pub fn all_blocks(&self, own: usize) -> usize {
        self.peers().total(own as f64) as usize
    }

    /// The mean squared length of a row, with the intercept's 1.
    pub fn row_square(&self) -> f64 {
        (NormBound::sum_of_squares(&self.norms) / self.all_rows + f64::from(self.objective.intercept))
            .max(f64::MIN_POSITIVE)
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
        column.read(0, &mut model)?;
        Ok(model)
    }

    pub fn certifier(&self) -> Certifier<'_> {
        let Self { store, objective, columns, all_rows, .. } = *self;
        Certifier { store, objective, columns, norms: &self.norms, all_rows, tol: self.settings.tol }
    }
}
