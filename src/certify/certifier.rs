//! One problem on one store, as the certifier sees it.

use crate::problem::{Objective, RowColumns, SampleState, Samples};
use crate::runtime::Peers;
use crate::store::{NormBound, Store};

#[derive(Clone, Copy)]
pub(crate) struct Certifier<'a> {
    pub store: &'a Store,
    pub objective: &'a Objective,
    /// Holds the dual variables that are judged.
    pub columns: &'a RowColumns,
    /// With each row counted by its weight over the mean weight.
    pub norms: &'a [NormBound],
    /// Of all ranks.
    pub all_rows: f64,
    /// The gap that is wanted. It decides only how much care is worth taking.
    pub tol: f64,
}

impl<'a> Certifier<'a> {
    pub(super) fn peers(&self) -> &'a Peers {
        &self.store.workspace.peers
    }

    /// Where a sample is several rows.
    pub fn samples(&self) -> Option<(&'a Samples, &'a SampleState)> {
        self.objective.samples.as_deref().zip(self.columns.samples.as_ref())
    }

    pub(super) fn cells(&self) -> usize {
        (self.store.features() + 1) * self.objective.outputs
    }
}
