//! The input formats. Each yields rows or batches of typed columns, and knows nothing of stores.

mod batch;
mod catalog;
mod cell;
mod columnar;
mod content;
mod csv;
mod decode;
mod folders;
mod foreign;
mod input;
mod label;
mod label_sets;
mod libsvm;
mod lines;
mod open;
mod options;
#[cfg(target_arch = "x86_64")]
mod pair_simd;
mod parts;
mod pieces;
mod plink;
mod row;
mod row_batch;
mod row_weights;
mod table;
mod tally;
mod turn;

pub(crate) use batch::{Batch, Cells, Raw};
pub(crate) use cell::{Cell, CellReader, seconds_of, text_of, truth_of, words};
pub(crate) use columnar::{Declared, Meaning, hush_guarded_panics};
pub(crate) use content::{Content, warn_of_idle_flags};
pub(crate) use folders::list_parts;
pub use input::Input;
pub(crate) use input::files_of;
pub(crate) use label::{
    Class, LabelKind, LabelList, Labels, MAX_CLASSES, MISSING_LABEL, label_code, number_code,
};
pub(crate) use label_sets::{ClassIndex, LabelSets};
pub(crate) use libsvm::{LibsvmParser, parse_pair};
pub(crate) use lines::Lines;
pub(crate) use open::{Source, display_name};
pub use options::{Decimal, Missing, Quote, ReadOptions, TextFormat, Unseen};
pub(crate) use options::{Expected, parse_encoding};
pub(crate) use parts::Part;
pub(crate) use pieces::{Piece, PieceReader};
pub(crate) use plink::{Fileset, Phenotypes, Variant};
pub(crate) use row::{ParsedRow, RowBuilder, RowRules, weight_fault};
pub(crate) use row_batch::Batches;
pub use row_batch::{NewRow, RowBatch};
pub(crate) use row_weights::RowWeights;
pub(crate) use table::{Fill, Header, Table, Use};
pub(crate) use tally::LabelTally;
pub(crate) use turn::{Division, Turns};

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
pub(crate) use libsvm::has_queries;
pub(crate) use row::{RowForm, duration_fault};
