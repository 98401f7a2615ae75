//! What a store says about itself. The order of fields is the file format: see docs/formats.md.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use super::Section;
use crate::encode::FourierMap;
use crate::matrix::Shape;
use crate::memory::KIB;
use crate::source::Labels;

/// The size in memory at which a chunk is closed. It decodes within the processor's own cache.
pub(crate) const CHUNK_BYTES: usize = 512 * KIB;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoreHeader {
    pub rows: u64,
    pub nonzeros: u64,
    pub shape: Shape,
    pub labels: Labels,
    pub origins: Origins,
    /// The map that the input went through.
    pub fourier: Option<FourierMap>,
    /// A [`ChunkEntry`] for each chunk.
    pub chunks: Section,
    /// The index that the input gave each feature: ascending, as packed gaps.
    pub indices: Section,
    /// A [`NormBound`] for each feature.
    pub norms: Section,
    /// The columns of the table that the rows came from.
    pub schema: Option<Section>,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct ChunkEntry {
    pub section: Section,
    /// The length after zstd is undone, or 0 if zstd was not used.
    pub inflated_len: u32,
    pub rows: u32,
    /// Values held in memory once decoded.
    pub entries: u32,
}

/// The files that the rows came from, so that a line number can be put back in its file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origins {
    /// The first files' names, each with the number of lines up to its end.
    files: Vec<(String, u64)>,
    pub lines: u64,
}

impl Origins {
    /// Keeps the header small when thousands of files are joined.
    const MAX_NAMED: usize = 100;

    pub fn add(&mut self, name: &str, lines: u64) {
        self.lines += lines;
        if self.files.len() < Self::MAX_NAMED {
            self.files.push((name.to_owned(), self.lines));
        }
    }

    pub fn join(&mut self, other: Self) {
        let room = if self.files.last().map_or(0, |last| last.1) == self.lines {
            Self::MAX_NAMED - self.files.len()
        } else {
            0
        };
        self.files.extend(other.files.into_iter().take(room).map(|(name, end)| (name, self.lines + end)));
        self.lines += other.lines;
    }

    /// "data.svm, line 7" for a line counted through all the files.
    pub fn locate(&self, line: u64) -> String {
        let mut before = 0;
        for (name, end) in &self.files {
            if line <= *end {
                return format!("{name}, line {}", line.saturating_sub(before));
            }
            before = *end;
        }
        if line == u64::MAX {
            "another rank's shard".into()
        } else {
            format!("line {line} of the joined input")
        }
    }
}

/// An upper bound, at most 1/32 too high, on the Euclidean norm of a feature's column.
/// It is the exponent and five leading fraction bits of an `f64`, rounded up.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct NormBound(u16);

impl NormBound {
    const DROPPED_BITS: u32 = 47;

    pub fn above(norm: f64) -> Self {
        // The factor covers the rounding in a long sum of squares.
        Self(((norm * (1.0 + 1e-6)).min(1e300).to_bits() >> Self::DROPPED_BITS) as u16 + 1)
    }

    /// Solvers take their steps from the norms, and a column of zeros may have any.
    pub fn of_column(norm: f64) -> Self {
        Self::above(if norm > 0.0 { norm } else { 1.0 })
    }

    pub fn sum_of_squares(norms: &[Self]) -> f64 {
        norms.iter().map(|norm| norm.get().powi(2)).sum()
    }

    #[inline(always)]
    pub fn get(self) -> f64 {
        f64::from_bits(u64::from(self.0) << Self::DROPPED_BITS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_norm_bound_is_close_and_never_below() {
        for norm in [1e-100, 0.3, 1.0, 1.999, 12345.678, 1e145] {
            let bound = NormBound::above(norm).get();
            assert!(norm < bound && bound < norm * 1.032, "{norm} {bound}");
        }
    }
}
