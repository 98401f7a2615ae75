//! The memory budget. Every large buffer is reserved from it, which is how `--mem-limit` holds.

mod budget;
mod buffer;
mod code;
mod size;
mod system;

pub(crate) use budget::{Budget, Reservation};
pub(crate) use buffer::Buffer;
pub(crate) use code::CodePages;
pub(crate) use size::{KIB, MIB, format_size, parse_size};
pub(crate) use system::{default_limit, peak_resident_bytes, resident_bytes, return_freed_memory, trim_heap};
