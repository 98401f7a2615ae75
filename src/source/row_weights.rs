//! A file with one weight for each row of LIBSVM text, in the same order.

use std::path::Path;

use super::lines::holds_a_row;
use super::row::weight_fault;
use super::{Lines, Piece, quoted};
use crate::error::{Error, Result};
use crate::memory::Buffer;
use crate::runtime::Workspace;

pub(crate) struct RowWeights {
    lines: Lines,
    taken: u64,
}

impl RowWeights {
    pub fn open(path: &Path, workspace: &Workspace) -> Result<Self> {
        Ok(Self { lines: Lines::open(path, workspace)?, taken: 0 })
    }

    /// Replaces `weights` by those of the rows in `piece`, which is the next of the text called `data`.
    pub fn read_for(&mut self, data: &str, piece: &Piece, weights: &mut Buffer<f64>) -> Result<()> {
        weights.clear();
        let (text, mut start) = (piece.text(), 0);
        for (end, line) in memchr::memchr_iter(b'\n', text).chain([text.len()]).zip(piece.first_line..) {
            if holds_a_row(&text[start..end]) {
                let weight = self.next()?.ok_or_else(|| {
                    let cause =
                        format!("the row has no weight, as {} ends after {}", self.lines.name(), self.taken);
                    Error::at_line(data, line, cause)
                })?;
                weights.push(weight)?;
            }
            start = end + 1;
        }
        Ok(())
    }

    fn next(&mut self) -> Result<Option<f64>> {
        let weight = self.lines.parse_next(|text| {
            let weight = fast_float2::parse(text).unwrap_or(f64::NAN);
            weight_fault(weight)
                .map_or(Ok(weight), |fault| Err(format!("the weight {} {fault}", quoted(text))))
        })?;
        self.taken += u64::from(weight.is_some());
        Ok(weight)
    }

    /// Checks that no weight is left over.
    pub fn finish(mut self) -> Result<()> {
        if self.lines.next()?.is_some() {
            return Err(self
                .lines
                .fault(format!("there are more weights than the {} rows of the data", self.taken)));
        }
        Ok(())
    }
}
