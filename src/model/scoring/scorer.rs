//! Scores rows as they are parsed.

use std::sync::Mutex;

use super::{Locate, Scored, Take};
use crate::encode::{Columns, FourierMapper, TableJob, UnseenCounts, keep_cell, kept_columns};
use crate::error::{Error, Result};
use crate::matrix::{FeatureIndex, Precision};
use crate::memory::{Buffer, KIB, MIB};
use crate::model::Model;
use crate::model::genotypes::{reading_for, score_calls};
use crate::runtime::{Workspace, lock, relay};
use crate::source::{
    Batch, Batches, Fileset, LibsvmParser, Missing, ParsedRow, Phenotypes, Piece, PieceReader, Raw,
    ReadOptions, RowBuilder, RowRules, Table,
};

/// With more outputs, the scores of a piece of text could take too much memory to wait their turn.
const MOST_BUFFERED_OUTPUTS: usize = 4;

/// Where only one thread scores, no more than this many bytes of rows wait to be taken.
const WAITING_BYTES: usize = 64 * KIB;

const RULES: RowRules = RowRules { precision: Precision::F64, labels_required: false };

/// Scores rows whose features go by their indices.
pub(super) struct Scorer<'a> {
    model: &'a Model,
    index: FeatureIndex<'a>,
    has_offset: bool,
    workspace: &'a Workspace,
}

/// One thread's room for a row.
pub(super) struct Room {
    mapper: Option<FourierMapper>,
    scores: Vec<f64>,
}

impl<'a> Scorer<'a> {
    pub(super) fn new(model: &'a Model, workspace: &'a Workspace) -> Result<Self> {
        let has_offset = model.schema.as_ref().is_some_and(|schema| schema.extras().has_offset);
        Ok(Self {
            model,
            has_offset,
            index: FeatureIndex::new(&workspace.budget, &model.indices)?,
            workspace,
        })
    }

    pub(super) fn room(&self, lanes: usize) -> Result<Room> {
        let budget = &self.workspace.budget;
        let mapper = self
            .model
            .about
            .fourier
            .map(|map| FourierMapper::new(map, budget, budget.available() / 4 / lanes));
        Ok(Room { mapper: mapper.transpose()?, scores: vec![0.0; self.model.outputs()] })
    }

    #[inline(always)]
    pub(super) fn score_row<'r>(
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
        let offset = if self.has_offset { row.extras[0] } else { 0.0 };
        scores[0] += offset;
        if !scores.iter().all(|&score| score.is_finite() && self.model.amount(score).is_finite()) {
            return Err(Error::input(format!("{}: the score is too large for a number", locate(row.line))));
        }
        Ok(Scored {
            line: row.line,
            labels: row.labels,
            keys: row.keys,
            text: row.spelling,
            weight: row.weight.unwrap_or(1.0),
            offset,
            scores,
            ends_batch: false,
        })
    }

    /// One for each thread that there is room for, if a batch takes `bytes`, and each output adds `step` to its waiting rows.
    fn lanes(&self, bytes: usize, step: usize) -> Result<Vec<Lane>> {
        let (budget, outputs) = (&self.workspace.budget, self.model.outputs());
        let count = match outputs {
            ..=MOST_BUFFERED_OUTPUTS => {
                self.workspace.lanes(budget.available() / 2, bytes + (4 + outputs) * step)
            }
            _ => 1,
        };
        let lane = |_| {
            let waiting = Buffer::with_capacity(budget, 0, "scoring rows")?;
            Ok(Lane { room: self.room(count)?, waiting, is_alone: count == 1 })
        };
        (0..count).map(lane).collect()
    }

    /// Scores a row, which then waits for its batch's turn.
    #[inline(always)]
    fn add_row(
        &self,
        row: ParsedRow,
        lane: &mut Lane,
        take: &Mutex<impl Take>,
        locate: Locate,
    ) -> Result<()> {
        if lane.is_alone && lane.waiting.len() >= WAITING_BYTES {
            lane.drain(take, locate)?;
        }
        self.score_row(row, &mut lane.room, locate)?.pack(|bytes| lane.waiting.extend_from_slice(bytes))
    }

    pub(super) fn score_text(&self, mut reader: PieceReader, take: impl Take) -> Result<()> {
        let (budget, name, take) = (&self.workspace.budget, reader.name().to_owned(), &Mutex::new(take));
        let locate = &|line| format!("{name}, line {line}");
        self.model.require_numbered(&name)?;
        // A piece of the very shortest rows gives scores that are many times its size.
        let lanes = self.lanes(Piece::COST + RowBuilder::COST, MIB)?;
        let with_parser = |lane| Ok((Piece::new(budget)?, LibsvmParser::new(budget, RULES)?, lane));
        relay(
            &mut lanes.into_iter().map(with_parser).collect::<Result<Vec<_>>>()?,
            |(piece, ..)| reader.next_own(piece, |_, _| Ok(())),
            |(piece, parser, lane)| {
                parser.parse(
                    &name,
                    piece,
                    #[inline(always)]
                    |row| self.add_row(row, lane, take, locate),
                )
            },
            |(.., lane)| lane.drain(take, locate),
        )
    }

    pub(super) fn score_batches(
        &self,
        mut batches: Batches,
        mut take: impl FnMut(Scored, Locate) -> Result<()>,
    ) -> Result<()> {
        let (name, mut room) = (batches.name.clone(), self.room(1)?);
        let locate = &|line| format!("{name}, row {}", line - 1);
        self.model.require_numbered(&name)?;
        while let Some((batch, before)) = batches.next(self.workspace)? {
            batch.for_each((&name, before), RULES, |row| {
                take(self.score_row(row, &mut room, locate)?, locate)
            })?;
        }
        Ok(())
    }

    pub(super) fn score_genotypes(
        &self,
        fileset: &Fileset,
        options: &ReadOptions,
        mut take: impl Take,
    ) -> Result<()> {
        let (model, workspace, people, outputs) =
            (self.model, self.workspace, &fileset.people, self.model.outputs());
        let Some((schema, variants)) =
            model.schema.as_ref().and_then(|schema| Some((schema, schema.variants.as_ref()?)))
        else {
            return Err(Error::input(format!(
                "{} holds genotypes, and the model was not trained on any",
                fileset.name()
            )));
        };
        let (mut scores, locate) = (score_calls(model, variants, fileset, workspace)?, &|line| {
            format!("{}, line {line}", people.name)
        });
        let options = &reading_for(model, options);
        let table = options.phenotypes.as_ref().filter(|_| schema.has_covariates() || !options.is_predicting);
        let mut is_scored = vec![table.is_none(); people.len()];
        if let Some(path) = table {
            let (mut table, join, options) = Phenotypes::find(path, options, workspace)?.open(
                fileset,
                options,
                &schema.expected(),
                workspace,
            )?;
            let unseen = self.score_table(&mut table, &options, |row, locate| {
                let person = join.person_on(row.line);
                let own = &mut scores[person * outputs..][..outputs];
                own.iter_mut().zip(row.scores).for_each(|(score, added)| *score += added);
                is_scored[person] = true;
                if options.is_predicting { Ok(()) } else { take(Scored { scores: own, ..row }, locate) }
            })?;
            unseen.warn(&table.name, workspace);
        } else if schema.has_covariates() {
            return Err(Error::usage("the model has covariates; give their table with --phenotypes"));
        } else {
            scores
                .iter_mut()
                .zip(model.intercepts().unwrap_or_default().iter().cycle())
                .for_each(|(score, intercept)| *score += intercept);
        }
        for (person, scores) in
            scores.chunks_exact(outputs).enumerate().filter(|_| options.is_predicting || table.is_none())
        {
            let (line, labels) = (people.lines[person], &[people.label(person, options)]);
            if !is_scored[person] {
                return Err(Error::at_line(
                    &people.name,
                    line,
                    "the person has no row in --phenotypes, and the model needs their covariates",
                ));
            } else if options.is_predicting || !labels[0].is_nan() {
                take(Scored { line, labels, weight: 1.0, scores, ..Scored::default() }, locate)?;
            }
        }
        Ok(())
    }

    pub(super) fn score_table(
        &self,
        table: &mut Table,
        options: &ReadOptions,
        take: impl Take,
    ) -> Result<UnseenCounts> {
        let (model, workspace, name, unit) = (self.model, self.workspace, table.name.clone(), table.unit());
        let (locate, take) = (&|line| format!("{name}, {unit} {line}"), &Mutex::new(take));
        if options.is_predicting
            && options.missing.or(model.schema.as_ref().map(|schema| schema.missing())) == Some(Missing::Skip)
        {
            let cause = "predict prints a line for every row, so it cannot follow the model's --missing skip";
            return Err(Error::usage(format!("{cause}; give --missing zero, or --missing error")));
        }
        let least_index = model.extent.map(|extent| extent.0).or(model.indices.first().copied());
        if model.schema.is_none() && least_index == Some(0) && !table.header.has_names {
            return Err(Error::input(format!(
                "{name}: its features count from 1, and the model's from 0; give LIBSVM text, or from Python an array"
            )));
        }
        let seen = model.about.training.map_or(0, |training| training.features as usize);
        let columns = model.schema.as_deref().map_or(
            Columns::Numbered(seen.max(model.indices.last().map_or(0, |&last| last as usize))),
            Columns::Known,
        );
        let mut heading = Vec::new();
        for column in kept_columns(table, options)? {
            let name = if table.header.has_names {
                table.header.names[column].clone()
            } else {
                (column + 1).to_string()
            };
            keep_cell(&mut heading, Raw::Text(name.as_bytes()));
        }
        if !heading.is_empty() {
            lock(take)(Scored::heading(&heading), locate)?;
        }
        // A dictionary's words, once written out for each row, can be any size. One lane lets few of them wait.
        let mut lanes =
            self.lanes(if heading.is_empty() { Batch::COST } else { workspace.budget.limit() }, MIB / 2)?;
        TableJob { table, options, rules: RULES, workspace }.apply(
            columns,
            &mut lanes,
            #[inline(always)]
            |lane, row| self.add_row(row, lane, take, locate),
            |lane| lane.drain(take, locate),
        )
    }
}

/// One thread's room for a row, and its packed rows that wait their turn.
struct Lane {
    room: Room,
    waiting: Buffer<u8>,
    is_alone: bool,
}

impl Lane {
    fn drain(&mut self, take: &Mutex<impl Take>, locate: Locate) -> Result<()> {
        let (mut take, mut rest) = (lock(take), bytemuck::cast_slice(&self.waiting));
        while let Some(row) = Scored::unpack(&mut rest) {
            take(row, locate)?;
        }
        self.waiting.clear();
        Ok(())
    }
}
