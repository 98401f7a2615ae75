//! What one parsing thread does with a row: counts its labels, maps it, and writes it to a sorted run.

use super::feature_set::FeatureSet;

use super::record::write_record;
use crate::encode::FourierMapper;
use crate::error::Result;
use crate::matrix::{Precision, scramble};
use crate::source::{LabelTally, ParsedRow};
use crate::store::RunWriter;

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub rows: u64,
    pub nonzeros: u64,
    pub longest_row: usize,
    pub text_bytes: u64,
    pub weighted: bool,
}

impl Counts {
    #[inline(always)]
    pub fn add_row(&mut self, entries: usize) {
        (self.rows, self.nonzeros, self.longest_row) =
            (self.rows + 1, self.nonzeros + entries as u64, self.longest_row.max(entries));
    }
}

pub(super) struct RowSink {
    pub labels: LabelTally,
    pub unlabelled: bool,
    pub mapper: Option<FourierMapper>,
    pub rows: RowWriter,
}

impl RowSink {
    #[inline(always)]
    pub fn count_and_add(&mut self, row: ParsedRow, features: &FeatureSet) -> Result<()> {
        let row = if self.unlabelled { ParsedRow { labels: &[0.0], spelling: b"0", ..row } } else { row };
        self.labels.add_row(&row);
        self.add(row, features)
    }

    #[inline(always)]
    pub fn add(&mut self, row: ParsedRow, features: &FeatureSet) -> Result<()> {
        let row = match &mut self.mapper {
            Some(mapper) => mapper.apply(row),
            None => row,
        };
        self.rows.add(&row, features)
    }
}

pub(super) struct RowWriter {
    pub runs: RunWriter,
    pub counts: Counts,
    pub precision: Precision,
    pub seed: u64,
}

impl RowWriter {
    #[inline(always)]
    pub fn add(&mut self, row: &ParsedRow, features: &FeatureSet) -> Result<()> {
        self.counts.add_row(row.indices.len());
        self.counts.weighted |= row.weight.is_some();

        features.add(row.indices)?;
        // The rows of a query come together.
        let key = scramble(if let [query] = row.keys { query.to_bits() } else { row.line } ^ self.seed);
        match self.precision {
            Precision::F32 => write_record::<f32>(row, key, &mut self.runs),
            Precision::F64 => write_record::<f64>(row, key, &mut self.runs),
        }
    }
}
