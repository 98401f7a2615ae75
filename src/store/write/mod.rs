//! Shuffles rows and packs them into a store.

mod assemble;
mod cohort;
mod collect;
mod conversion;
mod convert;
mod deal;
mod feature_set;
mod gather;
mod genotypes;
mod opened;
mod ranks;
mod record;
mod sink;
mod spool;
mod table_columns;
mod terms;
mod writer;

pub(crate) use assemble::QUERY_SHARE;
pub use conversion::Conversion;
pub(crate) use convert::{convert, convert_matrix, for_each_hashed_row, open_or_convert};
pub(crate) use gather::{gather, gathering_bytes};
pub(crate) use opened::Opened;
pub(crate) use ranks::value_of;
pub(crate) use writer::{PackedChunk, Provenance, StoreWriter, Written};
