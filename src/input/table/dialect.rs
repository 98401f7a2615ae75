//! How a table is written.

use crate::input::Decimal;
use crate::memory::Reservation;

pub(super) struct Dialect {
    pub delimiter: u8,
    pub decimal: Decimal,
    pub has_header: bool,
    /// One a column; empty strings without a header.
    pub names: Vec<String>,
    /// Columns with neither a name nor a value, as a delimiter at the end of each line makes.
    pub void: Vec<bool>,
    pub first_row_line: u64,
    /// Whether the header is not UTF-8.
    pub has_legacy_names: bool,
    pub title_lines: usize,
    pub _held: Reservation,
}
