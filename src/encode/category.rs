//! The one spelling that each category has, whichever program wrote it.

use std::fmt::Write;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::source::{Decimal, Raw, text_of};

/// Appends a cell's category to `name`. Returns false if its bytes were not UTF-8.
pub(super) fn spell(raw: Raw, decimal: Decimal, name: &mut String) -> bool {
    match raw {
        Raw::Number(number) => spell_number(number, name),
        Raw::Text(cell) => {
            let text = text_of(cell);
            spell_text(&text, if decimal == Decimal::Comma { ',' } else { '.' }, name);
            return matches!(text, std::borrow::Cow::Borrowed(_));
        }
        Raw::Null | Raw::Vector { .. } => {}
    }
    true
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
    // A fraction that came as an f32 is spelled with the digits that it was written with.
    let is_narrow = number.fract() != 0.0 && f64::from(number as f32) == number;
    let _ = if is_narrow { write!(name, "{}", number as f32) } else { write!(name, "{}", number + 0.0) };
}

fn spell_text(text: &str, mark: char, name: &mut String) {
    if let Some(truth) = ["true", "false"].into_iter().find(|truth| text.eq_ignore_ascii_case(truth)) {
        name.push_str(truth);
    } else if text.contains(['\n', '\r']) {
        for (place, line) in text.split('\n').enumerate() {
            name.extend([if place > 0 { "\n" } else { "" }, line.trim_end_matches([' ', '\r'])]);
        }
    } else if spell_decimal(text, mark, name).is_none() {
        name.push_str(text);
    }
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
    pub fn index_of(self, category: &str) -> u32 {
        self.first + (xxh3_64_with_seed(category.as_bytes(), self.seed) & self.mask) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled(raw: Raw) -> String {
        let mut name = String::new();
        spell(raw, Decimal::Point, &mut name);
        name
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
        assert_eq!(Buckets::new("town", 5, 20).index_of("Oak Hill"), 5 + 994027);
    }
}
