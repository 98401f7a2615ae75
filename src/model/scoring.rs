//! Scores the rows of text or of a store, within the budget.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::Model;
use crate::error::{Error, Result};
use crate::input::{
    Columns, FourierMapper, LibsvmParser, ParsedRow, Piece, PieceReader, RowBuilder, RowRules, Schema,
    TextOptions, read_table, total_size,
};
use crate::matrix::{FeatureIndex, Precision, vectorized, with_values};
use crate::memory::{Buffer, MIB};
use crate::runtime::{Workspace, relay};
use crate::store::{Input, Merger, RunWriter, Store};

const PURPOSE: &str = "scoring rows";

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Scored {
    pub line: u64,
    pub label: f64,
    pub score: f64,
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

/// Hands the scored rows of all `paths` to `take`, a batch at a time.
pub(crate) fn score_inputs(
    model: &Model,
    Inputs { paths, options }: Inputs,
    order: Order,
    workspace: &Workspace,
    mut take: impl FnMut(&[Scored], Locate) -> Result<()> + Send,
) -> Result<()> {
    workspace.monitor.begin("scoring", total_size(paths)?);
    let index = FeatureIndex::new(&workspace.budget, &model.indices)?;
    let options = &TextOptions { expects_table: model.schema.is_some(), ..options.clone() };
    let scorer = Scorer { model, index, workspace };
    paths.iter().try_for_each(|path| match Input::open(path, options, workspace)? {
        Input::Libsvm(reader) => scorer.score_text(*reader, &mut take),
        Input::Table(reader) => scorer.score_table(*reader, options, &mut take),
        Input::Store(store) => {
            let mut take = |rows: &[Scored]| take(rows, &|line| store.header.origins.locate(line));
            if order == Order::Any {
                scorer.score_store(&store, take)
            } else {
                scorer.score_store_in_order(&store, &mut take)
            }
        }
    })
}

struct Scorer<'a> {
    model: &'a Model,
    index: FeatureIndex<'a>,
    workspace: &'a Workspace,
}

impl Scorer<'_> {
    fn mapper(&self, lanes: usize) -> Result<Option<FourierMapper>> {
        let budget = &self.workspace.budget;
        self.model
            .about
            .fourier
            .map(|map| FourierMapper::new(map, budget, budget.available() / 4 / lanes))
            .transpose()
    }

    #[inline(always)]
    fn score_row(&self, row: ParsedRow, mapper: &mut Option<FourierMapper>) -> Scored {
        let row = match mapper {
            Some(mapper) => mapper.apply(row),
            None => row,
        };
        let mut score = 0.0;
        self.index.locate(row.indices, |place, position, present| {
            if present {
                score += row.values[place] * self.model.weights[position as usize];
            }
        });
        Scored { line: row.line, label: row.label, score: score + self.model.intercept().unwrap_or(0.0) }
    }

    fn score_text(
        &self,
        mut reader: PieceReader,
        mut take: impl FnMut(&[Scored], Locate) -> Result<()> + Send,
    ) -> Result<()> {
        let (budget, name) = (&self.workspace.budget, reader.name().to_owned());
        if reader.lines() > 0 {
            self.require_numbered(&name)?;
        }
        // A piece of the very shortest rows gives scores that are many times its size.
        let lanes = self.workspace.lanes(budget.available() / 2, Piece::COST + RowBuilder::COST + 3 * MIB);
        let lane = |_| {
            Ok((
                Piece::new(budget)?,
                LibsvmParser::new(budget, RULES)?,
                self.mapper(lanes)?,
                Buffer::with_capacity(budget, 0, PURPOSE)?,
            ))
        };
        relay(
            &mut (0..lanes).map(lane).collect::<Result<Vec<_>>>()?,
            |(piece, ..)| reader.next(piece),
            |(piece, parser, mapper, scored)| {
                scored.clear();
                parser.parse(
                    &name,
                    piece,
                    #[inline(always)]
                    |row| {
                        let row = self.score_row(row, mapper);
                        if !row.score.is_finite() {
                            return Err(Error::at_line(
                                &name,
                                row.line,
                                "the score is too large for a number",
                            ));
                        }
                        scored.push(row)
                    },
                )
            },
            |(.., scored)| take(scored, &|line| format!("{name}, line {line}")),
        )
    }

    fn require_numbered(&self, name: &str) -> Result<()> {
        if self.model.schema.as_ref().is_some_and(|schema| !schema.is_numbered()) {
            return Err(Error::input(format!(
                "{name} has numbered features, and the model was trained on the columns of a table"
            )));
        }
        Ok(())
    }

    fn score_table(
        &self,
        mut reader: PieceReader,
        options: &TextOptions,
        mut take: impl FnMut(&[Scored], Locate) -> Result<()>,
    ) -> Result<()> {
        let (name, mut mapper) = (reader.name().to_owned(), self.mapper(1)?);
        let columns = self.model.schema.as_deref().map_or(Columns::Numbered, Columns::Known);
        read_table(&mut reader, columns, options, RULES, self.workspace, |row| {
            take(&[self.score_row(row, &mut mapper)], &|line| format!("{name}, line {line}"))
        })
    }

    /// The model's weight for each of a store's features. Tables converted apart number their
    /// categories differently, so those are matched by name.
    fn weights_for(&self, store: &Store) -> Result<Buffer<f64>> {
        let (budget, indices) = (&self.workspace.budget, store.feature_indices()?);
        let mut weights = Buffer::zeroed(budget, store.features(), "the weights")?;
        match store.schema.as_ref().filter(|schema| !schema.is_numbered() && store.header.fourier.is_none()) {
            None => self.index.locate(&indices, |id, position, present| {
                if present {
                    weights[id] = self.model.weights[position as usize];
                }
            }),
            Some(schema) => {
                let _held =
                    budget.reserve(128 * self.model.feature_names().count(), "the names of the features")?;
                let own: HashMap<_, _> = self
                    .model
                    .feature_names()
                    .map(|(index, column, category)| ((column, category), index))
                    .collect();
                for (index, column, category) in schema.features() {
                    if let (Ok(id), Some(&own)) =
                        (indices.binary_search(&index), own.get(&(column, category)))
                    {
                        weights[id] = self.model.weight(own);
                    }
                }
            }
        }
        Ok(weights)
    }

    fn check_columns(&self, store: &Store) -> Result<()> {
        let Some(held) = store.schema.as_ref().filter(|schema| !schema.is_numbered()) else {
            return self.require_numbered(store.name());
        };
        // Random Fourier features depend on the indices, so then the names are not enough.
        let suits = |own: &Arc<Schema>| {
            if self.model.about.fourier.is_some() { own == held } else { own.is_covered_by(held) }
        };
        if self.model.schema.as_ref().is_some_and(suits) {
            return Ok(());
        }
        Err(Error::input(format!(
            "the columns of {} are not those that the model was trained on; give the table itself",
            store.name()
        )))
    }

    fn score_store(&self, store: &Store, mut take: impl FnMut(&[Scored]) -> Result<()>) -> Result<()> {
        self.check_columns(store)?;
        match (store.header.fourier, self.model.about.fourier) {
            (held, wanted) if held == wanted => {}
            (Some(held), _) => {
                let cause = format!(
                    "{} holds the random Fourier features of {}, and the model takes others",
                    store.name(),
                    held.flags()
                );
                return Err(Error::input(cause));
            }
            (None, _) => {
                let mut mapper = self.mapper(1)?;
                return store.for_each_row(|row| take(&[self.score_row(row, &mut mapper)]));
            }
        }
        let budget = &self.workspace.budget;
        let weights = self.weights_for(store)?;
        let intercept = self.model.intercept().unwrap_or(0.0);
        let mut scored = Buffer::with_capacity(budget, store.largest_chunk().0, PURPOSE)?;
        store.for_each_chunk(|rows, lines| {
            scored.set_len(rows.len())?;
            with_values!(&rows.values, |values| vectorized(
                #[inline(always)]
                || {
                    for (index, (scored, &line)) in scored.iter_mut().zip(lines).enumerate() {
                        *scored = Scored {
                            line,
                            label: rows.labels[index],
                            score: rows.row(values, index).dot(&weights) + intercept,
                        };
                    }
                }
            ));
            take(&scored)
        })
    }

    fn score_store_in_order(
        &self,
        store: &Store,
        mut take: impl FnMut(&[Scored]) -> Result<()>,
    ) -> Result<()> {
        let budget = &self.workspace.budget;
        let mut runs =
            RunWriter::new(self.workspace, budget.available().saturating_sub(12 * store.features()) / 4)?;
        self.score_store(store, |rows| {
            rows.iter().try_for_each(|row| runs.push_item(row.line, &[row.label, row.score]))
        })?;
        let mut merger = Merger::new(runs.finish()?, self.workspace, budget.available() / 2)?;
        while let Some((line, payload)) = merger.peek() {
            let [label, score] = bytemuck::pod_read_unaligned(payload);
            take(&[Scored { line, label, score }])?;
            self.workspace.check_interrupt()?;
            merger.advance()?;
        }
        Ok(())
    }
}
