//! Counts equal values within any budget: in a hash table, which is emptied into sorted runs whenever it is full.

use bytemuck::{Pod, Zeroable};

use super::{Merger, RunWriter, Runs, sort_key};
use crate::encode::Counter;
use crate::error::Result;
use crate::matrix::{prefetch_item, scramble};
use crate::memory::{Buffer, KIB};
use crate::runtime::Workspace;

const PURPOSE: &str = "counting values";
const SLOTS: std::ops::Range<usize> = 1 << 10..1 << 20;
/// The text that the table has room for, for each slot.
const NAME_BYTES: usize = 12;
/// Ranks send each other their counts in messages of about this size.
const MESSAGE_BYTES: usize = 256 * KIB;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Slot {
    key: u64,
    /// 0 in an empty slot.
    count: u32,
    term: u32,
    name: [u32; 2],
}

/// One thread's counts.
pub(crate) struct Counts {
    slots: Buffer<Slot>,
    filled: usize,
    names: Buffer<u8>,
    runs: RunWriter,
    /// For each term.
    pub rows: Vec<f64>,
}

/// Where the search for a key begins, before it is cut to the table's length.
#[inline(always)]
fn first_place(term: usize, key: u64) -> usize {
    scramble(key ^ term as u64) as usize
}

/// A record is a term, a count and a name.
fn write(runs: &mut RunWriter, term: u32, key: u64, name: &[u8], count: u64) -> Result<()> {
    let record = runs.push(key, 12 + name.len())?;
    record[..4].copy_from_slice(&term.to_le_bytes());
    record[4..12].copy_from_slice(&count.to_le_bytes());
    record[12..].copy_from_slice(name);
    Ok(())
}

impl Counts {
    /// Takes about `bytes` from the budget.
    pub fn new(terms: usize, bytes: usize, workspace: &Workspace) -> Result<Self> {
        let slots =
            1 << (bytes * 2 / 3 / (size_of::<Slot>() + NAME_BYTES)).clamp(SLOTS.start, SLOTS.end).ilog2();
        Ok(Self {
            slots: Buffer::zeroed(&workspace.budget, slots, PURPOSE)?,
            filled: 0,
            names: Buffer::with_capacity(&workspace.budget, slots * NAME_BYTES, PURPOSE)?,
            runs: RunWriter::new(workspace, bytes / 3)?,
            rows: vec![0.0; terms],
        })
    }

    #[cold]
    fn empty_table(&mut self) -> Result<()> {
        for slot in self.slots.iter_mut().filter(|slot| slot.count > 0) {
            let name = &self.names[slot.name[0] as usize..slot.name[1] as usize];
            write(&mut self.runs, slot.term, slot.key, name, std::mem::take(&mut slot.count).into())?;
        }
        self.filled = 0;
        self.names.clear();
        Ok(())
    }

    /// Hands `take` each term's keys in ascending order, with their names and their counts over all threads. Where the
    /// rows are `divided` among ranks, the counts are those of all.
    pub fn merge(
        mut all: Vec<Self>,
        divided: bool,
        workspace: &Workspace,
        take: impl FnMut(usize, u64, &[u8], u64) -> Result<()>,
    ) -> Result<()> {
        crate::runtime::in_lanes(&mut all, |_, own| own.empty_table().and_then(|()| own.runs.spill()))?;
        let mut runs = Runs::default();
        for own in all {
            runs.join(own.runs.finish()?);
        }
        if divided && workspace.peers.ranks() > 1 {
            runs = gather(runs, workspace)?;
        }
        add_up(runs, workspace, take)
    }
}

fn add_up(
    runs: Runs,
    workspace: &Workspace,
    mut take: impl FnMut(usize, u64, &[u8], u64) -> Result<()>,
) -> Result<()> {
    let mut merger = Merger::new(runs, workspace, workspace.budget.available() / 4)?;
    // Of one key: each term that has it, with its count and the span of its name.
    let (mut found, mut names) = (Vec::<(u32, u64, std::ops::Range<usize>)>::new(), Vec::new());
    while let Some((key, _)) = merger.peek() {
        while let Some((_, record)) = merger.peek().filter(|next| next.0 == key) {
            let (term, count) =
                (bytemuck::pod_read_unaligned(&record[..4]), bytemuck::pod_read_unaligned(&record[4..12]));
            match found.iter_mut().find(|own| own.0 == term) {
                Some(own) => own.1 += count,
                None => {
                    found.push((term, count, names.len()..names.len() + record.len() - 12));
                    names.extend_from_slice(&record[12..]);
                }
            }
            merger.advance()?;
        }
        found.drain(..).try_for_each(|(term, count, name)| take(term as usize, key, &names[name], count))?;
        names.clear();
        workspace.check_interrupt()?;
    }
    Ok(())
}

/// The runs of all ranks.
pub(super) fn gather(own: Runs, workspace: &Workspace) -> Result<Runs> {
    let (peers, room) = (&workspace.peers, workspace.budget.available() / 4);
    let (mut merger, mut all) = (Merger::new(own, workspace, room)?, RunWriter::new(workspace, room)?);
    for from in 0..peers.ranks() {
        loop {
            let (mut records, mut bytes) = (Vec::new(), 0);
            while let Some((key, record)) =
                merger.peek().filter(|_| from == peers.rank() && bytes < MESSAGE_BYTES)
            {
                bytes += record.len() + 64;
                records.push((key, record.to_vec()));
                merger.advance()?;
            }
            let records = super::value_of(peers, from, &records)?;
            if records.is_empty() {
                break;
            }
            for (key, record) in records {
                all.push(key, record.len())?.copy_from_slice(&record);
            }
        }
    }
    all.finish()
}

impl Counter for Counts {
    #[inline(always)]
    fn add_row(&mut self, term: usize) {
        self.rows[term] += 1.0;
    }

    #[inline(always)]
    fn add_number(&mut self, term: usize, number: f64) -> Result<()> {
        self.add(term, sort_key(number), &(number + 0.0).to_le_bytes())
    }

    #[inline(always)]
    fn prefetch(&self, term: usize, key: u64) {
        prefetch_item(&self.slots, first_place(term, key) & (self.slots.len() - 1));
    }

    #[inline(always)]
    fn add(&mut self, term: usize, key: u64, name: &[u8]) -> Result<()> {
        let (mask, mut place) = (self.slots.len() - 1, first_place(term, key));
        loop {
            let slot = &mut self.slots[place & mask];
            if slot.count == 0 {
                let start = self.names.len() as u32;
                self.names.extend_from_slice(name)?;
                *slot = Slot { key, count: 1, term: term as u32, name: [start, self.names.len() as u32] };
                self.filled += 1;
                let is_full = 3 * self.filled > 2 * mask || 8 * self.names.len() > 7 * NAME_BYTES * mask;
                return if is_full { self.empty_table() } else { Ok(()) };
            } else if (slot.key, slot.term) == (key, term as u32) {
                slot.count += 1;
                return if slot.count == u32::MAX { self.empty_table() } else { Ok(()) };
            }
            place = place.wrapping_add(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn counts_are_the_same_whether_or_not_they_spill() {
        let workspace = Workspace::for_tests(64 << 20);
        let values = || (0..60_000u64).map(|turn| (turn as usize % 2, (scramble(turn) % 9000) as f64 - 50.0));
        let mut expected = BTreeMap::new();
        values().for_each(|(term, value)| *expected.entry((term, value as i64)).or_insert(0) += 1);
        for bytes in [0, 8 << 20] {
            let mut all = [(); 3].map(|()| Counts::new(2, bytes, &workspace).unwrap());
            values()
                .enumerate()
                .for_each(|(turn, (term, value))| all[turn % 3].add_number(term, value).unwrap());
            let mut found = Vec::new();
            let take = |term, _, name: &[u8], count| {
                found.push(((term, f64::from_le_bytes(name.try_into().unwrap()) as i64), count));
                Ok(())
            };
            Counts::merge(all.into(), false, &workspace, take).unwrap();
            found.sort_by_key(|own| own.0.0);
            assert!(found.into_iter().eq(expected.clone()));
        }
    }
}
