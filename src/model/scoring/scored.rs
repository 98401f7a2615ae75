//! A row with its scores, and the form in which it waits, travels and is sorted.

use crate::error::Result;
use crate::source::quoted;

/// A packed row begins with its line, weight and offset, the numbers of its scores and keys, and the lengths of its labels and text.
const HEAD: usize = 5;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scored<'a> {
    pub line: u64,
    /// Their codes.
    pub labels: &'a [f64],
    /// Its query; or its stratum and its duration; or nothing.
    pub keys: &'a [f64],
    /// The labels' spelling, if they came as text. A row that is predicted has its kept cells here.
    pub text: &'a [u8],
    pub weight: f64,
    /// The part of the first score that the row brought with it.
    pub offset: f64,
    pub scores: &'a [f64],
    /// Whether the next row may have to wait for more input.
    pub ends_batch: bool,
}

impl<'a> Scored<'a> {
    /// The names of the kept cells. It has no scores, and comes before the rows of each file.
    pub(super) fn heading(text: &'a [u8]) -> Self {
        Self { text, ends_batch: true, ..Self::default() }
    }

    /// "the label 'spam'", as far as its spelling is known.
    pub fn name_of_label(&self) -> String {
        match (self.text, self.labels) {
            (b"", [number]) if !number.is_nan() => format!("the label '{number}'"),
            (b"", _) => "the label".into(),
            (text, _) => format!("the label {}", quoted(text)),
        }
    }

    /// Gives `write` the bytes of a whole number of `f64`.
    #[inline(always)]
    pub(super) fn pack(&self, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let lengths = bytemuck::cast([self.labels.len() as u32, self.text.len() as u32]);
        let head: [f64; HEAD] = [
            f64::from_bits(self.line),
            self.weight,
            self.offset,
            bytemuck::cast([self.scores.len() as u32, self.keys.len() as u32]),
            lengths,
        ];
        for numbers in [&head, self.labels, self.keys, self.scores] {
            write(bytemuck::cast_slice(numbers))?;
        }
        write(self.text)?;
        write(&[0; 8][..self.text.len().next_multiple_of(8) - self.text.len()])
    }

    /// Takes a row off the front of `packed`, if a whole one is there.
    #[inline(always)]
    pub(super) fn unpack(packed: &mut &'a [f64]) -> Option<Self> {
        let (&[line, weight, offset, counts, lengths], rest) = packed.split_first_chunk::<HEAD>()?;
        let [scores, keys, labels, len]: [u32; 4] = bytemuck::cast([counts, lengths]);
        let (labels, rest) = rest.split_at_checked(labels as usize)?;
        let (keys, rest) = rest.split_at_checked(keys as usize)?;
        let (scores, rest) = rest.split_at_checked(scores as usize)?;
        let (text, rest) = rest.split_at_checked((len as usize).div_ceil(8))?;
        let text = &bytemuck::cast_slice(text)[..len as usize];
        *packed = rest;
        Some(Self {
            line: line.to_bits(),
            labels,
            keys,
            text,
            weight,
            offset,
            scores,
            ends_batch: rest.is_empty(),
        })
    }
}

/// Gives "file, line 7" for a row's line.
pub(crate) type Locate<'a> = &'a (dyn Fn(u64) -> String + Sync);

/// What is done with each scored row.
pub(crate) trait Take: FnMut(Scored, Locate) -> Result<()> + Send {}

impl<F: FnMut(Scored, Locate) -> Result<()> + Send> Take for F {}
