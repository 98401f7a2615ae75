//! Scores the rows of a store.

use super::Scored;
use super::scorer::Scorer;
use crate::error::{Error, Result};
use crate::matrix::Rows;
use crate::model::Model;
use crate::runtime::Workspace;
use crate::store::{Merger, RunWriter, Store};

/// Scores the rows of a store, in its own order.
pub(crate) fn score_store(
    model: &Model,
    store: &Store,
    mut take: impl FnMut(Scored) -> Result<()>,
) -> Result<()> {
    model.check_columns(store)?;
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
    let _room =
        store.workspace.budget.reserve(Rows::scoring_cost(store.shape(), model.outputs()), "scoring rows")?;
    store.for_each_chunk(|rows, lines| {
        let mut taken = Ok(());
        rows.for_each_score(&dense, model.outputs(), |row, scores| {
            if taken.is_ok() {
                let shifted = [scores[0] + rows.shape.extras.offset(rows.labels_of(row))];
                taken = take(Scored {
                    line: lines[row],
                    labels: store.codes_of(rows, row, &mut codes),
                    spelling: b"",
                    weight: rows.weight_of(row),
                    scores: if rows.shape.extras.has_offset { &shifted } else { scores },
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
        workspace.budget.available().saturating_sub(Model::cost_of(store.features(), model.outputs())) / 4;
    let mut sorted = Sorted::new(workspace, room)?;
    score_store(model, store, |row| sorted.add(row))?;
    sorted.drain(model.outputs(), workspace, take)
}

/// Puts scores in the order of their lines.
pub(super) struct Sorted(RunWriter);

impl Sorted {
    pub fn new(workspace: &Workspace, room: usize) -> Result<Self> {
        RunWriter::new(workspace, room).map(Self)
    }

    pub fn add(&mut self, row: Scored) -> Result<()> {
        self.0.push(row.line, size_of_val(row.scores))?.copy_from_slice(bytemuck::cast_slice(row.scores));
        Ok(())
    }

    pub fn drain(
        self,
        outputs: usize,
        workspace: &Workspace,
        mut take: impl FnMut(Scored) -> Result<()>,
    ) -> Result<()> {
        let (mut merger, mut scores) =
            (Merger::new(self.0.finish()?, workspace, workspace.budget.available() / 2)?, vec![0.0; outputs]);
        while let Some((line, payload)) = merger.peek() {
            bytemuck::cast_slice_mut(&mut scores).copy_from_slice(payload);
            take(Scored { line, labels: &[], spelling: b"", weight: 1.0, scores: &scores })?;
            workspace.check_interrupt()?;
            merger.advance()?;
        }
        Ok(())
    }
}
