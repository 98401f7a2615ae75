//! Works out from a file's first lines whether it is a table, and how it is written.
//! Where the lines allow two readings, the fault names the flag that settles it.

use std::fmt;

use super::Schema;
use super::cell::{self, Cell};
use super::dialect::Dialect;
use super::records::Splitter;
use crate::error::Error;
use crate::input::{Decimal, TextOptions, words};
use crate::memory::{Budget, Reservation};

/// In order of preference: a comma may be a decimal mark, so it comes last.
const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];

const SAMPLE_ROWS: usize = 200;

/// What a cell of the sample takes in memory, beyond its text.
const CELL_BYTES: usize = 96;

/// What a column takes while a file is read: its name, and the tables that match it to a schema.
const COLUMN_BYTES: usize = 384;

struct SampleRow {
    line: u64,
    cells: Vec<Vec<u8>>,
    _held: Reservation,
}

/// LIBSVM lines have pairs after the label; a table has a delimiter where they have none.
/// One column has neither, and is a table only if one is `expected`.
pub(crate) fn looks_like_a_table(text: &[u8], expected: bool) -> bool {
    let (mut libsvm, mut table) = (0, 0);
    let lines = text.split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b'#').next());
    for line in lines.map(<[u8]>::trim_ascii).filter(|line| !line.is_empty()).take(SAMPLE_ROWS) {
        let is_pair = |word: &[u8]| {
            let colon = word.iter().position(|&byte| byte == b':').unwrap_or(0);
            let index = word[..colon].iter().all(u8::is_ascii_digit) || word.starts_with(b"qid:");
            colon > 0 && index && !word[colon + 1..].iter().any(|byte| b",;:|".contains(byte))
        };
        let mut words = words(line).peekable();
        let first = words.next().unwrap_or_default();
        // A table's last cell may be a time such as 10:30, so words for labels need two pairs.
        let labels = !first.contains(&b',')
            || first.iter().all(|byte| byte.is_ascii_digit() || *byte == b',')
            || words.clone().nth(1).is_some();
        if labels && (words.peek().is_some() || is_pair(first)) && words.all(is_pair) {
            libsvm += 1;
        } else if line.iter().any(|byte| DELIMITERS.contains(byte)) {
            table += 1;
        }
    }
    table > libsvm || (expected && libsvm == 0)
}

fn too_wide(columns: usize) -> String {
    format!(
        "its {columns} columns are too many for --mem-limit; use --mem-limit {}M or more",
        16 + columns * 3 / 1024
    )
}

fn sample(text: &[u8], delimiter: u8, budget: &Budget) -> Result<Vec<SampleRow>, String> {
    let mut rows = Vec::new();
    let mut splitter = Splitter::new(delimiter, budget).map_err(|error| error.to_string())?;
    let split = splitter.split("the table", text, 1, |record| {
        if rows.len() < SAMPLE_ROWS && (rows.len() < 3 || rows.len() * record.len() < 10_000) {
            let bytes = record.cells().map(|cell| cell.len() + CELL_BYTES).sum();
            let _held = budget
                .reserve(bytes, "this many columns")
                .map_err(|_| Error::input(too_wide(record.len())))?;
            rows.push(SampleRow { line: record.line, cells: record.cells().map(Vec::from).collect(), _held });
        }
        Ok(())
    });
    split.map(|()| rows).map_err(|error| error.to_string())
}

/// The most common number of cells, and the share of the rows that have it.
fn usual_width(rows: &[SampleRow]) -> (usize, f64) {
    let count = |width: usize| rows.iter().filter(|row| row.cells.len() == width).count();
    let width = rows
        .iter()
        .map(|row| row.cells.len())
        .max_by_key(|&width| (width > 1, count(width), width))
        .unwrap_or(0);
    (width, if width > 1 { count(width) as f64 / rows.len() as f64 } else { 0.0 })
}

impl Dialect {
    pub fn detect(
        text: &[u8],
        options: &TextOptions,
        known: Option<&Schema>,
        budget: &Budget,
    ) -> Result<Self, String> {
        let mut best = (b',', 0.0);
        for delimiter in DELIMITERS.into_iter().filter(|_| options.delimiter.is_none()) {
            let share = usual_width(&sample(text, delimiter, budget)?).1;
            best = if share > best.1 { (delimiter, share) } else { best };
        }
        let delimiter = options.delimiter.unwrap_or(best.0);
        let all = sample(text, delimiter, budget)?;
        let width = usual_width(&all).0;
        // A spreadsheet pads a title with empty cells.
        let is_title = |row: &SampleRow| {
            let padded = width > 1 && row.cells[1..].iter().all(Vec::is_empty);
            (row.cells.len() != width || padded) && !Cell::is_numeric(&row.cells[0])
        };
        let titles = all.iter().take_while(|row| is_title(row)).count();
        let Some((first, rest)) = all[titles..].split_first() else { return Err("it has no rows".into()) };
        if first.cells.len() != width {
            return Err(format!(
                "line {} has {} cells, and most lines have {width}",
                first.line,
                first.cells.len()
            ));
        }
        let names_cost = first.cells.iter().map(|cell| COLUMN_BYTES + 3 * cell.len()).sum();
        let _held = budget.reserve(names_cost, "this many columns").map_err(|_| too_wide(width))?;
        // Joined files repeat their header, which says nothing about the rows.
        let rest: Vec<_> =
            rest.iter().filter(|row| row.cells.len() == width && row.cells != first.cells).collect();
        let has_header = options.header.map_or_else(|| is_header(first, &rest, options, known), Ok)?;
        let name = |cell: &Vec<u8>| {
            if has_header {
                cell::text(cell).trim_start_matches(['#', ' ', '\u{feff}']).to_owned()
            } else {
                String::new()
            }
        };
        let names: Vec<String> = first.cells.iter().map(name).collect();
        let void = (0..width).map(|column| {
            column + 1 == width
                && first.cells[column].is_empty()
                && rest.iter().all(|row| row.cells[column].is_empty())
        });
        let values = rest.iter().copied().chain((!has_header).then_some(first)).flat_map(|row| &row.cells);
        Ok(Self {
            delimiter,
            decimal: options.decimal.map_or_else(|| decimal_mark(values, delimiter), Ok)?,
            has_header,
            _held,
            names,
            void: void.collect(),
            has_legacy_names: has_header && first.cells.iter().any(|cell| str::from_utf8(cell).is_err()),
            // Without a header below it, a title is as likely a broken row, and is reported as one.
            first_row_line: if has_header { first.line + 1 } else { 1 },
            title_lines: if has_header { titles } else { 0 },
        })
    }
}

fn is_header(
    first: &SampleRow,
    rest: &[&SampleRow],
    options: &TextOptions,
    known: Option<&Schema>,
) -> Result<bool, String> {
    let is_text = |cell: &[u8]| Cell::read(cell, Decimal::Point) == Cell::Text;
    let over_numbers = |column: usize| {
        let below = || rest.iter().map(|row| &row.cells[column]);
        below().any(|cell| Cell::is_numeric(cell)) && !below().any(|cell| is_text(cell))
    };
    let named = |cell: &[u8]| {
        let name = cell::text(cell);
        let mut given = options.named_columns();
        is_text(cell)
            && (given.any(|given| given.eq_ignore_ascii_case(&name))
                || known.is_some_and(|schema| schema.has_column(&name)))
    };
    let cells = &first.cells;
    let alone = rest.is_empty() && !cells.iter().any(|cell| Cell::is_numeric(cell));
    if alone
        || cells
            .iter()
            .enumerate()
            .any(|(column, cell)| (is_text(cell) && over_numbers(column)) || named(cell))
    {
        return Ok(true);
    }
    let counts_from = |start: usize| {
        cells.len() > 2
            && cells.iter().zip(start..).all(|(cell, number)| *cell == number.to_string().as_bytes())
    };
    let repeats = |column: usize| rest.iter().any(|row| row.cells[column] == cells[column]);
    let like_a_row = cells.iter().any(|cell| Cell::is_numeric(cell)) || (0..cells.len()).all(repeats);
    if like_a_row && !counts_from(0) && !counts_from(1) {
        return Ok(false);
    }
    Err(format!("line {} could be a header or a row; give --header yes or --header no", first.line))
}

fn decimal_mark<'a>(
    cells: impl Iterator<Item = &'a Vec<u8>> + Clone,
    delimiter: u8,
) -> Result<Decimal, String> {
    let with = |mark: u8, decimal: Decimal| {
        cells.clone().filter(move |cell| cell.contains(&mark) && cell::number(cell, decimal).is_some())
    };
    let certain =
        |mark: u8, decimal: Decimal| with(mark, decimal).any(|cell| !cell::could_be_thousands(cell, mark));
    let doubt = |cell: &[u8]| {
        Err(format!(
            "'{}' could have a decimal mark or one for thousands; give --decimal point or comma",
            cell::text(cell)
        ))
    };
    match (with(b',', Decimal::Comma).next(), with(b'.', Decimal::Point).next()) {
        // Where semicolons part the cells, a point before three digits often marks thousands.
        (None, Some(cell)) if delimiter == b';' && !certain(b'.', Decimal::Point) => doubt(cell),
        (None, _) => Ok(Decimal::Point),
        (Some(_), _) if certain(b'.', Decimal::Point) => Ok(Decimal::Point),
        (Some(_), _) if certain(b',', Decimal::Comma) => Ok(Decimal::Comma),
        (Some(cell), _) => doubt(cell),
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let header = if self.has_header { "a header" } else { "no header" };
        write!(out, "{} columns parted by {:?}, {header}", self.names.len(), char::from(self.delimiter))?;
        if self.title_lines > 0 {
            write!(out, " on line {}, below a title", self.first_row_line - 1)?;
        }
        write!(out, "{}", if self.decimal == Decimal::Comma { ", decimal commas" } else { "" })
    }
}
