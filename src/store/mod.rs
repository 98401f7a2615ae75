//! The block store: its file, the conversion that writes it, and the stream that reads it.

mod archive;
mod chunk;
mod column;
mod container;
mod counts;
mod header;
mod keyed_sums;
mod packing;
mod read;
mod sorter;
mod write;

pub(crate) use archive::Archive;
pub(crate) use column::Column;
pub(crate) use container::{Container, ContainerWriter, FileKind, Section, encode};
pub(crate) use counts::Counts;
pub(crate) use header::{CHUNK_BYTES, NormBound, Origins};
pub(crate) use keyed_sums::KeyedSums;
pub(crate) use read::{
    BlockOrder, BlockStream, BlockWish, Census, ChunkReader, ColumnSet, Duals, Largest, Lens, Scaling, Scan,
    Segment, Sizes, Spread, Store, Streams, Sum, sum_of_fields,
};
pub(crate) use sorter::{Merger, RunWriter, Runs, sort_key};
pub use write::Conversion;
pub(crate) use write::{
    Opened, PackedChunk, Provenance, QUERY_SHARE, StoreWriter, Written, convert, convert_matrix,
    for_each_hashed_row, gather, gathering_bytes, open_or_convert, value_of,
};
