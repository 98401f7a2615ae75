//! The block store: its file, the conversion that writes it, and the stream that reads it.

mod archive;
mod assemble;
mod chunk;
mod column;
mod container;
mod convert;
mod feature_set;
mod header;
mod lens;
mod order;
mod packing;
mod ranks;
mod reader;
mod record;
mod scaling;
mod segments;
mod sink;
mod sorter;
mod spool;
mod stream;
mod table_columns;
mod writer;

pub(crate) use archive::Archive;
pub(crate) use column::Column;
pub(crate) use container::{Container, ContainerWriter, FileKind, Section, encode};
pub use convert::Conversion;
pub(crate) use convert::{Input, convert, convert_matrix, joined_name, open_or_convert};
pub(crate) use header::{NormBound, Origins};
pub(crate) use lens::Lens;
pub(crate) use order::BlockOrder;
pub(crate) use reader::{ChunkReader, Store};
pub(crate) use scaling::{Scaling, Spread};
pub(crate) use sorter::{Merger, RunWriter, Runs, sort_key};
pub(crate) use stream::{BlockStream, BlockWish, Duals, Segment};
pub(crate) use writer::{CHUNK_BYTES, PackedChunk, Provenance, StoreWriter, Written};
