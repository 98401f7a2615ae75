//! The distinct keys of a pass: all of them while they fit, and beyond that a random sample that tells how many there are.

use crate::error::Result;
use crate::matrix::{prefetch_item, scramble};
use crate::memory::{Budget, Buffer};
use crate::runtime::Peers;
use crate::store::Sum;

const PURPOSE: &str = "the pairs of features";
const FIRST_SLOTS: usize = 1 << 10;
/// Keys that wait while their slots are fetched, and keys in one message.
const BATCH: usize = 32;
const WINDOW: usize = 1 << 14;

/// No key is 0.
pub(crate) struct DistinctKeys {
    slots: Buffer<u64>,
    len: usize,
    most_slots: usize,
    /// One key in two to this power is kept.
    thinning: u32,
    waiting: Vec<u64>,
    budget: Budget,
}

impl DistinctKeys {
    /// For each key that it is to hold, with the copy that thinning makes.
    pub const KEY_BYTES: usize = 22;

    pub fn new(budget: &Budget, most: usize) -> Result<Self> {
        let (slots, most_slots) =
            (Buffer::zeroed(budget, FIRST_SLOTS, PURPOSE)?, (most / 3 * 4).max(FIRST_SLOTS));
        Ok(Self { slots, len: 0, most_slots, thinning: 0, waiting: Vec::new(), budget: budget.clone() })
    }

    pub fn is_whole(&self) -> bool {
        self.thinning == 0
    }

    /// Exact if it is whole, and otherwise right to a few in a hundred.
    pub fn count(&self) -> usize {
        self.len << self.thinning
    }

    pub fn iter(&self) -> impl Iterator<Item = u64> + Clone {
        self.slots.iter().copied().filter(|&key| key != 0)
    }

    /// Each table has its address for a salt, or the keys of one would come to another in the order of its slots.
    #[inline(always)]
    fn first_slot(&self, key: u64) -> usize {
        ((u128::from(scramble(key ^ self.slots.as_ptr() as u64)) * self.slots.len() as u128) >> 64) as usize
    }

    #[inline(always)]
    pub fn add(&mut self, key: u64) -> Result<()> {
        prefetch_item(&self.slots, self.first_slot(key));
        self.waiting.push(key);
        if self.waiting.len() == BATCH { self.add_waiting() } else { Ok(()) }
    }

    fn add_waiting(&mut self) -> Result<()> {
        for turn in 0..self.waiting.len() {
            self.insert(self.waiting[turn]);
        }
        self.waiting.clear();
        while 4 * self.len > 3 * self.slots.len() {
            self.thinning += u32::from(self.slots.len() == self.most_slots);
            self.rebuild(if 4 * self.slots.len() > self.most_slots {
                self.most_slots
            } else {
                2 * self.slots.len()
            })?;
        }
        Ok(())
    }

    #[inline(always)]
    fn insert(&mut self, key: u64) {
        if self.thinning > 0 && scramble(key).trailing_zeros() < self.thinning {
            return;
        }
        let mut slot = self.first_slot(key);
        while self.slots[slot] != key && self.slots[slot] != 0 {
            slot = if slot + 1 == self.slots.len() { 0 } else { slot + 1 };
        }
        self.len += usize::from(std::mem::replace(&mut self.slots[slot], key) == 0);
    }

    fn rebuild(&mut self, slots: usize) -> Result<()> {
        let before = std::mem::replace(&mut self.slots, Buffer::zeroed(&self.budget, slots, PURPOSE)?);
        self.len = 0;
        for (slot, &key) in before.iter().enumerate() {
            prefetch_item(&self.slots, self.first_slot(before.get(slot + BATCH).copied().unwrap_or(0)));
            if key != 0 {
                self.insert(key);
            }
        }
        Ok(())
    }

    fn thin_to(&mut self, thinning: u32) -> Result<()> {
        if thinning > self.thinning {
            self.thinning = thinning;
            self.rebuild(self.slots.len())?;
        }
        Ok(())
    }
}

impl Sum for DistinctKeys {
    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        other.add_waiting()?;
        self.thin_to(other.thinning)?;
        other.iter().try_for_each(|key| self.add(key))
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        for from in (0..peers.ranks()).filter(|_| peers.ranks() > 1) {
            self.add_waiting()?;
            self.thin_to(peers.take_from(from, self.thinning.into()) as u32)?;
            let count = peers.take_from(from, self.slots.len() as f64) as usize;
            for first in (0..count).step_by(WINDOW) {
                let mut window = vec![0; WINDOW.min(count - first)];
                if from == peers.rank() {
                    window.copy_from_slice(&self.slots[first..count.min(first + WINDOW)]);
                }
                peers.broadcast(from, bytemuck::cast_slice_mut(&mut window));
                window
                    .into_iter()
                    .filter(|&key| key != 0 && from != peers.rank())
                    .try_for_each(|key| self.add(key))?;
            }
        }
        self.add_waiting()?;
        self.thin_to(peers.largest(self.thinning.into()) as u32)
    }
}
