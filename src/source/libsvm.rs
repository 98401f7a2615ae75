//! The LIBSVM text format: `label,label index:value index:value ... # comment`.

use super::label::LabelList;
use super::{ParsedRow, Piece, RowBuilder, RowRules, label_code, quoted};
use crate::error::{Error, Result};
use crate::matrix::{RowKeys, vectorized};
use crate::memory::{Budget, format_size};

const QID: &[u8] = b"qid:";

/// Whether any of these lines names its query.
pub(crate) fn has_queries(text: &[u8]) -> bool {
    let has_query = |line: &[u8]| {
        let words =
            line.split(|&byte| byte == b'#').next().unwrap_or_default().split(u8::is_ascii_whitespace);
        words.filter(|word| !word.is_empty()).take(2).any(|word| word.starts_with(QID))
    };
    text.split(|&byte| byte == b'\n').take(100).any(has_query)
}

pub(crate) struct LibsvmParser {
    row: RowBuilder,
    label: f64,
    query: Option<f64>,
    set: LabelList,
    rules: RowRules,
    budget: Budget,
    #[cfg(target_arch = "x86_64")]
    simd: Option<pulp::x86::V3>,
}

/// What is wrong with a line.
type Fault = String;

impl LibsvmParser {
    pub fn new(budget: &Budget, rules: RowRules) -> Result<Self> {
        Ok(Self {
            row: RowBuilder::new(budget)?,
            label: 0.0,
            query: None,
            set: LabelList::default(),
            rules,
            budget: budget.clone(),
            #[cfg(target_arch = "x86_64")]
            simd: pulp::x86::V3::try_new(),
        })
    }

    /// Hands each row of a piece of `file` to `take`.
    #[inline(always)]
    pub fn parse(
        &mut self,
        file: &str,
        piece: &Piece,
        mut take: impl FnMut(ParsedRow) -> Result<()>,
    ) -> Result<()> {
        let (text, len) = piece.padded();
        let (mut place, mut line) = (0, piece.first_line);
        vectorized!(|| {
            while place < len {
                if let Some(row) = self
                    .parse_line(text, &mut place, line)
                    .map_err(|fault| Error::at_line(file, line, fault))?
                {
                    take(row)?;
                }
                line += 1;
            }
            Ok(())
        },)
    }

    /// Parses the line at `place` and moves past it. Blank lines and comments give no row.
    #[inline(always)]
    fn parse_line<'a>(
        &'a mut self,
        text: &'a [u8],
        place: &mut usize,
        line: u64,
    ) -> Result<Option<ParsedRow<'a>>, Fault> {
        let start = *place;
        let Some(word) = next_word(text, place) else { return Ok(None) };
        let is_single = !word.iter().any(|byte| matches!(byte, b':' | b','));
        if is_single {
            self.label = label_code(word)?;
        } else if word.contains(&b':') {
            *place = start;
            self.set.clear();
        } else {
            self.set.read_set(word)?;
        }
        self.query = None;
        let mut count = self.parse_entries(text, place)?;
        if !self.row.ascends(count) {
            count = self.sort_and_sum(count)?;
        }
        let (labels, spelling) = if is_single {
            (std::slice::from_ref(&self.label), word)
        } else {
            (&self.set.codes[..], &self.set.spelling[..])
        };
        Ok(Some(ParsedRow {
            keys: self.query.as_slice(),
            extras: &[],
            line,
            labels,
            spelling,
            weight: None,
            indices: &self.row.indices[..count],
            values: &self.row.values[..count],
        }))
    }

    #[inline(always)]
    fn parse_entries(&mut self, text: &[u8], place: &mut usize) -> Result<usize, Fault> {
        let mut count = 0;
        loop {
            #[cfg(target_arch = "x86_64")]
            if let Some(simd) = self.simd {
                let (indices, values) = (&mut self.row.indices[count..], &mut self.row.values[count..]);
                count += super::pair_simd::parse_pairs(simd, text, place, indices, values);
            }
            let Some(word) = next_word(text, place) else { return Ok(count) };
            if let Some((index, value)) = parse_pair(word, self.rules)? {
                self.row.make_room(count + 1).map_err(|_| self.too_long(count))?;
                (self.row.indices[count], self.row.values[count]) = (index, value);
                count += usize::from(value != 0.0);
            } else {
                self.query = Some(RowKeys::of_query(&word[QID.len()..]));
            }
        }
    }

    #[cold]
    fn too_long(&self, count: usize) -> Fault {
        format!(
            "the row has {count} entries or more, too many for --mem-limit {}",
            format_size(self.budget.limit() as u64)
        )
    }

    #[cold]
    fn sort_and_sum(&mut self, count: usize) -> Result<usize, Fault> {
        let count = self.row.sort_and_sum(count, &self.budget).map_err(|_| self.too_long(count))?;
        for (index, &sum) in self.row.indices[..count].iter().zip(self.row.values.iter()) {
            if let Some(fault) = self.rules.value_fault(sum) {
                return Err(format!("the sum of the values of index {index} {fault}"));
            }
        }
        Ok(count)
    }
}

/// The next word of the line. At the line's end or a comment, moves to the next line and gives none.
#[inline(always)]
fn next_word<'a>(text: &'a [u8], place: &mut usize) -> Option<&'a [u8]> {
    while matches!(text[*place], b' ' | b'\t') {
        *place += 1;
    }
    let start = *place;
    while !matches!(text[*place], b' ' | b'\t' | b'\n' | b'#') {
        *place += 1;
    }
    if *place > start {
        return Some(&text[start..*place]);
    }
    while text[*place] != b'\n' {
        *place += 1;
    }
    *place += 1;
    None
}

/// Any spelling of `index:value`. A query gives nothing.
pub(crate) fn parse_pair(word: &[u8], rules: RowRules) -> Result<Option<(u32, f64)>, Fault> {
    let Some(colon) = word.iter().position(|&byte| byte == b':') else {
        return Err(format!("expected index:value, found {}", quoted(word)));
    };
    let (index, value) = (&word[..colon], &word[colon + 1..]);
    if value.is_empty() {
        return Err(format!("{} has no value; is the file cut off?", quoted(word)));
    }
    if index == b"qid" {
        return Ok(None);
    }
    let digits = index.strip_prefix(b"+").unwrap_or(index);
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        let hint = if index == b"-1" {
            "; if that is a label and a weight, give the weights in --row-weights"
        } else {
            ""
        };
        return Err(format!("the index in {} is not a whole number from 0 up{hint}", quoted(word)));
    }
    let index = digits
        .iter()
        .try_fold(0u32, |index, digit| index.checked_mul(10)?.checked_add(u32::from(digit - b'0')))
        .ok_or_else(|| format!("the index {} is above the limit of {}", quoted(digits), u32::MAX))?;
    let number = fast_float2::parse(value).map_err(|_| "is not a number");
    match number.and_then(|number| rules.value_fault(number).map_or(Ok(number), Err)) {
        Ok(number) => Ok(Some((index, number))),
        Err(fault) => Err(format!("the value {} of index {index} {fault}", quoted(value))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::matrix::Precision;
    use crate::runtime::Workspace;
    use crate::source::PieceReader;
    use crate::testing::seeded;

    type Entries = Vec<(u32, f64)>;

    fn parse(text: &str, fast: bool) -> Result<Vec<Entries>, String> {
        let workspace = Workspace::for_tests(16 << 20);
        let mut reader =
            PieceReader::new("f".into(), Box::new(std::io::Cursor::new(text.to_owned())), &workspace);
        let mut piece = Piece::new(&workspace.budget).unwrap();
        let rules = RowRules { precision: Precision::F32, labels_required: true };
        let mut parser = LibsvmParser::new(&workspace.budget, rules).unwrap();
        #[cfg(target_arch = "x86_64")]
        if !fast {
            parser.simd = None;
        }
        let mut rows = Vec::new();
        while reader.next(&mut piece).unwrap() {
            let take = |row: ParsedRow| {
                rows.push(row.indices.iter().copied().zip(row.values.iter().copied()).collect());
                Ok(())
            };
            parser.parse("f", &piece, take).map_err(|error| error.to_string())?;
        }
        Ok(rows)
    }

    #[test]
    fn dialects_give_one_form() {
        let text =
            "\u{feff}# title\n\n 1\tqid:3 7:.5 0:+2e0 7:0.25 3:0 9:1 9:-1#9:9\r\n-1\n+1 4294967295:-12.";
        assert_eq!(parse(text, true).unwrap(), [vec![(0, 2.0), (7, 0.75)], vec![], vec![(u32::MAX, -12.0)]]);
    }

    #[test]
    fn faults_name_their_line_and_cause() {
        for (line, cause) in [
            ("1 2:nan", "'nan' of index 2 is not a finite number"),
            ("1 2:1e39", "--precision f64"),
            ("1 2:3e38 2:3e38", "sum of the values of index 2"),
            ("1 2:", "cut off"),
            ("1 2:.", "is not a number"),
            ("1 2:1.2.3", "is not a number"),
            ("1 -2:1", "whole number"),
            ("1 4294967296:1", "above the limit"),
            ("1 2", "expected index:value"),
            ("3,3 2:1", "a label twice"),
            ("3, 2:1", "an empty label"),
            ("inf 2:1", "not a finite number"),
        ] {
            let message = parse(&format!("1 1:1\n\n{line}\n"), true).unwrap_err();
            assert!(message.starts_with("f, line 3: ") && message.contains(cause), "{message}");
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]
        #[test]
        fn numbers_match_the_standard_library(index in any::<u32>(), shift in 0..32u32, value in "-?[0-9]{1,9}(\\.[0-9]{0,12})?") {
            let (index, expected) = (index >> shift, value.parse::<f64>().unwrap());
            let entries: Entries = [(index, expected)].into_iter().filter(|entry| entry.1 != 0.0).collect();
            prop_assert_eq!(parse(&format!("1 {index}:{value}"), true), Ok(vec![entries]));
        }

        #[test]
        fn the_fast_path_changes_nothing(text in "1( [0-9]{0,11}:[-0-9.:e#\t\n]{0,3}[0-9]{0,15}){1,3}") {
            prop_assert_eq!(parse(&text, true), parse(&text, false));
        }
    }
}
