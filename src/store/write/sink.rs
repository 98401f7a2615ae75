//! What one parsing thread does with a row: counts its labels, maps it, and writes it to a sorted run.

use super::feature_set::FeatureSet;
use super::ranks::Share;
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

pub(super) struct RowSink {
    pub share: Share,
    pub labels: LabelTally,
    pub unlabelled: bool,
    pub mapper: Option<FourierMapper>,
    pub rows: RowWriter,
}

impl RowSink {
    #[inline(always)]
    pub fn count_and_add(&mut self, row: ParsedRow, features: &FeatureSet) -> Result<()> {
        if !self.share.has_line(row.line) {
            return Ok(());
        }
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
        self.counts.rows += 1;
        self.counts.weighted |= row.weight.is_some();
        self.counts.nonzeros += row.indices.len() as u64;
        self.counts.longest_row = self.counts.longest_row.max(row.indices.len());
        features.add(row.indices)?;
        let key = scramble(row.line ^ self.seed);
        match self.precision {
            Precision::F32 => write_record::<f32>(row, key, &mut self.runs),
            Precision::F64 => write_record::<f64>(row, key, &mut self.runs),
        }
    }
}
