//! Solves a working set whose columns fit in memory, one weight at a time.

mod coordinates;
mod descent;

pub(crate) use descent::ColumnDescent;

use crate::problem::{Loss, Objective, RowLoss};
use crate::store::Store;

/// Huber's loss can be straight almost everywhere, which leaves Newton's steps nothing to go by.
pub(crate) fn takes(store: &Store, objective: &Objective) -> bool {
    let is_smooth =
        objective.loss.smoothness().is_finite() && !matches!(objective.named_loss, Loss::Huber(_));
    is_smooth
        && objective.is_scalar()
        && !objective.is_joint()
        && objective.effects.is_none()
        && !objective.named_loss.takes_queries()
        && objective.regularizer.is_sparse()
        && store.workspace.peers.ranks() == 1
        && store.rows() < 1 << 32
}
