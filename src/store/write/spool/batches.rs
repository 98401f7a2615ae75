//! Spools the rows that a program makes itself.

use super::Spool;
use crate::error::{Error, Result};
use crate::runtime::relay;
use crate::source::{Batches, ParsedRow, RowBatch, RowForm, RowRules};
use crate::store::write::feature_set::FeatureSet;
use crate::store::write::sink::RowSink;

/// What every row of an input must be like.
#[derive(Clone, Copy)]
struct Demands<'a> {
    name: &'a str,
    rules: RowRules,
    /// None where any number will do.
    labels: Option<usize>,
    form: RowForm,
    features: &'a FeatureSet,
}

impl Demands<'_> {
    fn add(self, batch: &RowBatch, before: u64, sink: &mut RowSink) -> Result<()> {
        batch.for_each((self.name, before), self.rules, |row: ParsedRow| {
            let repeats = |place: usize| {
                row.labels[..place].iter().any(|known| known.to_bits() == row.labels[place].to_bits())
            };
            let cause = match self.labels {
                Some(count) if row.labels.len() != count => {
                    format!("expected {count} label(s), found {}", row.labels.len())
                }
                None if (0..row.labels.len()).any(repeats) && !sink.unlabelled => {
                    "it has a label twice".into()
                }
                _ if row.keys.len() != usize::from(self.form.keys) => {
                    "either all rows have a query or a time, or none has".into()
                }
                _ if row.extras.is_empty() == self.form.has_fold => {
                    "either all rows have a fold, or none has".into()
                }
                _ => return sink.count_and_add(row, self.features),
            };
            Err(Error::input(format!("{}, row {}: {cause}", self.name, row.line - 1)))
        })
    }
}

impl Spool {
    /// Returns the labels that a row must have, and the rest of its form.
    fn begin_batches(&mut self, name: &str, first: &RowBatch) -> Result<(Option<usize>, RowForm)> {
        self.refuse_weights_file(name, "in memory")?;
        let form = first.first_form().unwrap_or(RowForm::PLAIN);
        let labels = (!self.multi_label && !self.unlabelled).then_some(form.labels.max(1));
        self.take_form(name, RowForm { labels: labels.unwrap_or(1), ..form })?;
        Ok((labels, form))
    }

    pub(super) fn add_batches(&mut self, mut batches: Batches) -> Result<()> {
        let (name, workspace) = (batches.name.clone(), self.workspace.clone());
        let mut waiting = loop {
            match batches.next(&workspace)? {
                Some((batch, _)) if batch.first_form().is_none() => {}
                first => break first,
            }
        };
        let Some((first, _)) = &waiting else { return Ok(()) };
        let (labels, form) = self.begin_batches(&name, first)?;
        let demands = Demands { name: &name, rules: self.rules, labels, form, features: &self.features };
        relay(
            &mut self.lanes.iter_mut().map(|lane| (&mut lane.sink, None)).collect::<Vec<_>>(),
            |(_, own)| {
                *own = waiting.take().map_or_else(|| batches.next(&workspace), |first| Ok(Some(first)))?;
                Ok(own.is_some())
            },
            |(sink, own)| own.take().map_or(Ok(()), |(batch, before)| demands.add(&batch, before, sink)),
            |_| Ok(()),
        )?;
        self.origins.add(&name, batches.rows);
        Ok(())
    }

    /// The same on this thread alone.
    pub fn add_batches_in_turn(&mut self, name: &str, batches: impl Iterator<Item = RowBatch>) -> Result<()> {
        let mut rows = 0;
        for batch in batches {
            self.workspace.check_interrupt()?;
            let (labels, form) = self.begin_batches(name, &batch)?;
            Demands { name, rules: self.rules, labels, form, features: &self.features }.add(
                &batch,
                rows,
                &mut self.lanes[0].sink,
            )?;
            rows += batch.rows();
        }
        self.origins.add(name, rows);
        Ok(())
    }
}
