//! Splits text into records of cells. A cell that begins with a quotation mark may hold delimiters and line ends.

use memchr::{memchr, memchr2, memchr2_iter};

use crate::error::Result;
use crate::memory::Buffer;
use crate::source::batch::{Span, trimmed};

/// Line feeds after the text, so that whole words can be loaded anywhere in it.
pub(super) const PADDING: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    /// A space stands for any run of them.
    pub delimiter: u8,
    pub has_quotes: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    /// The lines before it in the text.
    pub line: u64,
    pub has_line_ends: bool,
    text: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Record<'a> {
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn cells(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + Clone {
        self.spans.iter().map(move |&span| trimmed(self.text, span))
    }
}

/// Finds where records end, in text that grows. It is the only part that threads cannot share.
#[derive(Default)]
pub(super) struct Boundaries {
    scanned: usize,
    /// The place of the mark that opened the cell in which the text ends.
    pub open: Option<usize>,
    /// The same for the last cell that was closed, and the place after its closing mark.
    closed: Option<(usize, usize)>,
    record_start: usize,
    /// Of the last record that counts.
    pub end: usize,
}

impl Boundaries {
    /// `text` is whole lines. With `holds_back_empty`, records of empty cells count only once another follows them.
    pub fn scan(&mut self, text: &[u8], dialect: Dialect, holds_back_empty: bool) {
        let start = std::mem::replace(&mut self.scanned, text.len());
        let has_marks = dialect.has_quotes && (self.open.is_some() || memchr(b'"', &text[start..]).is_some());
        if !has_marks && !holds_back_empty {
            (self.record_start, self.end) = (text.len(), text.len());
            return;
        }
        for place in memchr2_iter(b'"', b'\n', &text[start..]).map(|place| start + place) {
            match (text[place], self.open) {
                (b'"', Some(opened)) => (self.open, self.closed) = (None, Some((opened, place + 1))),
                (b'"', None) if dialect.has_quotes => {
                    let begins_cell = place == self.record_start || text[place - 1] == dialect.delimiter;
                    let is_doubled = self.closed.filter(|closed| closed.1 == place).map(|closed| closed.0);
                    self.open = is_doubled.or(begins_cell.then_some(place));
                }
                (b'\n', None) => {
                    let is_filler = |byte: &u8| [dialect.delimiter, b' ', b'\t', b'"'].contains(byte);
                    let is_held = holds_back_empty && text[self.record_start..place].iter().all(is_filler);
                    (self.record_start, self.end) = (place + 1, if is_held { self.end } else { place + 1 });
                }
                _ => {}
            }
        }
    }
}

/// Appends the spans of each record that `keep` accepts. `text` is lines and then [`PADDING`]; quoted cells are
/// undone in place. A record that the text ends in is left out.
#[inline(always)]
pub(super) fn split(
    text: &mut [u8],
    dialect: Dialect,
    spans: &mut Buffer<Span>,
    mut keep: impl FnMut(Record) -> Result<bool>,
) -> Result<()> {
    let (len, is_aligned, mut place, mut line) = (text.len() - PADDING, dialect.delimiter == b' ', 0, 0);
    let past_spaces =
        |text: &[u8], place: usize| place + text[place..].iter().take_while(|&&byte| byte == b' ').count();
    while place < len {
        let (first, first_line) = (spans.len(), line);
        if is_aligned {
            place = past_spaces(text, place);
        }
        loop {
            let span;
            (span, place) = if dialect.has_quotes && text[place] == b'"' {
                let Some(found) = unquote(text, place, dialect.delimiter, &mut line) else {
                    spans.truncate(first);
                    return Ok(());
                };
                found
            } else {
                let end = end_of_cell(text, place, dialect.delimiter);
                ([place as u32, (end - place) as u32], end)
            };
            spans.push(span)?;
            let next = if is_aligned { past_spaces(text, place) } else { place };
            if text[next] == b'\n' {
                place = next + 1;
                break;
            }
            place = next.max(place + 1);
        }
        if !keep(Record { line: first_line, has_line_ends: line > first_line, text, spans: &spans[first..] })?
        {
            spans.truncate(first);
        }
        line += 1;
    }
    Ok(())
}

/// The place of the next delimiter or line feed, found eight bytes at a time.
#[inline(always)]
fn end_of_cell(text: &[u8], mut place: usize, delimiter: u8) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // Only the lowest bit that this sets is sure to mark a zero byte, and no other is needed.
    let zeros = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7);
    loop {
        let word =
            text[place..].first_chunk().map_or(ONES * u64::from(b'\n'), |bytes| u64::from_le_bytes(*bytes));
        match zeros(word ^ (ONES * u64::from(delimiter))) | zeros(word ^ (ONES * u64::from(b'\n'))) {
            0 => place += 8,
            found => return place + found.trailing_zeros() as usize / 8,
        }
    }
}

/// For the cell whose opening mark is at `opened`: its span, and where it ends. What follows the closing mark belongs to it.
fn unquote(text: &mut [u8], opened: usize, delimiter: u8, line: &mut u64) -> Option<(Span, usize)> {
    let (start, mut from, mut to) = (opened + 1, opened + 1, opened + 1);
    let mut keep = |text: &mut [u8], from: usize, end: usize| {
        if from != to {
            text.copy_within(from..end, to);
        }
        to += end - from;
        to
    };
    loop {
        let found = from + memchr2(b'"', b'\n', &text[from..])?;
        let is_line_end = text[found] == b'\n';
        if !is_line_end && text[found + 1] != b'"' {
            let end = end_of_cell(text, found + 1, delimiter);
            keep(text, from, found);
            return Some(([start as u32, (keep(text, found + 1, end) - start) as u32], end));
        }
        keep(text, from, found + 1);
        (from, *line) = (found + if is_line_end { 1 } else { 2 }, *line + u64::from(is_line_end));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::memory::Budget;
    use crate::testing::seeded;

    /// By another implementation, on one thread, from the start.
    fn plainly(mut text: &[u8], has_quotes: bool) -> Vec<Vec<Vec<u8>>> {
        let (mut reader, mut records) =
            (csv_core::ReaderBuilder::new().quoting(has_quotes).build(), Vec::new());
        let (mut bytes, mut ends) = (vec![0; text.len() + 1], vec![0; text.len() + 1]);
        while !text.is_empty() {
            let (result, read, _, cells) = reader.read_record(text, &mut bytes, &mut ends);
            text = &text[read..];
            if result == csv_core::ReadRecordResult::Record {
                let spans = [0].iter().chain(&ends).zip(&ends[..cells]);
                records.push(spans.map(|(&start, &end)| bytes[start..end].trim_ascii().to_vec()).collect());
            }
        }
        records
    }

    /// Cuts the text where a reader would if it got `step` lines at a time, and splits the pieces apart.
    fn in_pieces(text: &[u8], dialect: Dialect, step: usize) -> Vec<Vec<Vec<u8>>> {
        let mut spans = Buffer::with_capacity(&Budget::new(64 << 20, 1), 0, "a test").unwrap();
        let (mut piece, mut boundaries, mut records) = (Vec::new(), Boundaries::default(), Vec::new());
        for lines in text.split_inclusive(|&byte| byte == b'\n').collect::<Vec<_>>().chunks(step) {
            piece.extend(lines.concat());
            boundaries.scan(&piece, dialect, false);
            if boundaries.end > 0 {
                let mut whole: Vec<u8> =
                    piece.drain(..std::mem::take(&mut boundaries).end).chain([b'\n'; PADDING]).collect();
                let keep = |record: Record| {
                    records.push(record.cells().map(Vec::from).collect());
                    Ok(true)
                };
                split(&mut whole, dialect, &mut spans, keep).unwrap();
            }
        }
        records
    }

    proptest! {
        #![proptest_config(seeded(5000))]
        #[test]
        fn pieces_give_the_records_of_a_plain_reader(
            words in prop::collection::vec(prop::sample::select(vec![",", ",", "\"", "\"", "\n", " ", "a", "-", "long enough\u{b}é"]), 0..60),
            has_quotes in prop::bool::weighted(0.8),
            step in 1..6usize,
        ) {
            let text = (words.concat() + "\n").into_bytes();
            let mut both = [in_pieces(&text, Dialect { delimiter: b',', has_quotes }, step), plainly(&text, has_quotes)];
            both.iter_mut().for_each(|records| records.retain(|record| *record != [b""]));
            prop_assert_eq!(&both[0], &both[1]);
        }
    }
}
