//! A row with its scores.

use crate::source::quoted;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scored<'a> {
    pub line: u64,
    /// Their codes. The scores of a store that are put in order come without them.
    pub labels: &'a [f64],
    /// Of those, if they came as text.
    pub spelling: &'a [u8],
    pub weight: f64,
    pub scores: &'a [f64],
}

impl Scored<'_> {
    /// "the label 'spam'", as far as its spelling is known.
    pub fn name_of_label(&self) -> String {
        match (self.spelling, self.labels) {
            (b"", [number]) if !number.is_nan() => format!("the label '{number}'"),
            (b"", _) => "the label".into(),
            (text, _) => format!("the label {}", quoted(text)),
        }
    }
}

/// Gives "file, line 7" for a row's line.
pub(crate) type Locate<'a> = &'a (dyn Fn(u64) -> String + Sync);
