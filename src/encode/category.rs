//! The spelling that a category has, whichever program wrote it.

use std::fmt::Write;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::source::{Decimal, Raw, text_of, truth_of};

/// The rules that turn cells into features. A schema keeps those of the format version that first had it,
/// because its weights mean nothing under any others.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(super) enum Edition {
    /// A category is its text as it stands.
    One,
    /// Equal numbers are one category.
    Two,
    /// What a file declares is believed, and the spellings of a number stay apart.
    #[default]
    Three,
}

/// What becomes of text that is a number.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Numbers {
    /// `0420` and `420` may be two codes.
    AsWritten,
    /// Where no list of categories is kept, nothing else could match `1.0` with `1`.
    ByValue,
}

#[derive(Clone, Copy)]
pub(super) struct Spelling {
    pub edition: Edition,
    pub decimal: Decimal,
}

impl Spelling {
    /// Appends a cell's category to `name`. Returns false if its bytes were not UTF-8.
    pub fn spell(self, raw: Raw, numbers: Numbers, name: &mut String) -> bool {
        match raw {
            Raw::Number(number) => spell_number(number, name),
            Raw::Text(cell) => {
                let text = text_of(cell);
                self.spell_text(&text, numbers, name);
                return matches!(text, std::borrow::Cow::Borrowed(_));
            }
            Raw::Null | Raw::Vector { .. } => {}
        }
        true
    }

    fn spell_text(self, text: &str, numbers: Numbers, name: &mut String) {
        let (mark, start) = (if self.decimal == Decimal::Comma { ',' } else { '.' }, name.len());
        if self.edition == Edition::One {
            name.push_str(text);
        } else if let Some(truth) = truth_of(text.as_bytes()) {
            name.push_str(if truth { "true" } else { "false" });
        } else if text.contains(['\n', '\r']) {
            for (place, line) in text.split('\n').enumerate() {
                name.extend([if place > 0 { "\n" } else { "" }, line.trim_end_matches([' ', '\r'])]);
            }
        } else if spell_decimal(text, mark, name).is_some() {
            // A program chooses an exponent such as that of 1e+05 by itself, so it marks no code.
            let is_printed = text.contains(['e', 'E']) && text[1..].contains(['+', '-', mark]);
            if numbers == Numbers::AsWritten && self.edition >= Edition::Three && !is_printed {
                name.truncate(start);
                name.extend(text.chars().map(|c| if c == mark { '.' } else { c }));
            }
        } else if self.edition < Edition::Three || spell_time(text, name).is_none() {
            name.push_str(text);
        }
    }
}

/// Whether `text` is like `shape`, in which each 0 stands for a digit.
fn has_shape(text: &str, shape: &str) -> bool {
    let fits = |(own, wanted): (u8, u8)| own == wanted || (wanted == b'0' && own.is_ascii_digit());
    text.len() == shape.len() && text.bytes().zip(shape.bytes()).all(fits)
}

/// Programs write an ISO 8601 time with a `T` or a space, and with more or fewer zeros. This is pandas' way, in
/// which a midnight is its date. None if it is no such time.
fn spell_time(text: &str, name: &mut String) -> Option<()> {
    let date = text.get(..10).filter(|date| has_shape(date, "0000-00-00"));
    let time = if date.is_some() { text[10..].strip_prefix([' ', 'T'])? } else { text };
    let (clock, rest) = time.split_at_checked(8).filter(|parts| has_shape(parts.0, "00:00:00"))?;
    let zone =
        rest.strip_prefix('.').map_or(rest, |digits| digits.trim_start_matches(|c: char| c.is_ascii_digit()));
    let fraction = rest[..rest.len() - zone.len()].trim_end_matches('0').trim_end_matches('.');
    let zone = match zone.strip_prefix(['+', '-']) {
        None if zone.is_empty() => [""; 3],
        None if zone == "Z" => ["+00", ":", "00"],
        Some(size) if has_shape(size, "00") => [zone, ":", "00"],
        Some(size) if has_shape(size, "0000") => [&zone[..3], ":", &zone[3..]],
        Some(_) => [zone, "", ""],
        None => return None,
    };
    name.extend(date);
    if date.is_none() || [clock, fraction, zone[0]] != ["00:00:00", "", ""] {
        name.extend(date.map(|_| " ").into_iter().chain([clock, fraction]).chain(zone));
    }
    Some(())
}

/// The one spelling of a category's value, if it is a number.
pub(super) fn value_of(category: &str) -> Option<String> {
    let mut value = String::new();
    spell_decimal(category, '.', &mut value)?;
    Some(value)
}

/// The zeros that a whole number begins with, as a postal code may.
#[inline(always)]
pub(super) fn padding(name: &[u8]) -> usize {
    if name.first() != Some(&b'0') || !name.iter().all(u8::is_ascii_digit) {
        return 0;
    }
    name[..name.len() - 1].iter().take_while(|&&digit| digit == b'0').count()
}

fn spell_number(number: f64, name: &mut String) {
    // Ids are whole numbers, whose digits take a tenth of the time.
    if number.abs() < 1e15 && number as i64 as f64 == number {
        return name.push_str(itoa::Buffer::new().format(number as i64));
    }
    // A fraction that came as an f32 is spelled with the digits that it was written with.
    let is_narrow = number.fract() != 0.0 && f64::from(number as f32) == number;
    let _ = if is_narrow { write!(name, "{}", number as f32) } else { write!(name, "{}", number + 0.0) };
}

/// Digit by digit, so that long ids stay apart. None if it is no number.
fn spell_decimal(text: &str, mark: char, name: &mut String) -> Option<()> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (whole, rest) = unsigned.split_at(unsigned.bytes().take_while(u8::is_ascii_digit).count());
    let rest = rest
        .strip_prefix(mark)
        .or(rest.is_empty().then_some(""))
        .or(rest.starts_with(['e', 'E']).then_some(rest))?;
    if let Some((fraction, exponent)) = rest.split_once(['e', 'E']) {
        // Only as programs print numbers, for a hexadecimal code such as 12e34567 is none.
        let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
        let is_printed = whole.len() == 1 && whole != "0" && is_digits(fraction) && digits.len() <= 2;
        return text
            .replace(mark, ".")
            .parse::<f64>()
            .ok()
            .filter(|_| is_printed)
            .map(|number| _ = write!(name, "{number}"));
    } else if !is_digits(rest) || whole.len() + rest.len() == 0 {
        return None;
    }
    let (whole, fraction) = (whole.trim_start_matches('0'), rest.trim_end_matches('0'));
    let sign = if text.starts_with('-') && whole.len() + fraction.len() > 0 { "-" } else { "" };
    name.extend([
        sign,
        if whole.is_empty() { "0" } else { whole },
        if fraction.is_empty() { "" } else { "." },
        fraction,
    ]);
    Some(())
}

/// Where hashing puts the categories of one column. It is part of the model's format: see docs/formats.md.
#[derive(Clone, Copy)]
pub(super) struct Buckets {
    seed: u64,
    first: u32,
    mask: u64,
}

impl Buckets {
    pub fn new(column: &str, first: u32, bits: u32) -> Self {
        Self { seed: xxh3_64(column.as_bytes()), first, mask: (1 << bits) - 1 }
    }

    #[inline(always)]
    pub fn index_of(self, category: &[u8]) -> u32 {
        self.first + (xxh3_64_with_seed(category, self.seed) & self.mask) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled_with(raw: Raw, numbers: Numbers) -> String {
        let mut name = String::new();
        Spelling { edition: Edition::Three, decimal: Decimal::Point }.spell(raw, numbers, &mut name);
        name
    }

    fn spelled(raw: Raw) -> String {
        spelled_with(raw, Numbers::ByValue)
    }

    #[test]
    fn a_time_has_one_spelling_and_a_code_keeps_its_own() {
        for (name, spellings) in [
            ("2020-01-31", "2020-01-31|2020-01-31 00:00:00|2020-01-31T00:00:00.000"),
            ("2020-01-31 10:30:00.25", "2020-01-31T10:30:00.250000"),
            (
                "2020-01-31 00:00:00+00:00",
                "2020-01-31T00:00:00Z|2020-01-31 00:00:00.0+00|2020-01-31 00:00:00+00:00",
            ),
            ("2020-01-31 10:00:00-03:30", "2020-01-31T10:00:00.000-0330"),
            ("00:00:00", "00:00:00.000"),
            ("100000", "1e+05|1.0E5"),
        ] {
            for text in spellings.split('|') {
                assert_eq!(spelled_with(Raw::Text(text.as_bytes()), Numbers::AsWritten), name);
            }
        }
        for code in
            ["0420", "250.10", "+1", "1e5", "2020-01-31 10:30", "2020-01-31 10:30:00.0 pm", "10:30:0é"]
        {
            assert_eq!(spelled_with(Raw::Text(code.as_bytes()), Numbers::AsWritten), code);
        }
    }

    #[test]
    fn equal_values_have_one_spelling_and_codes_keep_theirs() {
        for (name, number, spellings) in [
            ("1", 1.0, "1 1.0 +1. 01 1e0"),
            ("0", -0.0, "0 -0 -.00"),
            ("-0.1", f64::from(-0.1f32), "-0.10 -.1 -1e-01"),
            ("100000", 1e5, "1e+05 1.0E5"),
        ] {
            assert_eq!(spelled(Raw::Number(number)), name);
            spellings.split(' ').for_each(|text| assert_eq!(spelled(Raw::Text(text.as_bytes())), name));
        }
        for code in
            ["1e5000", "12e34", "0e12", "9007199254740993", "1.2.3", "-", ".", "e", "1e", "1-2", "inf"]
        {
            assert_eq!(spelled(Raw::Text(code.as_bytes())), code);
        }
        assert_eq!([&b"TRUE"[..], b"a \r\nb"].map(|text| spelled(Raw::Text(text))), ["true", "a\nb"]);
    }

    /// From Python: `xxhash.xxh3_64_intdigest(b"Oak Hill", xxhash.xxh3_64_intdigest(b"town")) % 2**20`.
    #[test]
    fn the_hash_never_changes() {
        assert_eq!(Buckets::new("town", 5, 20).index_of(b"Oak Hill"), 5 + 994027);
    }
}
