//! Finds the levels, and leaves out the rows that their own levels would fit perfectly, as fixest does.
//!
//! A *singleton* is the only row of one of its levels, and leaving it out can make others. A level *separates* if all
//! its rows gain as its weight runs off one way, as with counts that are all 0.

use std::sync::OnceLock;

use super::{Effects, Method, PURPOSE};
use crate::error::{Error, Result};
use crate::matrix::{Rows, prefetch_item, with_values};
use crate::memory::Buffer;
use crate::problem::{Objective, RowLoss};
use crate::store::{Duals, Store};

impl Effects {
    /// None if the store has none. No level has rows until it is [trimmed](Self::trim).
    pub fn new(store: &Store, objective: &Objective) -> Result<Option<Self>> {
        let count = store.absorbed_terms();
        if count == 0 {
            return Ok(None);
        } else if objective.outputs > 1 || objective.is_joint() || objective.loss.smoothness().is_infinite() {
            let own = format!("{} with {} score(s)", objective.named_loss.name(), objective.outputs);
            return Err(Error::usage(format!(
                "absorbed effects need a smooth loss with one score, and this is {own}"
            )));
        } else if store.header.fourier.is_some() || objective.noise.is_some() {
            return Err(Error::usage("absorbed effects cannot go with --rff, or with noise in the features"));
        }
        let mut terms = store.categories()?;
        terms.iter_mut().filter(|term| usize::from(**term) > count).for_each(|term| *term = 0);
        Ok(Some(Self {
            rows: Buffer::zeroed(&store.workspace.budget, terms.len(), PURPOSE)?,
            terms,
            levels: vec![0; count],
            left_out: [0; 2],
            method: Method::Plain,
            base: Vec::new(),
            references: Vec::new(),
            keeps_gram: false,
            kept: OnceLock::new(),
        }))
    }

    /// Lists a row's level of each term, in the order of the terms. Returns false unless the row counts.
    #[inline(always)]
    pub fn list_levels(&self, rows: &Rows, row: usize, levels: &mut [usize]) -> bool {
        levels.fill(usize::MAX);
        with_values!(&rows.values, |values| rows.row(values, row).for_each(|feature, value| {
            if let Some(term) = self.term_of(feature).filter(|_| value != 0.0) {
                levels[term] = feature;
            }
        }));
        rows.weight_of(row) > 0.0 && !levels.contains(&usize::MAX)
    }

    /// Whether a row has a level that is left out.
    pub fn leaves_out(&self, rows: &Rows, row: usize) -> bool {
        let mut is_out = false;
        with_values!(&rows.values, |values| rows
            .row(values, row)
            .for_each(|feature, value| is_out |= value != 0.0 && self.is_left_out(feature)));
        is_out
    }

    /// One pass, over the rows whose levels are all kept. `add` is given a row and its levels, and the `width` sums of one of those.
    fn sum_by_level(
        &self,
        store: &Store,
        width: usize,
        has_gaps: bool,
        add: impl Fn(&Rows, usize, &[usize], &mut [f64]) + Sync,
    ) -> Result<Buffer<f64>> {
        let start = || Buffer::<f64>::zeroed(&store.workspace.budget, width * self.terms.len(), PURPOSE);
        store.scan(Duals::Ignore, start, |sums, segment| {
            let (rows, mut levels) = (segment.rows, vec![0; self.levels.len()]);
            for row in 0..rows.len() {
                rows.ids_of(row + 8).iter().for_each(|&id| prefetch_item(sums, width * id as usize));
                if self.list_levels(rows, row, &mut levels)
                    && !(has_gaps && levels.iter().any(|&level| self.is_left_out(level)))
                {
                    levels
                        .iter()
                        .for_each(|&level| add(rows, row, &levels, &mut sums[width * level..][..width]));
                }
            }
            Ok(())
        })
    }

    /// Counts each level's rows, and leaves out the singletons and then the levels that separate. Returns its passes.
    pub fn trim(&mut self, store: &Store, objective: &Objective) -> Result<u64> {
        let (mut counts, mut passes) =
            (self.sum_by_level(store, 1, false, |_, _, _, count| count[0] += 1.0)?, 1);
        let all = self.take_counts(&counts);
        if counts.contains(&1.0) {
            // A level with one row left has that row's other levels for the sums of theirs.
            let partners = self.sum_by_level(store, self.levels.len(), false, |_, _, levels, sums| {
                sums.iter_mut().zip(levels).for_each(|(sum, &level)| *sum += level as f64);
            })?;
            peel(&mut counts, partners, self.levels.len(), store)?;
            passes += 1;
        }
        let without_singletons = self.take_counts(&counts);
        let mut kept = without_singletons;
        while objective.named_loss.has_tails() && kept > 0 {
            // Its rows, and those that stand in the way of its weight down, and up.
            let sums = self.sum_by_level(store, 3, true, |rows, row, _, sums| {
                let tail = objective.tail(objective.targets.of(rows.labels_of(row)[0]));
                sums.iter_mut()
                    .zip([true, tail >= 0.0, tail <= 0.0])
                    .for_each(|(sum, counts)| *sum += f64::from(counts));
            })?;
            let mut separates = false;
            for (count, &[rows, down, up]) in counts.iter_mut().zip(sums.as_chunks().0) {
                *count = if down > 0.0 && up > 0.0 { rows } else { 0.0 };
                separates |= *count != rows;
            }
            (kept, passes) = (self.take_counts(&counts), passes + 1);
            if !separates {
                break;
            }
        }
        self.left_out = [all - without_singletons, without_singletons - kept];
        if kept == 0 {
            return Err(Error::input(format!(
                "{}: every row is the only one of some absorbed level, or is in a level whose labels are all alike, which leaves nothing to learn from",
                store.name()
            )));
        }
        Ok(passes)
    }

    /// Returns the rows that the first term has.
    fn take_counts(&mut self, counts: &[f64]) -> u64 {
        let mut rows = 0.0;
        self.levels.fill(0);
        for (feature, &count) in counts.iter().enumerate() {
            self.rows[feature] = count as f32;
            if let Some(term) = self.term_of(feature).filter(|_| count > 0.0) {
                self.levels[term] += 1;
                rows += if term == 0 { count } else { 0.0 };
            }
        }
        rows as u64
    }
}

/// Takes singletons off the `counts` until there are none, without another pass. For each level, `partners` has the sum
/// over its rows of their level of each of the `terms`.
fn peel(counts: &mut [f64], mut partners: Buffer<f64>, terms: usize, store: &Store) -> Result<()> {
    let mut waiting = Buffer::<u32>::with_capacity(&store.workspace.budget, counts.len(), PURPOSE)?;
    (0..counts.len())
        .filter(|&level| counts[level] == 1.0)
        .try_for_each(|level| waiting.push(level as u32))?;
    let mut levels = vec![0.0; terms];
    while let Some(&single) = waiting.last() {
        waiting.truncate(waiting.len() - 1);
        if counts[single as usize] != 1.0 {
            continue;
        }
        levels.copy_from_slice(&partners[single as usize * terms..][..terms]);
        for level in levels.iter().map(|&level| level as usize) {
            counts[level] -= 1.0;
            partners[level * terms..].iter_mut().zip(&levels).for_each(|(sum, own)| *sum -= own);
            if counts[level] == 1.0 {
                waiting.push(level as u32)?;
            }
        }
    }
    Ok(())
}
