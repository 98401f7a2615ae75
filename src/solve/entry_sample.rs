//! The features of a few of the entries, which show how much of the data a working set would hold.

use crate::error::Result;
use crate::matrix::is_used;
use crate::run::{Progress, Task};

const SIZE: usize = 2048;
/// With fewer entries for each, the features cost more than their entries, and any set is small.
const LEAST_ENTRIES: usize = 16;

/// Ascending, with repeats. Empty for dense rows.
pub(super) struct EntrySample(Vec<u32>);

impl EntrySample {
    /// Reads one chunk.
    pub fn take(task: &Task) -> Result<Self> {
        let (store, mut ids) = (task.store, Vec::new());
        let is_wanted = task.objective.regularizer.is_sparse() && !task.is_part;
        if is_wanted
            && task.peers().all(store.entries_of(0..store.chunk_count()) >= LEAST_ENTRIES * task.features())
        {
            store.sample(1)?.for_each_chunk(|rows, _| {
                ids.extend(rows.ids.iter().step_by((rows.ids.len() / SIZE) | 1));
                Ok(())
            })?;
        }
        ids.sort_unstable();
        Ok(Self(ids))
    }

    /// Of the features in an ascending list.
    pub fn share_of(&self, task: &Task, chosen: &[u32]) -> f64 {
        self.share(task, self.0.iter().filter(|id| chosen.binary_search(id).is_ok()).count())
    }

    /// How many features of the least `ranks` have this `share` of the entries together; or 0, if that is not known.
    pub fn count_within(&self, task: &Task, ranks: &[u64], share: f64) -> usize {
        let mut own: Vec<u64> = self.0.iter().map(|&id| ranks[id as usize]).collect();
        own.sort_unstable();
        let end = own.get((share * own.len() as f64) as usize).copied().unwrap_or(0);
        task.peers().least(ranks.iter().filter(|&&rank| rank < end).count() as f64) as usize
    }

    /// Of the features that the best model uses.
    pub fn share_in_use(&self, progress: &Progress) -> Result<f64> {
        let (mut ids, mut count) = (self.0.iter().peekable(), 0);
        progress.best.for_each_entry(|feature, weights| {
            while ids.next_if_eq(&&(feature as u32)).is_some() {
                count += usize::from(is_used(weights));
            }
        })?;
        Ok(self.share(progress.task, count))
    }

    fn share(&self, task: &Task, count: usize) -> f64 {
        let [kept, all] = task.peers().totals([count as f64, self.0.len() as f64]);
        kept / all.max(1.0)
    }
}
