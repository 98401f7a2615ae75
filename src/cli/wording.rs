//! Numbers and counts as messages spell them.

use crate::run::Status;

/// A number with at most this many significant digits.
pub(super) fn significant(number: f64, digits: usize) -> String {
    let rounded: f64 = format!("{number:.*e}", digits - 1).parse().unwrap_or(number);
    if rounded == 0.0 || (1e-4..1e12).contains(&rounded.abs()) {
        format!("{rounded}")
    } else {
        format!("{rounded:e}")
    }
}

/// As JSON spells it.
pub(super) fn status_name(status: Status) -> String {
    serde_json::json!(status).as_str().unwrap_or_default().into()
}

pub(super) fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub(super) fn size_of_data(rows: u64, features: usize, nonzeros: u64) -> String {
    [
        counted(rows, "row", "rows"),
        counted(features as u64, "feature", "features"),
        counted(nonzeros, "non-zero", "non-zeros"),
    ]
    .join(", ")
}
