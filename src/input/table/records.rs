//! Splits text into records of cells. A quoted cell may hold delimiters and line ends.

use csv_core::ReadRecordResult;

use crate::error::{Error, Result};
use crate::memory::{Budget, Buffer};

#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    /// Where it starts.
    pub line: u64,
    bytes: &'a [u8],
    ends: &'a [usize],
}

impl<'a> Record<'a> {
    pub fn len(self) -> usize {
        self.ends.len()
    }

    pub fn cell(self, column: usize) -> &'a [u8] {
        trim(&self.bytes[column.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[column]])
    }

    /// Without the white space around them.
    pub fn cells(self) -> impl Iterator<Item = &'a [u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(self.ends).map(move |(start, &end)| trim(&self.bytes[start..end]))
    }
}

/// Spreadsheets pad with no-break spaces too.
fn trim(mut cell: &[u8]) -> &[u8] {
    const NO_BREAK_SPACE: &[u8] = b"\xc2\xa0";
    while let Some(shorter) =
        cell.trim_ascii().strip_prefix(NO_BREAK_SPACE).or(cell.trim_ascii().strip_suffix(NO_BREAK_SPACE))
    {
        cell = shorter;
    }
    cell.trim_ascii()
}

pub(super) struct Splitter {
    reader: csv_core::Reader,
    bytes: Buffer<u8>,
    ends: Buffer<usize>,
    /// For a record that the last text ended in: its line, bytes and cells so far.
    open: Option<(u64, usize, usize)>,
}

impl Splitter {
    pub fn new(delimiter: u8, budget: &Budget) -> Result<Self> {
        Ok(Self {
            reader: csv_core::ReaderBuilder::new().delimiter(delimiter).build(),
            bytes: Buffer::zeroed(budget, 4096, "a row")?,
            ends: Buffer::zeroed(budget, 512, "a row")?,
            open: None,
        })
    }

    /// Hands over each record that ends in `text`, which is whole lines. One of empty cells is a blank line.
    pub fn split(
        &mut self,
        file: &str,
        mut text: &[u8],
        mut line: u64,
        mut take: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        while !text.is_empty() {
            if self.open.is_none() && text[0] == b'\n' {
                (text, line) = (&text[1..], line + 1);
                continue;
            }
            let (start, filled, cells) = self.open.get_or_insert((line, 0, 0));
            let (result, read, written, ended) =
                self.reader.read_record(text, &mut self.bytes[*filled..], &mut self.ends[*cells..]);
            line += memchr::memchr_iter(b'\n', &text[..read]).count() as u64;
            (text, *filled, *cells) = (&text[read..], *filled + written, *cells + ended);
            let too_long = |_| {
                Error::at_line(
                    file,
                    *start,
                    if line > *start + 1 {
                        "the row is too long for --mem-limit; is a quotation mark left open?"
                    } else {
                        "the row is too long for --mem-limit"
                    },
                )
            };
            match result {
                ReadRecordResult::OutputFull => self.bytes.set_len(2 * self.bytes.len()).map_err(too_long)?,
                ReadRecordResult::OutputEndsFull => {
                    self.ends.set_len(2 * self.ends.len()).map_err(too_long)?
                }
                ReadRecordResult::InputEmpty | ReadRecordResult::End => {}
                ReadRecordResult::Record => {
                    let record = Record { line: *start, bytes: &self.bytes, ends: &self.ends[..*cells] };
                    self.open = None;
                    if record.cells().any(|cell| !cell.is_empty()) {
                        take(record)?;
                    }
                }
            }
        }
        Ok(())
    }

    pub fn finish(self, file: &str) -> Result<()> {
        self.open.map_or(Ok(()), |(line, ..)| {
            Err(Error::at_line(file, line, "a quotation mark is never closed; is the file cut off?"))
        })
    }
}
