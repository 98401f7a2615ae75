//! Sums vectors by key within any budget: in a hash table, which is emptied into sorted runs whenever it is full.

use super::counts::gather;
use super::{Merger, RunWriter, Runs, Sum};
use crate::error::Result;
use crate::matrix::{Row, scramble};
use crate::memory::{Buffer, Reservation};
use crate::runtime::{Peers, Workspace};

const PURPOSE: &str = "the clusters";
const FIRST_SLOTS: usize = 16;
/// A place and a value.
const ENTRY_BYTES: usize = 12;

/// One thread's sums.
pub(crate) struct KeyedSums {
    /// Each has a key, whose lowest bit is set, or is 0; and then a sum.
    slots: Buffer<f64>,
    width: usize,
    filled: usize,
    most_slots: usize,
    writer: Option<RunWriter>,
    runs: Runs,
    workspace: Workspace,
    /// What the table may yet grow by, so that other threads leave it that.
    growth: Reservation,
}

impl KeyedSums {
    /// Takes about `bytes` from the budget, for vectors of this `width`.
    pub fn new(width: usize, bytes: usize, workspace: &Workspace) -> Result<Self> {
        let most_slots = 1 << (bytes / 2 / (8 * (width + 1))).max(FIRST_SLOTS).ilog2();
        Ok(Self {
            slots: Buffer::zeroed(&workspace.budget, FIRST_SLOTS * (width + 1), PURPOSE)?,
            writer: Some(RunWriter::new(workspace, bytes / 4)?),
            growth: workspace.budget.reserve(16 * (width + 1) * most_slots, PURPOSE)?,
            runs: Runs::default(),
            workspace: workspace.clone(),
            filled: 0,
            width,
            most_slots,
        })
    }

    fn count(&self) -> usize {
        self.slots.len() / (self.width + 1)
    }

    /// The sum to add to. The lowest bit of a key is lost.
    #[inline(always)]
    pub fn of(&mut self, key: u64) -> Result<&mut [f64]> {
        if 2 * self.filled >= self.count() {
            self.make_room()?;
        }
        let (key, stride, mask) = (key | 1, self.width + 1, self.count() - 1);
        let mut slot = scramble(key) as usize & mask;
        while ![key, 0].contains(&self.slots[slot * stride].to_bits()) {
            slot = (slot + 1) & mask;
        }
        self.filled += usize::from(
            std::mem::replace(&mut self.slots[slot * stride], f64::from_bits(key)).to_bits() == 0,
        );
        Ok(&mut self.slots[slot * stride + 1..][..self.width])
    }

    #[cold]
    fn make_room(&mut self) -> Result<()> {
        if self.count() == self.most_slots {
            return self.empty_table();
        }
        let len = 2 * self.slots.len();
        self.growth.shrink_to(self.growth.bytes().saturating_sub(8 * len));
        let before =
            std::mem::replace(&mut self.slots, Buffer::zeroed(&self.workspace.budget, len, PURPOSE)?);
        self.filled = 0;
        for slot in before.chunks_exact(self.width + 1).filter(|slot| slot[0].to_bits() != 0) {
            self.of(slot[0].to_bits())?.copy_from_slice(&slot[1..]);
        }
        Ok(())
    }

    /// A record lists the entries of a sum that are not 0.
    fn empty_table(&mut self) -> Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        for slot in self.slots.chunks_exact_mut(self.width + 1).filter(|slot| slot[0].to_bits() != 0) {
            let entries = (0u32..).zip(&slot[1..]).filter(|own| *own.1 != 0.0);
            let record = writer.push(slot[0].to_bits(), ENTRY_BYTES * entries.clone().count())?;
            for (bytes, (place, value)) in record.chunks_exact_mut(ENTRY_BYTES).zip(entries) {
                bytes[..4].copy_from_slice(&place.to_le_bytes());
                bytes[4..].copy_from_slice(&value.to_le_bytes());
            }
            slot.fill(0.0);
        }
        self.filled = 0;
        Ok(())
    }

    fn close(&mut self) -> Result<Runs> {
        self.empty_table()?;
        let mut runs = std::mem::take(&mut self.runs);
        if let Some(writer) = self.writer.take() {
            runs.join(writer.finish()?);
        }
        Ok(runs)
    }

    /// Hands `take` each key's sum over all threads and ranks.
    pub fn for_each_sum(mut self, mut take: impl FnMut(Row<f64>) -> Result<()>) -> Result<()> {
        let (mut runs, workspace, mut sum) = (self.close()?, self.workspace.clone(), vec![0.0; self.width]);
        drop(self);
        if workspace.peers.ranks() > 1 {
            runs = gather(runs, &workspace)?;
        }
        let mut merger = Merger::new(runs, &workspace, workspace.budget.available() / 4)?;
        let (mut ids, mut values) = (Vec::<u32>::new(), Vec::new());
        while let Some((key, _)) = merger.peek() {
            ids.clear();
            while let Some((_, record)) = merger.peek().filter(|next| next.0 == key) {
                for entry in record.chunks_exact(ENTRY_BYTES) {
                    let place: u32 = bytemuck::pod_read_unaligned(&entry[..4]);
                    ids.extend((sum[place as usize] == 0.0).then_some(place));
                    sum[place as usize] += bytemuck::pod_read_unaligned::<f64>(&entry[4..]);
                }
                merger.advance()?;
            }
            ids.sort_unstable();
            ids.dedup();
            values.clear();
            values.extend(ids.iter().map(|&place| std::mem::take(&mut sum[place as usize])));
            take(Row::Sparse { ids: &ids, values: &values })?;
            workspace.check_interrupt()?;
        }
        Ok(())
    }
}

impl Sum for KeyedSums {
    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        other.close().map(|runs| self.runs.join(runs))
    }

    /// The ranks' runs are brought together when they are read.
    fn unite(&mut self, _: &Peers) -> Result<()> {
        Ok(())
    }
}
