//! Harrell's concordance and Cox's loss, in `n log n` and a fixed amount of memory.
//!
//! Rows are walked back in time, stratum by stratum, and each event counts the rows before it that have a lower score. A
//! tree of sums over all the scores' ranks would grow with the rows. So one walk counts by the ranks' high bits, and
//! another, among the rows that share those, by the low bits.

use super::sorted::{Item, Items};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::{Events, Ties};
use crate::runtime::Workspace;

const LOW_BITS: u32 = 12;
/// At one time: rows that are censored then join the risk set, its events are compared with that, and they join it.
const TURNS: u64 = 3;
const COMPARED: u64 = 1;

/// A Fenwick tree that is emptied at no cost: a cell of another `era` counts as 0.
struct Counts {
    cells: Buffer<[f64; 2]>,
    era: f64,
}

impl Counts {
    fn new(len: usize, workspace: &Workspace) -> Result<Self> {
        Ok(Self { cells: Buffer::zeroed(&workspace.budget, len, "the concordance")?, era: 0.0 })
    }

    fn add(&mut self, mut place: usize, weight: f64) {
        while let Some(cell) = self.cells.get_mut(place) {
            *cell = [self.era, weight + if cell[0] == self.era { cell[1] } else { 0.0 }];
            place |= place + 1;
        }
    }

    fn below(&self, place: usize) -> f64 {
        let ends = std::iter::successors(Some(place), |&end| Some(end & end.wrapping_sub(1)))
            .take_while(|&end| end > 0);
        ends.map(|end| self.cells[end - 1]).filter(|cell| cell[0] == self.era).map(|cell| cell[1]).sum()
    }
}

/// Hands `take` each item with the rank of its key, to sort it anew. Returns the number of ranks too.
fn rank(
    items: Items,
    workspace: &Workspace,
    mut take: impl FnMut(Item, u64, &mut Items) -> Result<()>,
) -> Result<(Items, u64)> {
    let (mut next, mut last, mut count) = (Items::new(workspace)?, None, 0);
    items.drain(workspace, |key, item| {
        count += u64::from(last.replace(key) != Some(key));
        take(item, count - 1, &mut next)
    })?;
    Ok((next, count))
}

/// Returns the share of the comparable pairs of a stratum that are in order, and the loss.
pub(super) fn measure(by_stratum: Items, ties: Ties, workspace: &Workspace) -> Result<(Option<f64>, f64)> {
    let mut top = f64::NEG_INFINITY;
    let (by_score, _) =
        rank(by_stratum, workspace, |item, group, next| next.push_by(item.score, Item { group, ..item }))?;
    let (by_time, scores) = rank(by_score, workspace, |item, rank, next| {
        top = item.score;
        next.push_by(-item.time, Item { rank, ..item })
    })?;
    let times = by_time.len;
    let (in_turns, _) = rank(by_time, workspace, |item, time, next| {
        let first = (item.group * times + time) * TURNS;
        (if item.label == 1.0 { COMPARED..TURNS } else { 0..COMPARED })
            .try_for_each(|turn| next.push(first + turn, item))
    })?;

    let (mut counts, mut by_high_bits) =
        (Counts::new((scores >> LOW_BITS) as usize + 1, workspace)?, Items::new(workspace)?);
    let ([mut ordered, mut pairs, mut loss], mut events, mut last) =
        ([0.0; 3], Events::default(), (u64::MAX, u64::MAX));
    let close = |events: &mut Events| {
        let own = std::mem::replace(events, Events { at_risk: events.at_risk, ..Events::default() });
        if own.count > 0.0 { own.weight * own.log_risk(ties) } else { 0.0 }
    };
    let (all, mut turn) = (in_turns.len, 0);
    in_turns.drain(workspace, |key, item| {
        loss += if key / TURNS != last.1 { close(&mut events) } else { 0.0 };
        if std::mem::replace(&mut last, (item.group, key / TURNS)).0 != item.group {
            (counts.era, events.at_risk) = (counts.era + 1.0, 0.0);
        }
        let (high, risk, is_compared) =
            (item.rank >> LOW_BITS, item.weight * (item.score - top).exp(), key % TURNS == COMPARED);
        if is_compared {
            (ordered, pairs) = (
                ordered + item.weight * counts.below(high as usize),
                pairs + item.weight * counts.below(counts.cells.len()),
            );
            (events.count, events.weight, events.risk) =
                (events.count + 1.0, events.weight + item.weight, events.risk + risk);
            loss += item.weight * (top - item.score);
        } else {
            counts.add(high as usize, item.weight);
            events.at_risk += risk;
        }
        turn += 1;
        by_high_bits.push(high * all + turn, Item { label: is_compared.into(), ..item })
    })?;
    loss += close(&mut events);

    (counts, last) = (Counts::new(1 << LOW_BITS, workspace)?, (u64::MAX, 0));
    by_high_bits.drain(workspace, |_, item| {
        let (own, low) = ((item.group, item.rank >> LOW_BITS), item.rank as usize % (1 << LOW_BITS));
        counts.era += f64::from(std::mem::replace(&mut last, own) != own);
        if item.label == 1.0 {
            // Equal scores count half.
            ordered += item.weight * f64::midpoint(counts.below(low), counts.below(low + 1));
        } else {
            counts.add(low, item.weight);
        }
        Ok(())
    })?;
    Ok(((pairs > 0.0).then(|| ordered / pairs), loss))
}
