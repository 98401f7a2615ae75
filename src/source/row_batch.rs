//! Rows that a program makes itself.

use std::io;

use super::label::{LabelList, label_code, number_code};
use super::{MAX_CLASSES, ParsedRow, RowForm, RowRules, duration_fault, weight_fault};
use crate::error::{Error, IoContext, Result};
use crate::matrix::RowKeys;
use crate::runtime::Workspace;

/// Some rows for [`Input::batches`](crate::Input::batches). What is wrong with one is reported by the job that reads it.
///
/// ```
/// use bmtrain::{Conversion, Dataset, Input, Resources, RowBatch};
///
/// let batches = (0..10).map(|day| {
///     let mut batch = RowBatch::default();
///     batch.push([(0, f64::from(day)), (7, 1.0)]).text_label("rain");
///     batch.push([(0, 2.5)]).text_label("sun").weight(3.0);
///     Ok(batch)
/// });
/// let data = Dataset::read(&Input::batches("the days", batches), &Conversion::default(), &Resources::default())?;
/// assert_eq!(data.feature_indices()?, [0, 7]);
/// # Ok::<(), bmtrain::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct RowBatch {
    heads: Vec<Head>,
    indices: Vec<u32>,
    values: Vec<f64>,
    labels: LabelList,
    /// The first row that has one, and its cause.
    fault: Option<(usize, String)>,
}

#[derive(Clone, Copy, Debug)]
struct Head {
    /// Of its entries, its labels and their spelling.
    starts: [usize; 3],
    weight: Option<f64>,
    fold: Option<f64>,
    keys: [f64; 2],
    key_count: u8,
}

/// The row that was last pushed to a [`RowBatch`].
#[derive(Debug)]
pub struct NewRow<'a>(&'a mut RowBatch);

impl RowBatch {
    /// Adds a row of indices with their values, in any order. The values of a repeated index are summed.
    pub fn push(&mut self, entries: impl IntoIterator<Item = (u32, f64)>) -> NewRow<'_> {
        let starts @ [first, ..] = self.ends();
        for (index, value) in entries.into_iter().filter(|entry| entry.1 != 0.0) {
            self.indices.push(index);
            self.values.push(value);
        }
        if !self.indices[first..].is_sorted_by(|before, after| before < after) {
            let mut entries: Vec<_> = self.indices.drain(first..).zip(self.values.drain(first..)).collect();
            entries.sort_by_key(|entry| entry.0);
            for repeats in entries.chunk_by(|one, next| one.0 == next.0) {
                let sum: f64 = repeats.iter().map(|entry| entry.1).sum();
                self.indices.extend((sum != 0.0).then_some(repeats[0].0));
                self.values.extend((sum != 0.0).then_some(sum));
            }
        }
        self.heads.push(Head { starts, weight: None, fold: None, keys: [0.0; 2], key_count: 0 });
        NewRow(self)
    }

    pub(crate) fn rows(&self) -> u64 {
        self.heads.len() as u64
    }

    fn ends(&self) -> [usize; 3] {
        [self.indices.len(), self.labels.codes.len(), self.labels.spelling.len()]
    }

    /// Visits the rows, after `before` others of the input `name`. Their lines count from 1.
    #[inline(always)]
    pub(crate) fn for_each(
        &self,
        (name, before): (&str, u64),
        rules: RowRules,
        mut visit: impl FnMut(ParsedRow) -> Result<()>,
    ) -> Result<()> {
        for (row, head) in self.heads.iter().enumerate() {
            let ends = self.heads.get(row + 1).map_or(self.ends(), |next| next.starts);
            let [entries, labels, spelling] = [0, 1, 2].map(|part| head.starts[part]..ends[part]);
            let own = self.fault.as_ref().filter(|fault| fault.0 == row).map(|fault| fault.1.clone());
            if let Some(cause) = own.or_else(|| rules.fault_among(&self.values[entries.clone()])) {
                return Err(Error::input(format!("{name}, row {}: {cause}", before + row as u64)));
            }
            let spelling = &self.labels.spelling[spelling];
            visit(ParsedRow {
                line: before + row as u64 + 1,
                // The list has a line feed between any two labels, and so between rows too.
                spelling: if labels.start > 0 { spelling.get(1..).unwrap_or_default() } else { spelling },
                labels: &self.labels.codes[labels],
                keys: &head.keys[..head.key_count.into()],
                extras: head.fold.as_slice(),
                weight: head.weight,
                indices: &self.indices[entries.clone()],
                values: &self.values[entries],
            })?;
        }
        Ok(())
    }

    /// That of the first row.
    pub(crate) fn first_form(&self) -> Option<RowForm> {
        let end = self.heads.get(1).map_or(self.ends(), |next| next.starts);
        self.heads.first().map(|head| RowForm {
            labels: end[1],
            keys: head.key_count,
            has_fold: head.fold.is_some(),
        })
    }
}

impl NewRow<'_> {
    /// Gives it a label that is a number. Several are one for each output; or with
    /// [`multi_label`](crate::ReadOptions::multi_label), a set.
    pub fn label(self, label: f64) -> Self {
        // Other numbers get the same spelling later, and only if they make a class.
        let is_plain = label == 0.0 || (1e-4..1e16).contains(&label.abs());
        let spelling = if is_plain { String::new() } else { format!("{label:?}") };
        self.add_label(number_code(label).map_err(|fault| format!("the label {spelling} {fault}")), &spelling)
    }

    /// The same for a label as a file would spell it.
    pub fn text_label(self, label: &str) -> Self {
        let code =
            if label.is_empty() { Err("the label is empty".into()) } else { label_code(label.as_bytes()) };
        self.add_label(code, label)
    }

    /// Multiplies its loss.
    pub fn weight(mut self, weight: f64) -> Self {
        self.head().weight = Some(weight);
        self.unless(weight_fault(weight).map(|fault| format!("the weight {weight} {fault}")))
    }

    /// Rows of one fold are held out together. Either all rows have one, or none has.
    pub fn fold(mut self, fold: u32) -> Self {
        self.head().fold = Some(fold.into());
        self
    }

    /// Rows of one query are a sample, wherever they stand. Either all rows have one, or none has.
    pub fn query(mut self, query: u32) -> Self {
        (self.head().keys[0], self.head().key_count) = (query.into(), RowKeys::QUERY);
        self
    }

    /// For [`Loss::Cox`](crate::Loss::Cox), in place of a label: how long it was watched, and whether that ended in an event.
    pub fn survival(mut self, duration: f64, is_event: bool, stratum: u32) -> Self {
        (self.head().keys, self.head().key_count) = ([stratum.into(), duration + 0.0], RowKeys::SURVIVAL);
        let fault = duration_fault(duration).map(|fault| format!("the time {duration} {fault}"));
        self.unless(fault).label(f64::from(is_event))
    }

    fn head(&mut self) -> &mut Head {
        let last = self.0.heads.len() - 1;
        &mut self.0.heads[last]
    }

    fn add_label(mut self, code: Result<f64, String>, spelling: &str) -> Self {
        let first = self.head().starts[1];
        match code {
            Ok(_) if self.0.labels.codes.len() - first == MAX_CLASSES => {
                self.unless(Some("it has too many labels".into()))
            }
            Ok(code) => {
                self.0.labels.push(code, spelling.as_bytes());
                self
            }
            Err(cause) => self.unless(Some(cause)),
        }
    }

    fn unless(self, fault: Option<String>) -> Self {
        if let Some(cause) = fault {
            self.0.fault.get_or_insert((self.0.heads.len() - 1, cause));
        }
        self
    }
}

/// The batches of one input.
pub(crate) struct Batches {
    pub name: String,
    /// So far.
    pub rows: u64,
    rest: Box<dyn Iterator<Item = io::Result<RowBatch>> + Send>,
}

impl Batches {
    pub fn new(name: &str, batches: impl Iterator<Item = io::Result<RowBatch>> + Send + 'static) -> Self {
        Self { name: name.into(), rows: 0, rest: Box::new(batches.fuse()) }
    }

    /// The next, and the rows before it.
    pub fn next(&mut self, workspace: &Workspace) -> Result<Option<(RowBatch, u64)>> {
        let batch = self.rest.next().transpose();
        workspace.check_interrupt()?;
        Ok(batch.cannot("read", &self.name)?.map(|batch| {
            let before = self.rows;
            self.rows += batch.rows();
            workspace.observer.advance(12 * batch.values.len() as u64);
            (batch, before)
        }))
    }
}
