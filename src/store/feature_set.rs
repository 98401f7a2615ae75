//! The feature indices seen so far, shared by the parsing threads.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::Result;
use crate::memory::{Budget, Buffer, KIB, MIB, Reservation};
use crate::runtime::lock;

const PURPOSE: &str = "this many features";

/// Small indices are bits, which threads set without a lock. Large ones, as hashing gives, go to a
/// hash set, so that they cost memory only for those that occur.
pub(super) struct FeatureSet {
    small: Vec<AtomicU64>,
    large: Mutex<IndexSet>,
    reservation: Reservation,
}

impl FeatureSet {
    pub fn new(budget: &Budget) -> Result<Self> {
        let bytes = (budget.available() / 32).clamp(64 * KIB, 4 * MIB);
        Ok(Self {
            reservation: budget.reserve(bytes, PURPOSE)?,
            small: (0..bytes / 8).map(|_| AtomicU64::new(0)).collect(),
            large: Mutex::new(IndexSet { slots: Buffer::zeroed(budget, 0, PURPOSE)?, len: 0 }),
        })
    }

    /// Adds ascending indices.
    #[inline(always)]
    pub fn add(&self, indices: &[u32]) -> Result<()> {
        for (place, &index) in indices.iter().enumerate() {
            let Some(word) = self.small.get(index as usize / 64) else {
                return self.add_large(&indices[place..]);
            };
            // Nearly all are there already, and a read leaves the cache line shared.
            if word.load(Relaxed) >> (index % 64) & 1 == 0 {
                word.fetch_or(1 << (index % 64), Relaxed);
            }
        }
        Ok(())
    }

    fn add_large(&self, indices: &[u32]) -> Result<()> {
        let mut large = lock(&self.large);
        large.reserve(indices.len(), self.reservation.budget())?;
        indices.iter().for_each(|&index| large.insert(index));
        Ok(())
    }

    pub fn into_sorted(self) -> Result<Buffer<u32>> {
        let large = lock(&self.large);
        let small_count: usize = self.small.iter().map(|word| word.load(Relaxed).count_ones() as usize).sum();
        let mut sorted = Buffer::with_capacity(self.reservation.budget(), small_count + large.len, PURPOSE)?;
        for (place, word) in (0..).zip(&self.small) {
            let mut bits = word.load(Relaxed);
            while bits != 0 {
                sorted.push(64 * place + bits.trailing_zeros())?;
                bits &= bits - 1;
            }
        }
        for &index in large.slots.iter().filter(|&&index| index != 0) {
            sorted.push(index)?;
        }
        sorted[small_count..].sort_unstable();
        Ok(sorted)
    }
}

/// Open addressing in budgeted memory. Zero marks an empty slot, and is never a large index.
struct IndexSet {
    slots: Buffer<u32>,
    len: usize,
}

impl IndexSet {
    fn reserve(&mut self, more: usize, budget: &Budget) -> Result<()> {
        let most = self.len + more;
        if 4 * most > 3 * self.slots.len() {
            let larger = Self { slots: Buffer::zeroed(budget, 2 * most + 1024, PURPOSE)?, len: 0 };
            let old = std::mem::replace(self, larger);
            old.slots.iter().filter(|&&index| index != 0).for_each(|&index| self.insert(index));
        }
        Ok(())
    }

    fn insert(&mut self, index: u32) {
        let slots = &mut self.slots[..];
        let hash = u64::from(index).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut slot = ((u128::from(hash) * slots.len() as u128) >> 64) as usize;
        while slots[slot] != 0 && slots[slot] != index {
            slot = if slot + 1 == slots.len() { 0 } else { slot + 1 };
        }
        self.len += usize::from(slots[slot] == 0);
        slots[slot] = index;
    }
}
