//! Weighted Gram matrices of a few features and the intercept.

use super::factor::Factor;
use crate::certify::Certifier;
use crate::error::{Error, Result};
use crate::matrix::{Row, with_values};
use crate::memory::Buffer;
use crate::problem::{Objective, VectorLoss};
use crate::runtime::on_own_thread;
use crate::solve::hessian::{HessianSum, panels_are_faster};
use crate::store::Store;

/// A certificate solves a system in all the free weights, whose cost grows with their cube.
const MOST_WEIGHTS: usize = 5000;
const ABSENT: u32 = u32::MAX;

/// Its variables are the features in turn, and then the intercept if there is one.
pub(super) struct Design<'a> {
    pub store: &'a Store,
    pub objective: &'a Objective,
    /// Ascending.
    pub features: Vec<usize>,
}

/// One row that has a weight.
pub(super) struct DesignRow<'a> {
    pub loss: &'a VectorLoss<'a>,
    /// Empty without a model.
    pub scores: &'a [f64],
    /// Of the design's features, by their places in it.
    pub values: Row<'a, f64>,
}

impl<'a> Design<'a> {
    /// Of the features that are `free`. Refuses more than a certificate can take.
    pub fn new(
        store: &'a Store,
        objective: &'a Objective,
        free: impl Iterator<Item = usize>,
    ) -> Result<Self> {
        let most = MOST_WEIGHTS / objective.outputs;
        let design = Self { store, objective, features: free.take(most + 1).collect() };
        if design.features.len() > most {
            return Err(Error::usage(format!(
                "over {MOST_WEIGHTS} weights have no penalty, too many to certify; give a small --lambda above 0, or fewer --unpenalized columns"
            )));
        }
        let correction = Certifier::correction_cost(store, objective.outputs, design.size() + 1);
        store.workspace.budget.require(
            correction + correction / 4,
            &format!("{} features without a penalty", design.features.len()),
        )?;
        Ok(design)
    }

    pub fn size(&self) -> usize {
        self.features.len() + usize::from(self.objective.intercept)
    }

    /// One pass. `weigh` gives a row's weight in each matrix.
    pub fn grams<const N: usize>(
        &self,
        model: Option<&[f64]>,
        mut weigh: impl FnMut(DesignRow) -> [f64; N] + Send,
    ) -> Result<Vec<Buffer<f64>>> {
        let (store, budget) = (self.store, &self.store.workspace.budget);
        let mut places = Buffer::<u32>::zeroed(budget, store.features(), "the list of features")?;
        places.fill(ABSENT);
        self.features.iter().zip(0..).for_each(|(&feature, place)| places[feature] = place);
        let sum = |_| HessianSum::new(budget, self.features.len(), self.size(), panels_are_faster(store));
        let mut sums = (0..N).map(sum).collect::<Result<Vec<_>>>()?;
        on_own_thread(|| {
            let (mut loss, mut scores, mut ids, mut kept) =
                (VectorLoss::new(self.objective), Vec::new(), Vec::new(), Vec::new());
            let outputs = model.map_or(0, |_| self.objective.outputs);
            store.for_each_chunk(|rows, _| {
                scores.clear();
                model.inspect(|model| {
                    rows.for_each_score(model, outputs, |_, own| scores.extend_from_slice(own))
                });
                for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
                    ids.clear();
                    kept.clear();
                    with_values!(&rows.values, |values| rows.row(values, row).for_each(|id, value| {
                        if places[id] != ABSENT {
                            ids.push(places[id]);
                            kept.push(value);
                        }
                    }));
                    let (loss, values) = (
                        loss.take_row(rows.labels_of(row), rows.weight_of(row)),
                        Row::Sparse { ids: &ids, values: &kept },
                    );
                    let weights =
                        weigh(DesignRow { loss, scores: &scores[row * outputs..][..outputs], values });
                    sums.iter_mut()
                        .zip(weights)
                        .filter(|own| own.1 != 0.0)
                        .try_for_each(|(sum, weight)| sum.add(values, weight))?;
                }
                Ok(())
            })?;
            sums.iter_mut().for_each(HessianSum::flush);
            Ok(())
        })?;
        let finish = |mut sum: HessianSum| {
            store.workspace.peers.sum(&mut sum.cells);
            sum.mirror();
            sum.cells
        };
        Ok(sums.into_iter().map(finish).collect())
    }

    /// Takes the intercept first, and then the features at these places.
    pub fn factor(&self, gram: &[f64], order: impl Iterator<Item = usize>) -> Result<Factor> {
        Factor::new(
            gram,
            (self.features.len()..self.size()).chain(order).collect(),
            &self.store.workspace.budget,
        )
    }
}
