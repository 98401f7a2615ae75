//! The feature indices seen so far, shared by the parsing threads.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::Result;
use crate::matrix::scramble;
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
            large: Mutex::new(IndexSet { slots: Buffer::zeroed(budget, 0, PURPOSE)?, len: 0, thinning: 0 }),
        })
    }

    /// Adds ascending indices.
    #[inline(always)]
    pub fn add(&self, indices: &[u32]) -> Result<()> {
        // A dense row is one unbroken range, and that is checked a word at a time.
        if let [first, .., last] = *indices
            && (last - first) as usize + 1 == indices.len()
            && let Some(words) = self.small.get(first as usize / 64..=last as usize / 64)
        {
            for (place, word) in words.iter().enumerate() {
                let from_first = if place == 0 { u64::MAX << (first % 64) } else { u64::MAX };
                set_bits(
                    word,
                    if place + 1 == words.len() {
                        from_first & u64::MAX >> (63 - last % 64)
                    } else {
                        from_first
                    },
                );
            }
            return Ok(());
        }
        let small = &self.small[..];
        for (place, &index) in indices.iter().enumerate() {
            let Some(word) = small.get(index as usize / 64) else {
                return self.add_large(&indices[place..]);
            };
            set_bits(word, 1 << (index % 64));
        }
        Ok(())
    }

    fn add_large(&self, indices: &[u32]) -> Result<()> {
        let mut large = lock(&self.large);
        large.reserve(indices.len(), self.reservation.budget())?;
        indices.iter().for_each(|&index| large.insert(index));
        Ok(())
    }

    /// How many features there are: exactly, or if they did not fit, an estimate on the high side.
    pub fn count(&self) -> usize {
        let (large, small) =
            (lock(&self.large), self.small.iter().map(|word| word.load(Relaxed).count_ones() as usize));
        small.sum::<usize>()
            + if large.thinning == 0 { large.len } else { (large.len << large.thinning) * 21 / 20 }
    }

    pub fn bytes(&self) -> usize {
        self.reservation.bytes() + size_of_val(&lock(&self.large).slots[..])
    }

    /// Whether every index was kept.
    pub fn is_whole(&self) -> bool {
        lock(&self.large).thinning == 0
    }

    pub fn into_sorted(self) -> Result<Buffer<u32>> {
        let count = self.count();
        let large = lock(&self.large);
        let mut sorted = Buffer::with_capacity(self.reservation.budget(), count, PURPOSE)?;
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
        sorted[count - large.len..].sort_unstable();
        Ok(sorted)
    }
}

/// Nearly always they are set already, and a read leaves the cache line shared between threads.
#[inline(always)]
fn set_bits(word: &AtomicU64, bits: u64) {
    if word.load(Relaxed) & bits != bits {
        word.fetch_or(bits, Relaxed);
    }
}

/// Open addressing in budgeted memory. Zero marks an empty slot, and is never a large index.
struct IndexSet {
    slots: Buffer<u32>,
    len: usize,
    /// Once the set has outgrown the budget it keeps one index in `2^thinning`, only to count them.
    thinning: u32,
}

impl IndexSet {
    fn reserve(&mut self, more: usize, budget: &Budget) -> Result<()> {
        let most = self.len + more;
        if 4 * most > 3 * self.slots.len() {
            let mut thinning = self.thinning;
            let slots = Buffer::zeroed(budget, 2 * most + 1024, PURPOSE).or_else(|_| {
                thinning += 5;
                Buffer::zeroed(budget, self.len / 16 + 2 * more + 1024, PURPOSE)
            })?;
            let old = std::mem::replace(self, Self { slots, len: 0, thinning });
            old.slots.iter().filter(|&&index| index != 0).for_each(|&index| self.insert(index));
        }
        Ok(())
    }

    fn insert(&mut self, index: u32) {
        let slots = &mut self.slots[..];
        let hash = scramble(index.into());
        if hash.trailing_zeros() < self.thinning {
            return;
        }
        let mut slot = ((u128::from(hash) * slots.len() as u128) >> 64) as usize;
        while slots[slot] != 0 && slots[slot] != index {
            slot = if slot + 1 == slots.len() { 0 } else { slot + 1 };
        }
        self.len += usize::from(slots[slot] == 0);
        slots[slot] = index;
    }
}
