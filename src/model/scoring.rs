//! Scores the rows of text or of a store, within the budget.

use std::path::PathBuf;

use super::Model;
use crate::error::{Error, Result};
use crate::input::{
    Columns, FourierMapper, LibsvmParser, ParsedRow, Piece, PieceReader, RowBuilder, RowRules, TextOptions,
    read_table, total_size,
};
use crate::matrix::{FeatureIndex, Precision, Rows};
use crate::memory::{Buffer, MIB};
use crate::problem::OutputKind;
use crate::runtime::{Workspace, relay};
use crate::store::{Input, Merger, RunWriter, Store};

/// With more outputs, the scores of a piece of text could take too much memory to wait their turn.
const MOST_BUFFERED_OUTPUTS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scored<'a> {
    pub line: u64,
    /// Their codes. The scores of a store that are put in order come without them.
    pub labels: &'a [f64],
    pub weight: f64,
    pub scores: &'a [f64],
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// As in the input. For a store, that takes a sort.
    Input,
    Any,
}

/// Where to find rows, and how their text is written.
#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    pub paths: &'a [PathBuf],
    pub options: &'a TextOptions,
}

const RULES: RowRules = RowRules { precision: Precision::F64, labels_required: false };

/// Gives "file, line 7" for a row's line.
pub(crate) type Locate<'a> = &'a (dyn Fn(u64) -> String + Sync);

/// Hands the scored rows of all `paths` to `take`.
pub(crate) fn score_inputs(
    model: &Model,
    Inputs { paths, options }: Inputs,
    order: Order,
    workspace: &Workspace,
    mut take: impl FnMut(Scored, Locate) -> Result<()> + Send,
) -> Result<()> {
    workspace.monitor.begin("scoring", total_size(paths)?);
    let multi_label = model.about.kind == OutputKind::Sets;
    let options = &TextOptions { expects_table: model.schema.is_some(), multi_label, ..options.clone() };
    paths.iter().try_for_each(|path| match Input::open(path, options, workspace)? {
        Input::Libsvm(reader) => Scorer::new(model, workspace)?.score_text(*reader, &mut take),
        Input::Table(reader) => Scorer::new(model, workspace)?.score_table(*reader, options, &mut take),
        Input::Store(store) => {
            let take = |row: Scored| take(row, &|line| store.header.origins.locate(line));
            if order == Order::Any {
                score_store(model, &store, take)
            } else {
                score_store_in_order(model, &store, take)
            }
        }
    })
}

/// Scores rows whose features go by their indices.
struct Scorer<'a> {
    model: &'a Model,
    index: FeatureIndex<'a>,
    workspace: &'a Workspace,
}

/// One thread's room for a row.
struct Room {
    mapper: Option<FourierMapper>,
    scores: Vec<f64>,
}

impl<'a> Scorer<'a> {
    fn new(model: &'a Model, workspace: &'a Workspace) -> Result<Self> {
        Ok(Self { model, index: FeatureIndex::new(&workspace.budget, &model.indices)?, workspace })
    }

    fn room(&self, lanes: usize) -> Result<Room> {
        let budget = &self.workspace.budget;
        let mapper = self
            .model
            .about
            .fourier
            .map(|map| FourierMapper::new(map, budget, budget.available() / 4 / lanes));
        Ok(Room { mapper: mapper.transpose()?, scores: vec![0.0; self.model.outputs()] })
    }

    #[inline(always)]
    fn score_row<'r>(
        &self,
        row: ParsedRow<'r>,
        Room { mapper, scores }: &'r mut Room,
        locate: Locate,
    ) -> Result<Scored<'r>> {
        let row = match mapper {
            Some(mapper) => mapper.apply(row),
            None => row,
        };
        let (weights, outputs) = (&self.model.weights[..], scores.len());
        if let [score] = &mut scores[..] {
            let mut sum = 0.0;
            self.index.locate(row.indices, |place, position, present| {
                if present {
                    sum += row.values[place] * weights[position as usize];
                }
            });
            *score = sum;
        } else {
            scores.fill(0.0);
            self.index.locate(row.indices, |place, position, present| {
                if present {
                    let own = &weights[position as usize * outputs..];
                    scores
                        .iter_mut()
                        .zip(own)
                        .for_each(|(score, weight)| *score += row.values[place] * weight);
                }
            });
        }
        scores
            .iter_mut()
            .zip(self.model.intercepts().unwrap_or_default())
            .for_each(|(score, intercept)| *score += intercept);
        if !scores.iter().all(|score| score.is_finite()) {
            return Err(Error::input(format!("{}: the score is too large for a number", locate(row.line))));
        }
        Ok(Scored { line: row.line, labels: row.labels, weight: row.weight.unwrap_or(1.0), scores })
    }

    fn score_text(
        &self,
        mut reader: PieceReader,
        mut take: impl FnMut(Scored, Locate) -> Result<()> + Send,
    ) -> Result<()> {
        let (budget, name, outputs) =
            (&self.workspace.budget, reader.name().to_owned(), self.model.outputs());
        let locate = &|line| format!("{name}, line {line}");
        if reader.lines() > 0 {
            self.model.require_numbered(&name)?;
        }
        let lane = |lanes| Ok((Piece::new(budget)?, LibsvmParser::new(budget, RULES)?, self.room(lanes)?));
        // A piece of the very shortest rows gives scores that are many times its size.
        let lanes = self
            .workspace
            .lanes(budget.available() / 2, Piece::COST + RowBuilder::COST + (3 + outputs) * MIB);
        if lanes == 1 || outputs > MOST_BUFFERED_OUTPUTS {
            let (mut piece, mut parser, mut room) = lane(1)?;
            while reader.next(&mut piece)? {
                parser.parse(
                    &name,
                    &piece,
                    #[inline(always)]
                    |row| take(self.score_row(row, &mut room, locate)?, locate),
                )?;
            }
            return Ok(());
        }
        // A row waits as its line, its number of labels, those, and its scores.
        let buffered = |_| Ok((lane(lanes)?, Buffer::<f64>::with_capacity(budget, 0, "scoring rows")?));
        relay(
            &mut (0..lanes).map(buffered).collect::<Result<Vec<_>>>()?,
            |((piece, ..), _)| reader.next(piece),
            |((piece, parser, room), waiting)| {
                waiting.clear();
                parser.parse(
                    &name,
                    piece,
                    #[inline(always)]
                    |row| {
                        let Scored { line, labels, scores, .. } = self.score_row(row, room, locate)?;
                        [&[line as f64, labels.len() as f64], labels, scores]
                            .into_iter()
                            .try_for_each(|part| waiting.extend_from_slice(part))
                    },
                )
            },
            |(_, waiting)| {
                let mut rest = &waiting[..];
                while let [line, count, numbers @ ..] = rest {
                    let (labels, numbers) = numbers.split_at(*count as usize);
                    take(
                        Scored { line: *line as u64, labels, weight: 1.0, scores: &numbers[..outputs] },
                        locate,
                    )?;
                    rest = &numbers[outputs..];
                }
                Ok(())
            },
        )
    }

    fn score_table(
        &self,
        mut reader: PieceReader,
        options: &TextOptions,
        mut take: impl FnMut(Scored, Locate) -> Result<()>,
    ) -> Result<()> {
        let (name, mut room) = (reader.name().to_owned(), self.room(1)?);
        let locate = &|line| format!("{name}, line {line}");
        let columns = self.model.schema.as_deref().map_or(Columns::Numbered, Columns::Known);
        read_table(&mut reader, columns, options, RULES, self.workspace, |row| {
            take(self.score_row(row, &mut room, locate)?, locate)
        })
    }
}

/// Scores the rows of a store, in its own order.
pub(super) fn score_store(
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
                taken = take(Scored {
                    line: lines[row],
                    labels: store.codes_of(rows, row, &mut codes),
                    weight: rows.weight_of(row),
                    scores,
                });
            }
        });
        taken
    })
}

fn score_store_in_order(
    model: &Model,
    store: &Store,
    mut take: impl FnMut(Scored) -> Result<()>,
) -> Result<()> {
    let (workspace, budget) = (&store.workspace, &store.workspace.budget);
    let mut runs = RunWriter::new(
        workspace,
        budget.available().saturating_sub(Model::cost_of(store.features(), model.outputs())) / 4,
    )?;
    score_store(model, store, |row| {
        runs.push(row.line, size_of_val(row.scores))?.copy_from_slice(bytemuck::cast_slice(row.scores));
        Ok(())
    })?;
    let (mut merger, mut scores) =
        (Merger::new(runs.finish()?, workspace, budget.available() / 2)?, vec![0.0; model.outputs()]);
    while let Some((line, payload)) = merger.peek() {
        bytemuck::cast_slice_mut(&mut scores).copy_from_slice(payload);
        take(Scored { line, labels: &[], weight: 1.0, scores: &scores })?;
        workspace.check_interrupt()?;
        merger.advance()?;
    }
    Ok(())
}
