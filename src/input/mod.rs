//! Bytes to rows: opening inputs, cutting text into pieces, and parsing them.

mod decode;
mod fourier;
mod groups;
mod label;
mod label_sets;
mod libsvm;
mod lines;
mod options;
#[cfg(target_arch = "x86_64")]
mod pair_simd;
mod pieces;
mod row;
mod row_weights;
mod source;
mod table;
mod tally;

pub(crate) use fourier::{FourierMap, FourierMapper};
pub(crate) use groups::read_groups;
pub(crate) use label::{Class, LabelKind, Labels, MISSING_LABEL, label_code};
pub(crate) use label_sets::{ClassIndex, LabelSets};
pub(crate) use libsvm::{LibsvmParser, parse_pair};
pub(crate) use lines::{Lines, words};
pub(crate) use options::{Decimal, Missing, TextFormat, TextOptions};
pub(crate) use pieces::{Piece, PieceReader};
pub(crate) use row::{ParsedRow, RowBuilder, RowRules};
pub(crate) use row_weights::RowWeights;
pub(crate) use source::{Source, display_name, total_size};
pub(crate) use table::{Columns, Schema, is_table, read_table};
pub(crate) use tally::LabelTally;

/// A user's text, made short and printable for a message.
pub(crate) fn quoted(text: &[u8]) -> String {
    const SHOWN: usize = 40;
    let start = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    let printable = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    format!(
        "'{}{}'",
        start.chars().map(printable).collect::<String>(),
        if text.len() > SHOWN { "..." } else { "" }
    )
}
