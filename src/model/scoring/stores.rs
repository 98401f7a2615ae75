//! Scores the rows of a store.

use std::sync::Arc;

use super::Scored;
use super::scorer::Scorer;
use crate::error::{Error, Result};
use crate::matrix::Rows;
use crate::model::Model;
use crate::runtime::Workspace;
use crate::source::quoted;
use crate::store::{Merger, RunWriter, Store};

/// Scores the rows of a store, in its own order.
pub(crate) fn score_store(
    model: &Model,
    store: &Store,
    mut take: impl FnMut(Scored) -> Result<()>,
) -> Result<()> {
    model.check_columns(store)?;
    let schemas =
        model.schema.as_ref().zip(store.schema.as_ref()).filter(|(own, held)| !Arc::ptr_eq(own, held));
    if let Some(term) = schemas.and_then(|(own, held)| own.learnt_apart_from(held)) {
        let (name, term) = (store.name(), quoted(term.as_bytes()));
        return Err(Error::input(format!(
            "{name} has learnt {term} from other rows than the model has; score the table itself"
        )));
    }
    match (store.header.fourier, model.about.fourier) {
        (held, wanted) if held == wanted => {}
        (Some(held), _) => {
            let (name, flags) = (store.name(), held.flags());
            return Err(Error::input(format!(
                "{name} holds the random Fourier features of {flags}, and the model takes others"
            )));
        }
        (None, _) => {
            let scorer = Scorer::new(model, &store.workspace)?;
            let (mut room, locate) = (scorer.room(1)?, |line| store.header.origins.locate(line));
            return store.for_each_row(|row| take(scorer.score_row(row, &mut room, &locate)?));
        }
    }
    let (dense, mut codes) = (model.dense_for(store)?, Vec::new());
    let _room = store
        .workspace
        .budget
        .reserve(Rows::scoring_bytes(store.shape(), model.outputs()), "scoring rows")?;
    store.for_each_chunk(|rows, lines| {
        let mut taken = Ok(());
        rows.for_each_score(&dense, model.outputs(), |row, scores| {
            if taken.is_ok() {
                let offset = rows.shape.extras.offset(rows.labels_of(row));
                let shifted = [scores[0] + offset];
                taken = take(Scored {
                    line: lines[row],
                    labels: store.codes_of(rows, row, &mut codes),
                    keys: rows.shape.extras.sample(rows.labels_of(row)),
                    weight: rows.weight_of(row),
                    offset,
                    scores: if rows.shape.extras.has_offset { &shifted } else { scores },
                    ..Scored::default()
                });
            }
        });
        taken
    })
}

pub(super) fn score_store_in_order(
    model: &Model,
    store: &Store,
    take: impl FnMut(Scored) -> Result<()>,
) -> Result<()> {
    let workspace = &store.workspace;
    let room =
        workspace.budget.available().saturating_sub(Model::bytes_for(store.features(), model.outputs())) / 4;
    let mut sorted = Sorted::new(workspace, room)?;
    score_store(model, store, |row| sorted.add(row))?;
    sorted.drain(workspace, take)
}

/// Puts scores, with their text, in the order of their lines.
pub(super) struct Sorted(RunWriter);

impl Sorted {
    pub fn new(workspace: &Workspace, room: usize) -> Result<Self> {
        RunWriter::new(workspace, room).map(Self)
    }

    /// A record is the number of its scores, those, and the text. A packed row would treble the disk that it takes.
    pub fn add(&mut self, row: Scored) -> Result<()> {
        let parts = [&(row.scores.len() as u16).to_le_bytes(), bytemuck::cast_slice(row.scores), row.text];
        let mut record = self.0.push(row.line, parts.iter().map(|part| part.len()).sum())?;
        for part in parts {
            record.split_off_mut(..part.len()).unwrap_or_default().copy_from_slice(part);
        }
        Ok(())
    }

    pub fn drain(self, workspace: &Workspace, mut take: impl FnMut(Scored) -> Result<()>) -> Result<()> {
        let (mut merger, mut scores) =
            (Merger::new(self.0.finish()?, workspace, workspace.budget.available() / 2)?, Vec::new());
        while let Some((line, &[low, high, ref rest @ ..])) = merger.peek() {
            scores.resize(u16::from_le_bytes([low, high]).into(), 0.0);
            let (numbers, text) = rest.split_at(size_of_val(&scores[..]));
            bytemuck::cast_slice_mut(&mut scores).copy_from_slice(numbers);
            take(Scored { line, text, scores: &scores, ..Scored::default() })?;
            workspace.check_interrupt()?;
            merger.advance()?;
        }
        Ok(())
    }
}
