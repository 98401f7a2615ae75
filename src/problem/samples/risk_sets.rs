//! The risk sets of Cox's model, which are two sums for each time at which a stratum has events. So rows may come in
//! any order, and memory grows only with those times.
//!
//! Given the hazards that some scores imply, each row has a Poisson loss of its own. Their sum touches Cox's loss at those
//! scores, and lies above it elsewhere.

use twofloat::TwoFloat;

use crate::error::{Error, Result};
use crate::matrix::{exp, runs, vectorized};
use crate::memory::{Budget, Buffer};
use crate::problem::{Events, Ties};
use crate::runtime::Workspace;
use crate::store::{Archive, Column, Store};

const PURPOSE: &str = "the times of the events";
/// Rows that are read at once, and keys in one message.
const WINDOW: usize = 2048;

pub(crate) struct RiskSets {
    pub(super) ties: Ties,
    /// For each row: its slot, which is twice the last time that it lasted to, plus 1 if it had an event then, or -1;
    /// the logarithm of its weight, plus its offset; its offset; and the weight of its event.
    rows: Column,
    len: usize,
    /// For each time, by stratum and ascending: the count and the weight of its events.
    pub(super) events: Buffer<[f64; 2]>,
    /// Where each stratum's times end.
    ends: Buffer<u32>,
    pub events_a_row: f64,
    /// The most rows in one plain sum.
    pub most_terms: usize,
    workspace: Workspace,
}

pub(crate) struct Hazards {
    /// For each time, the cumulative hazard of a row that lasts beyond it; that of one with an event then; and its
    /// events' [`log_risk`](Events::log_risk).
    pub(super) table: Buffer<[f64; 3]>,
    /// What is taken off every score, so that none overflows.
    top: f64,
}

/// A row's loss under fixed hazards is `hazard * risk - event * score + constant`.
#[derive(Clone, Copy)]
pub(crate) struct RiskRow {
    pub(super) slot: usize,
    pub hazard: f64,
    /// Its risk is the exponential of its score plus this.
    pub shift: f64,
    pub event: f64,
    pub constant: f64,
}

impl RiskRow {
    #[inline(always)]
    pub fn risk(self, score: f64) -> f64 {
        exp(score + self.shift)
    }

    /// The loss, and its first two derivatives.
    #[inline(always)]
    pub fn derivatives(self, score: f64) -> [f64; 3] {
        let expected = self.hazard * self.risk(score);
        [expected - self.event * score + self.constant, expected - self.event, expected]
    }
}

impl Hazards {
    pub fn bytes_needed(sets: &RiskSets) -> usize {
        Buffer::<[f64; 3]>::bytes_needed(sets.events.len())
    }

    /// Empty without `sets`.
    pub fn new(sets: Option<&RiskSets>, budget: &Budget) -> Result<Self> {
        Ok(Self {
            table: Buffer::zeroed(budget, sets.map_or(0, |sets| sets.events.len()), PURPOSE)?,
            top: 0.0,
        })
    }

    pub(super) fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.items(self.table.as_flattened_mut())?;
        archive.value(&mut self.top)
    }
}

/// A duration is not negative, so its bits sort as it does.
fn key_of(store: &Store, labels: &[f64]) -> [u64; 2] {
    let keys = store.shape().extras.sample(labels);
    [keys[0].to_bits(), keys[1].to_bits()]
}

/// Of all ranks, ascending.
fn distinct_times(store: &Store) -> Result<Buffer<[u64; 2]>> {
    fn weed(keys: &mut Buffer<[u64; 2]>) -> usize {
        keys.sort_unstable();
        let mut len = 0;
        for place in 0..keys.len() {
            keys[len] = keys[place];
            len += usize::from(len == 0 || keys[len - 1] != keys[len]);
        }
        keys.truncate(len);
        len
    }
    let (budget, peers) = (&store.workspace.budget, &store.workspace.peers);
    let (mut keys, mut distinct) = (Buffer::with_capacity(budget, 0, PURPOSE)?, 0);
    store.labels_only()?.for_each_chunk(|rows, _| {
        let mut events =
            (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0 && rows.labels_of(row)[0] == 1.0);
        events.try_for_each(|row| keys.push(key_of(store, rows.labels_of(row))))?;
        if keys.len() > 2 * distinct + WINDOW {
            distinct = weed(&mut keys);
        }
        Ok(())
    })?;
    let counts = peers.each(weed(&mut keys) as f64);
    for (from, &count) in counts.iter().enumerate().filter(|_| peers.ranks() > 1) {
        for run in runs(count as usize, 1, WINDOW) {
            let mut window = if from == peers.rank() { keys[run].to_vec() } else { vec![[0; 2]; run.len()] };
            peers.broadcast(from, bytemuck::cast_slice_mut(&mut window));
            keys.extend_from_slice(if from == peers.rank() { &[] } else { &window })?;
        }
    }
    weed(&mut keys);
    Ok(keys)
}

impl RiskSets {
    pub fn new(ties: Ties, store: &Store) -> Result<Self> {
        let (keys, workspace) = (distinct_times(store)?, &store.workspace);
        if keys.is_empty() {
            return Err(Error::input(format!(
                "no row of {} has an event, so there is nothing to learn from",
                store.name()
            )));
        }
        let mut ends = Buffer::<u32>::with_capacity(&workspace.budget, 0, PURPOSE)?;
        for stratum in keys.chunk_by(|one, next| one[0] == next[0]) {
            ends.push(ends.last().unwrap_or(&0) + stratum.len() as u32)?;
        }
        let mut events = Buffer::<[f64; 2]>::zeroed(&workspace.budget, keys.len(), PURPOSE)?;
        let mut terms = Buffer::<u32>::zeroed(&workspace.budget, keys.len(), PURPOSE)?;
        let (column, mut len, mut all_weight) = (Column::wide(store.rows(), 4, workspace)?, 0, 0.0);
        store.labels_only()?.for_each_chunk(|rows, _| {
            let mut numbers = vec![[-1.0, 0.0, 0.0, 0.0]; rows.len()];
            for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
                let (labels, weight) = (rows.labels_of(row), rows.weight_of(row));
                let (key, event, offset) =
                    (key_of(store, labels), labels[0], rows.shape.extras.offset(labels));
                let last = keys.partition_point(|other| *other <= key).checked_sub(1);
                all_weight += weight;
                if let Some(time) = last.filter(|&time| keys[time][0] == key[0]) {
                    numbers[row] = [2.0 * time as f64 + event, weight.ln() + offset, offset, event * weight];
                    events[time] = [events[time][0] + event, events[time][1] + event * weight];
                    terms[time] = terms[time].saturating_add(1);
                }
            }
            len += rows.len();
            column.write((len - rows.len()) as u64, numbers.as_flattened())
        })?;
        workspace.peers.sum(events.as_flattened_mut());
        Ok(Self {
            events_a_row: events.iter().map(|own| own[1]).sum::<f64>() / workspace.peers.total(all_weight),
            most_terms: workspace.peers.total(terms.iter().copied().max().unwrap_or(0).into()) as usize,
            rows: column,
            workspace: workspace.clone(),
            ties,
            len,
            events,
            ends,
        })
    }

    /// The times of each.
    pub(super) fn strata(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let ends = self.ends.iter().map(|&end| end as usize);
        [0].into_iter().chain(ends.clone()).zip(ends).map(|(start, end)| start..end)
    }

    /// Fills in the `hazards` of the scores that `read` gives. Returns the loss over all ranks.
    pub fn measure(
        &self,
        read: impl Fn(u64, &mut [f64]) -> Result<()>,
        hazards: &mut Hazards,
    ) -> Result<f64> {
        type Visit<'a> = &'a mut dyn FnMut(&[[f64; 4]], &mut [f64]);
        let (peers, mut scores, mut numbers) = (&self.workspace.peers, Vec::new(), Vec::new());
        let mut for_each_window = |visit: Visit| {
            runs(self.len, 1, WINDOW).try_for_each(|run| {
                scores.resize(run.len(), 0.0);
                read(run.start as u64, &mut scores)?;
                self.rows.read_window(run.start as u64, run.len(), &mut numbers)?;
                visit(numbers.as_chunks().0, &mut scores);
                Ok::<_, Error>(())
            })
        };
        let mut top = f64::NEG_INFINITY;
        for_each_window(&mut |rows, scores| {
            top = rows
                .iter()
                .zip(scores)
                .filter(|own| own.0[0] >= 0.0)
                .fold(top, |top, (row, score)| top.max(*score + row[2]));
        })?;
        let (top, table, mut loss) = (peers.largest(top), &mut hazards.table[..], TwoFloat::default());
        table.fill([0.0; 3]);
        for_each_window(&mut |rows, scores| {
            loss +=
                rows.iter().zip(&*scores).map(|(row, score)| row[3] * (top - row[2] - score)).sum::<f64>();
            vectorized!(|| scores
                .iter_mut()
                .zip(rows)
                .for_each(|(score, row)| *score = exp(*score + row[1] - top)));
            for (row, risk) in rows.iter().zip(scores).filter(|own| own.0[0] >= 0.0) {
                table[row[0] as usize / 2][row[0] as usize % 2] += *risk;
            }
        })?;
        peers.sum(table.as_flattened_mut());
        let mut loss = TwoFloat::from(peers.total(loss.hi()));
        for stratum in self.strata() {
            let (table, mut at_risk, mut hazard) =
                (&mut table[stratum.clone()], TwoFloat::default(), TwoFloat::default());
            for own in table.iter_mut().rev() {
                at_risk += own[0] + own[1];
                own[0] = at_risk.hi();
            }
            for (own, &[count, weight]) in table.iter_mut().zip(&self.events[stratum]) {
                let events = Events { count, weight, risk: own[1], at_risk: own[0] };
                let (step, spared) = events
                    .parts(self.ties)
                    .fold((0.0, 0.0), |sums, (share, step)| (sums.0 + step, sums.1 + share * step));
                hazard += step;
                *own = [hazard.hi(), hazard.hi() - spared, events.log_risk(self.ties)];
                loss += weight * own[2];
            }
        }
        hazards.top = top;
        // Scores that lie too far apart leave a risk set with no risk.
        Ok(peers.take_from(0, if loss.hi().is_finite() { loss.hi().max(0.0) } else { f64::INFINITY }))
    }

    /// For `scores` in memory. Visits the [derivatives](RiskRow::derivatives) of each row in a risk set, and returns the loss.
    pub fn differentiate(&self, scores: &[f64], mut visit: impl FnMut(usize, [f64; 3])) -> Result<f64> {
        let mut hazards = Hazards::new(Some(self), &self.workspace.budget)?;
        let read = |first_row: u64, own: &mut [f64]| {
            own.copy_from_slice(&scores[first_row as usize..][..own.len()]);
            Ok(())
        };
        let loss = self.measure(read, &mut hazards)?;
        self.for_each_row(&hazards, 0, self.len, |row, own| visit(row, own.derivatives(scores[row])))?;
        Ok(loss)
    }

    /// Visits those of `count` rows that are in a risk set, by their places among them.
    #[inline(always)]
    pub fn for_each_row(
        &self,
        hazards: &Hazards,
        first_row: u64,
        count: usize,
        mut visit: impl FnMut(usize, RiskRow),
    ) -> Result<()> {
        let mut numbers = Vec::new();
        for run in runs(count, 1, WINDOW) {
            self.rows.read_window(first_row + run.start as u64, run.len(), &mut numbers)?;
            for (row, &[slot, shift, offset, event]) in
                run.zip(numbers.as_chunks().0).filter(|own| own.1[0] >= 0.0)
            {
                let (slot, own) = (slot as usize, hazards.table[slot as usize / 2]);
                let constant = event * (own[2] - 1.0 - offset + hazards.top);
                visit(
                    row,
                    RiskRow { slot, hazard: own[slot % 2], shift: shift - hazards.top, event, constant },
                );
            }
        }
        Ok(())
    }
}
