//! Rough costs of the methods, in nanoseconds on a recent core. Only their ratios are used.

use super::hessian::{Variables, outer_product_costs};
use crate::matrix::Layout;
use crate::run::{Stage, Task};
use crate::store::Store;

const ROW: f64 = 40.0;
/// The upkeep of one weight between passes.
const CELL: f64 = 15.0;
const SPARSE_ENTRY: f64 = 2.5;
const DENSE_ENTRY: f64 = 0.7;
/// One multiply-add of a triangular solve.
const TRIANGULAR: f64 = 0.3;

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

pub(super) struct Costs {
    pass: f64,
    hessian: f64,
    variables: Variables,
    is_quadratic: bool,
}

/// The cost of one pass over a store, as the mean over the ranks.
pub(super) fn pass_cost(store: &Store, outputs: usize) -> f64 {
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

impl Costs {
    pub fn new(task: &Task) -> Self {
        let (store, variables) = (task.store, Variables::of(task));
        let (in_panels, scattered) = outer_product_costs(store);
        let gram = store.rows() as f64 * in_panels.min(scattered) / store.workspace.threads as f64;
        Self {
            pass: pass_cost(store, task.outputs()).max(if task.is_part { 0.0 } else { LEAST_PASS }),
            hessian: mean_over_ranks(store, gram) * variables.grams() as f64,
            variables,
            is_quadratic: task.objective.loss.is_quadratic(),
        }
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
        let size = (used_features * self.variables.width()) as f64;
        let factoring = self.variables.blocks() as f64 * size.powi(3) / 6.0 * TRIANGULAR;
        let algebra = (hessians * self.hessian + factorings * factoring) / self.pass;
        Effort {
            in_passes: passes + algebra,
            wait: (patience * passes).min(LONGEST_WAIT) + patience * algebra,
        }
    }
}
