//! Rough costs of the methods, in nanoseconds on a recent core. Only their ratios are used.

use super::hessian::{System, Variables};
use crate::matrix::Layout;
use crate::run::{Stage, Task};
use crate::store::Store;

const ROW: f64 = 40.0;
/// The upkeep of one weight between passes.
const CELL: f64 = 15.0;
const SPARSE_ENTRY: f64 = 2.5;
const DENSE_ENTRY: f64 = 0.7;
/// In the Hessian of a query, for each row and feature; and for each entry and feature.
const QUERY_COLUMN: f64 = 1.0;
const QUERY_PRODUCT: f64 = 0.05;
/// One multiply-add of a factor, with the changes of its active set.
const TRIANGULAR: f64 = 0.2;
/// One entry of a Hessian with a pattern, in all the solves of a step: where they are exact, and by conjugate gradients.
const DIRECT_ENTRY: f64 = 40.0;
const ITERATED_ENTRY: f64 = 100.0;

/// A pass is taken to cost at least this. Where all methods are quick, the one with the fewest passes is best.
const LEAST_PASS: f64 = 2e7;

/// The most passes that DA-BCD makes first on account of another method's passes.
const LONGEST_WAIT: f64 = 8.0;

/// A second-order method's turn, counted in passes of DA-BCD.
pub(super) struct Effort {
    pub in_passes: f64,
    /// Early rates mislead, so DA-BCD first gets this many.
    pub wait: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Work {
    pass: f64,
    hessian: f64,
    /// Of a step's solves: a fixed part, and a part for each cube of the features in use, up to a count.
    solving: f64,
    factoring: f64,
    most_factored: usize,
    pub is_quadratic: bool,
    /// Whether the Hessian has a pattern.
    pub is_sparse: bool,
}

/// The cost of one pass over a store, as the mean over the ranks.
pub(super) fn pass_work(store: &Store, outputs: usize) -> f64 {
    let entry = if store.shape().layout == Layout::Dense { DENSE_ENTRY } else { SPARSE_ENTRY };
    let for_rows = store.rows() as f64 * ROW + store.entries_of(0..store.chunk_count()) as f64 * entry;
    // Outputs share the reading of a row, and fill the SIMD lanes.
    mean_over_ranks(store, for_rows) * (0.7 + 0.3 * outputs as f64)
        + (store.features() * outputs) as f64 * CELL
}

/// All ranks must decide alike.
fn mean_over_ranks(store: &Store, cost: f64) -> f64 {
    store.workspace.peers.total(cost) / store.workspace.peers.ranks() as f64
}

impl Work {
    pub fn new(task: &Task) -> Self {
        let (store, variables, form) = (task.store, Variables::of(task), System::form(task));
        let row_work = match task.objective.named_loss.takes_queries() {
            true => {
                form.size as f64
                    * (QUERY_COLUMN
                        + QUERY_PRODUCT * store.entries_of(0..store.chunk_count()) as f64
                            / store.rows() as f64)
            }
            false => form.row_work(),
        };
        // Tied rows have their whole Hessian summed again, several times.
        let times = if task.objective.samples.is_some() { 3.0 } else { 1.0 };
        let gram = times * store.rows() as f64 * row_work / store.workspace.threads as f64;
        let entry = if System::core(task) < form.core() { ITERATED_ENTRY } else { DIRECT_ENTRY };
        Self {
            pass: pass_work(store, task.outputs()).max(if task.is_part { 0.0 } else { LEAST_PASS }),
            hessian: mean_over_ranks(store, gram) * variables.grams() as f64,
            solving: if form.is_sparse() { (variables.blocks() * form.len()) as f64 * entry } else { 0.0 },
            factoring: (variables.blocks() * variables.width().pow(3)) as f64 / 6.0 * TRIANGULAR,
            most_factored: System::core(task) / variables.width(),
            is_quadratic: task.objective.loss.is_quadratic(),
            is_sparse: form.is_sparse(),
        }
    }

    #[cfg(test)]
    pub fn for_tests(hessian_in_passes: f64) -> Self {
        let (pass, factoring, most_factored) = (LEAST_PASS, TRIANGULAR / 6.0, usize::MAX);
        let hessian = hessian_in_passes * pass;
        Self { pass, hessian, solving: 0.0, factoring, most_factored, is_quadratic: false, is_sparse: false }
    }

    #[cfg(test)]
    pub fn with_pattern(self) -> Self {
        Self { solving: self.pass, most_factored: 4, is_sparse: true, ..self }
    }

    /// Whether one costs no more than the passes that DA-BCD would make first.
    pub fn is_hessian_cheap(&self) -> bool {
        self.hessian <= LONGEST_WAIT * self.pass
    }

    pub fn effort(&self, stage: Stage, used_features: usize) -> Effort {
        // What each usually takes. A quadratic needs no good start, so it waits least.
        let (passes, hessians, factorings, patience) = match stage {
            Stage::InteriorPoint => (70.0, 25.0, 50.0, 0.2),
            _ if self.is_quadratic => (2.0, 1.0, 3.0, 0.1),
            _ => (6.0, 2.0, 8.0, 0.2),
        };
        let factoring =
            self.solving + self.factoring * (used_features.min(self.most_factored) as f64).powi(3);
        let algebra = (hessians * self.hessian + factorings * factoring) / self.pass;
        Effort {
            in_passes: passes + algebra,
            wait: (patience * passes).min(LONGEST_WAIT) + patience * algebra,
        }
    }
}
