//! Opens a store, and streams its rows in blocks.

mod calls;
mod census;
mod chunks;
mod column_set;
mod lens;
mod moments;
mod order;
mod reader;
mod scaling;
mod scan;
mod segments;
mod stream;
mod streams;
mod sum;

pub(crate) use census::Census;
pub(crate) use chunks::ChunkReader;
pub(crate) use column_set::{ColumnSet, Sizes};
pub(crate) use lens::Lens;
pub(crate) use moments::Spread;
pub(crate) use order::BlockOrder;
pub(crate) use reader::Store;
pub(crate) use scaling::Scaling;
pub(crate) use scan::Scan;
pub(crate) use stream::{BlockStream, BlockWish, Duals, Segment};
pub(crate) use streams::Streams;
pub(crate) use sum::{Largest, Sum, sum_of_fields};
