//! Rough costs of the methods, in nanoseconds on a recent core. Only their ratios are used.

use crate::matrix::Layout;
use crate::problem::RowLoss;
use crate::run::Task;
use crate::store::Store;

const ROW: f64 = 40.0;
/// The upkeep of one weight between passes.
const CELL: f64 = 15.0;
const SPARSE_ENTRY: f64 = 2.5;
const DENSE_ENTRY: f64 = 0.7;
/// One multiply-add of a matrix product, of a scattered update, and of a triangular solve.
const PRODUCT: f64 = 0.04;
const SCATTERED: f64 = 1.0;
const TRIANGULAR: f64 = 0.3;

/// What Newton's method usually takes on a kind of loss.
struct Effort {
    passes: f64,
    hessians: f64,
    factorings: f64,
    patience: f64,
}

pub(super) struct Costs {
    pass: f64,
    hessian: f64,
    effort: Effort,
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

/// The cost of one row's outer product: as part of a dense matrix product, and entry by entry.
fn outer_product_costs(store: &Store) -> (f64, f64) {
    let (features, entries) =
        (store.features() as f64, store.entries_of(0..store.chunk_count()) as f64 / store.rows() as f64);
    // Rows differ in length, and the long ones count for more, hence no half for the triangle.
    (features * features / 2.0 * PRODUCT + features * DENSE_ENTRY, entries * entries * SCATTERED)
}

pub(crate) fn panels_are_faster(store: &Store) -> bool {
    let (in_panels, scattered) = outer_product_costs(store);
    store.shape().layout == Layout::Dense || in_panels < scattered
}

impl Costs {
    pub fn new(task: &Task) -> Self {
        let (store, loss) = (task.store, task.objective.loss);
        let (in_panels, scattered) = outer_product_costs(store);
        let effort = if loss.is_quadratic() {
            Effort { passes: 2.0, hessians: 1.0, factorings: 3.0, patience: 0.1 }
        } else if loss.smoothness().is_finite() {
            Effort { passes: 6.0, hessians: 2.0, factorings: 8.0, patience: 0.2 }
        } else {
            Effort { passes: 60.0, hessians: 6.0, factorings: 60.0, patience: 0.2 }
        };
        let hessian = mean_over_ranks(
            store,
            store.rows() as f64 * in_panels.min(scattered) / store.workspace.threads as f64,
        );
        Self { pass: pass_cost(store, task.outputs()), hessian, effort }
    }

    /// The whole of Newton's method, counted in passes of DA-BCD.
    pub fn newton_in_passes(&self, used_features: usize) -> f64 {
        let factoring = (used_features as f64).powi(3) / 6.0 * TRIANGULAR;
        self.effort.passes
            + (self.effort.hessians * self.hessian + self.effort.factorings * factoring) / self.pass
    }

    /// The share of that which DA-BCD spends first. A quadratic needs no good start, so it waits least.
    pub fn patience(&self) -> f64 {
        self.effort.patience
    }
}
