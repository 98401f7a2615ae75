//! Which segments make up which block, and the order in which a pass visits them.

use std::ops::Range;

use rand::Rng;
use rand::seq::SliceRandom;

use super::{Archive, BlockStream};
use crate::error::Result;
use crate::memory::Buffer;

const PURPOSE: &str = "the order of the blocks";

/// Starts in the store's order, with each block a run of neighbouring segments.
pub(crate) struct BlockOrder {
    /// Block after block.
    pub(super) segments: Buffer<u32>,
    blocks: Buffer<u32>,
}

impl BlockOrder {
    pub fn new(stream: &BlockStream) -> Result<Self> {
        let counting = |len: usize| {
            let mut numbers = Buffer::zeroed(stream.budget(), len, PURPOSE)?;
            (0..).zip(numbers.iter_mut()).for_each(|(number, place)| *place = number);
            Ok(numbers)
        };
        Ok(Self { segments: counting(stream.segments())?, blocks: counting(stream.blocks())? })
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.items(&mut self.segments)?;
        archive.items(&mut self.blocks)
    }

    /// Draws the blocks afresh.
    pub fn mix_segments(&mut self, random: &mut impl Rng) {
        self.segments.shuffle(random);
    }

    /// Reorders the blocks, each of which keeps its rows.
    pub fn shuffle_blocks(&mut self, random: &mut impl Rng) {
        self.blocks.shuffle(random);
        let total = self.segments.len();
        let members = self.blocks.iter().flat_map(|&block| share(block, self.blocks.len(), total));
        self.segments.iter_mut().zip(members).for_each(|(place, segment)| *place = segment as u32);
    }

    /// Each block's number and how many segments it has, in the order of the visits.
    pub(super) fn blocks(&self) -> impl Iterator<Item = (usize, usize)> {
        self.blocks
            .iter()
            .map(|&block| (block as usize, share(block, self.blocks.len(), self.segments.len()).len()))
    }
}

/// Even shares, so that no block is left with a lone segment.
fn share(block: u32, blocks: usize, segments: usize) -> Range<usize> {
    block as usize * segments / blocks..(block as usize + 1) * segments / blocks
}
