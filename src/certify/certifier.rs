//! One problem on one store, as the certifier sees it.

use crate::problem::{Effects, Method, Objective, RowColumns, SampleState, Samples};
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

/// How a problem's optimum can be bounded.
#[derive(Clone, Copy)]
pub(crate) enum Proof<'a> {
    /// By each row's conjugate. Only this proof can go on in twice the precision.
    Conjugates,
    /// By carrying what each level of these has left over along a spanning forest.
    Forest(&'a Effects),
    /// By the tangents of samples of several rows.
    Tangents,
    /// Not at all: there are too many levels beyond two effects, or tangents meet a weight without a penalty. Its `mu`
    /// would have to be exactly 0, and only a conjugate could tell what moving it there costs.
    None,
}

impl<'a> Certifier<'a> {
    pub fn proof(&self) -> Proof<'a> {
        let has_free_features =
            || self.objective.regularizer.free_features(self.store.features()).next().is_some();
        match (self.objective.eliminated(), &self.objective.samples) {
            (Some(effects), _) if effects.method == Method::Certified => Proof::Forest(effects),
            (None, None) => Proof::Conjugates,
            (None, Some(_)) if !has_free_features() => Proof::Tangents,
            _ => Proof::None,
        }
    }

    /// Whether the dual variables are a surrogate's, so that they give only a guess at a bound, which may be too high.
    pub fn has_surrogate_duals(&self) -> bool {
        self.samples().is_some_and(|(samples, state)| !samples.is_proof(state))
    }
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
