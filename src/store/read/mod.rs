//! Opens a store, and streams its rows in blocks.

mod calls;
mod census;
mod lens;
mod moments;
mod order;
mod reader;
mod scaling;
mod segments;
mod stream;
mod streams;

pub(crate) use census::Census;
pub(crate) use lens::Lens;
pub(crate) use moments::Spread;
pub(crate) use order::BlockOrder;
pub(crate) use reader::{ChunkReader, Store};
pub(crate) use scaling::Scaling;
pub(crate) use stream::{BlockStream, BlockWish, Duals, Segment};
pub(crate) use streams::Streams;
