//! What one cell holds.

use std::borrow::Cow;

use crate::input::Decimal;

const MISSING: [&str; 8] = ["", "na", "n/a", "nan", "null", "#n/a", "<na>", "?"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cell {
    Missing,
    Number(f64),
    /// Digits with marks that could be read in several ways, such as `1.234,5` or `12%`.
    Garbled,
    Text,
}

impl Cell {
    pub fn read(cell: &[u8], decimal: Decimal) -> Self {
        match number(cell, decimal) {
            Some(number) if !number.is_nan() => Self::Number(number),
            _ if MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word.as_bytes())) => Self::Missing,
            _ if is_garbled(cell) => Self::Garbled,
            _ => Self::Text,
        }
    }

    /// For when the decimal mark is not known yet.
    pub fn is_numeric(cell: &[u8]) -> bool {
        matches!(Self::read(cell, Decimal::Point), Self::Number(_) | Self::Garbled)
    }
}

pub(super) fn number(cell: &[u8], decimal: Decimal) -> Option<f64> {
    match decimal {
        Decimal::Point => fast_float2::parse(cell).ok(),
        Decimal::Comma if cell.contains(&b'.') => None,
        Decimal::Comma => fast_float2::parse(
            cell.iter().map(|&byte| if byte == b',' { b'.' } else { byte }).collect::<Vec<_>>(),
        )
        .ok(),
    }
}

fn is_garbled(cell: &[u8]) -> bool {
    let text = text(cell);
    let bare: String =
        text.chars().filter(|&c| !(c.is_whitespace() || ",.'%$€£¥()\u{2212}".contains(c))).collect();
    bare.contains(|c: char| c.is_ascii_digit())
        && fast_float2::parse::<f64, _>(bare.trim_end_matches('-')).is_ok()
}

/// Whether a mark in a number could as well separate thousands, as in `1,234`.
pub(super) fn could_be_thousands(cell: &[u8], mark: u8) -> bool {
    let digits = cell.strip_prefix(b"-").unwrap_or(cell);
    matches!(digits.iter().position(|&byte| byte == mark), Some(before @ 1..=3) if digits.len() == before + 4 && digits[0] != b'0')
}

/// Bytes that are not UTF-8 are taken for Windows-1252, which Western spreadsheets write.
pub(super) fn text(cell: &[u8]) -> Cow<'_, str> {
    str::from_utf8(cell)
        .map_or_else(|_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(cell).0, Cow::Borrowed)
}
