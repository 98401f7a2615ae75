//! The features of short words that a thread has met, found by one multiplication and one comparison.

use crate::error::Result;
use crate::memory::{Budget, Buffer};

/// A word with its column's slot, as a number; and its feature.
type Place = [u64; 3];

const BITS: u32 = 11;

/// A later word replaces an earlier one in the same place, so the common ones are usually here.
pub(super) struct Recent(Buffer<Place>);

#[derive(Clone, Copy)]
pub(super) struct Key([u64; 2], u64);

impl Key {
    /// None for a word that is too long.
    #[inline(always)]
    pub fn new(slot: usize, word: &[u8]) -> Option<Self> {
        let len = word.len();
        // The two ends of a word, which overlap, and its length tell it from all others.
        let ends = match len {
            1..4 => [u64::from(word[0]) | u64::from(word[len / 2]) << 8, word[len - 1].into()],
            4..8 => [word.first_chunk()?, word.last_chunk()?].map(|&end| u32::from_le_bytes(end).into()),
            8..=16 => [word.first_chunk()?, word.last_chunk()?].map(|&end| u64::from_le_bytes(end)),
            _ => return None,
        };
        Some(Self(ends, (slot as u64) << 5 | len as u64))
    }

    #[inline(always)]
    fn place(self) -> usize {
        let mixed = (self.0[0] ^ self.1 << 48)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .wrapping_add(self.0[1].wrapping_mul(0xbf58_476d_1ce4_e5b9));
        (mixed >> (64 - BITS)) as usize
    }
}

impl Recent {
    pub fn new(budget: &Budget) -> Result<Self> {
        Buffer::zeroed(budget, 1 << BITS, "reading a table").map(Self)
    }

    #[inline(always)]
    pub fn get(&self, key: Key) -> Option<u32> {
        let [first, last, rest] = self.0[key.place()];
        ([first, last] == key.0 && rest >> 32 == key.1).then_some(rest as u32)
    }

    #[inline(always)]
    pub fn set(&mut self, key: Key, index: u32) {
        self.0[key.place()] = [key.0[0], key.0[1], key.1 << 32 | u64::from(index)];
    }
}
