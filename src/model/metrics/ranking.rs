//! NDCG, over queries whose rows may come in any order.

use super::sorted::{Item, Items};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::SampleLoss;
use crate::runtime::Workspace;

/// The places that count.
const DEPTH: usize = 10;

/// Returns the mean NDCG of the queries that have a relevant row, and the sum of the losses.
pub(super) fn measure(
    by_query: Items,
    loss: Option<&dyn SampleLoss>,
    workspace: &Workspace,
) -> Result<(Option<f64>, f64)> {
    let mut rows = Buffer::<Item>::with_capacity(&workspace.budget, 0, "the rows of a query")?;
    let [mut sum, mut weight, mut losses] = [0.0; 3];
    let mut finish = |rows: &mut Buffer<Item>| {
        let _room = workspace.budget.reserve(64 * rows.len(), "the rows of a query")?;
        rows.sort_unstable_by(|one, other| {
            other.score.total_cmp(&one.score).then(one.label.total_cmp(&other.label))
        });
        let (labels, scores): (Vec<_>, Vec<_>) = rows.iter().map(|row| (row.label, row.score)).unzip();
        let own_weight = rows.iter().map(|row| row.weight).sum::<f64>() / rows.len() as f64;
        losses += own_weight
            * loss
                .map_or(f64::NAN, |loss| loss.value_and_slopes(&labels, &scores, &mut vec![0.0; rows.len()]));
        if let Some(ndcg) = ndcg(&labels, &scores) {
            (sum, weight) = (sum + own_weight * ndcg, weight + own_weight);
        }
        rows.clear();
        Ok(())
    };
    by_query.drain(workspace, |_, item| {
        if rows.last().is_some_and(|last| last.group != item.group) {
            finish(&mut rows)?;
        }
        rows.push(item)
    })?;
    finish(&mut rows)?;
    Ok(((weight > 0.0).then(|| sum / weight), losses))
}

/// For descending `scores`. Rows with one score share their places.
fn ndcg(labels: &[f64], scores: &[f64]) -> Option<f64> {
    let discount = |place: usize| if place < DEPTH { (place as f64 + 2.0).log2().recip() } else { 0.0 };
    // Over the largest, so that no gain overflows.
    let top = labels.iter().copied().fold(0.0, f64::max);
    let mut gains: Vec<f64> =
        labels.iter().map(|label| (label.max(0.0) - top).exp2() - (-top).exp2()).collect();
    let (mut start, mut found) = (0, 0.0);
    for tie in scores.chunk_by(|one, next| one == next) {
        let places = start..start + tie.len();
        found +=
            gains[places.clone()].iter().sum::<f64>() / tie.len() as f64 * places.map(discount).sum::<f64>();
        start += tie.len();
    }
    gains.sort_unstable_by(|one, other| other.total_cmp(one));
    let best: f64 = gains.iter().enumerate().map(|(place, gain)| gain * discount(place)).sum();
    (best > 0.0).then(|| found / best)
}
