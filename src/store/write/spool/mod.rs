//! The first half of conversion: parses the input once, in parallel, into runs of shuffled rows.
//!
//! A row's place in the shuffle is a hash of its line number and the seed. So the store does not
//! depend on the memory limit, the number of threads, or which thread met which row.

mod batches;

use std::sync::Mutex;

use super::Opened;
use super::deal::deal;
use super::feature_set::FeatureSet;
use super::ranks::{require_same, unite_features, unite_labels, unite_origins};
use super::sink::{Counts, RowSink, RowWriter};
use super::table_columns::{expected_of, require_same_columns, take_columns};
use crate::encode::{FourierMap, FourierMapper, Learnt, TableJob};
use crate::error::{Error, Result};
use crate::matrix::{RowExtras, RowKeys, scramble};
use crate::memory::{Buffer, MIB, Reservation};
use crate::runtime::{Workspace, in_lanes, lock};
use crate::source::{
    Expected, LabelKind, LabelTally, LibsvmParser, Missing, ParsedRow, Piece, PieceReader, ReadOptions,
    RowBuilder, RowForm, RowRules, RowWeights, Table, has_queries,
};
use crate::store::{Conversion, Origins, Provenance, RunWriter, Runs, Store};

/// The memory limit that a feature calls for while its index is collected in the hash set, which
/// has half of the budget; and in the second half of conversion.
const HASHED_FEATURE_BYTES: usize = 32;
const CONVERTED_FEATURE_BYTES: usize = 14;

/// The same for a random feature, which every row has.
const MAPPED_FEATURE_BYTES: usize = 200;

/// Everything that the second half of conversion needs.
pub(super) struct Spooled {
    pub runs: Runs,
    pub counts: Counts,
    pub extras: RowExtras,
    pub provenance: Provenance,
    /// The distinct feature indices, ascending.
    pub indices: Buffer<u32>,
}

pub(super) struct Spool {
    lanes: Vec<Lane>,
    features: FeatureSet,
    origins: Origins,
    rules: RowRules,
    fourier: Option<FourierMap>,
    schema: Option<Learnt>,
    is_surveyed: bool,
    row_weights: Option<RowWeights>,
    multi_label: bool,
    form: Option<RowForm>,
    keeps_qid: bool,
    /// Whether the other ranks read other files.
    is_apart: bool,
    keeps_shards: bool,
    seed: u64,
    unlabelled: bool,
    workspace: Workspace,
}

struct Lane {
    piece: Piece,
    parser: LibsvmParser,
    /// Of the piece's rows, if a file gives them.
    weights: Buffer<f64>,
    sink: RowSink,
    _labels: Reservation,
}

impl Spool {
    /// `schema` is given if the columns of tables have been agreed on beforehand.
    pub fn new(
        conversion: &Conversion,
        schema: Option<Learnt>,
        (is_for_tables, is_apart): (bool, bool),
        workspace: &Workspace,
    ) -> Result<Self> {
        let budget = &workspace.budget;
        let (features, fourier) = (FeatureSet::new(budget)?, conversion.fourier_map()?);
        budget.require(
            fourier.map_or(0, |map| map.features as usize * MAPPED_FEATURE_BYTES),
            "this many random features",
        )?;
        let row_weights =
            conversion.row_weights.as_deref().map(|path| RowWeights::open(path, workspace)).transpose()?;
        // The rest is for what cannot be known yet: long lines, features with large indices, pages and categories.
        let room = budget.available() / if is_for_tables { 3 } else { 2 };
        let fixed = Piece::COST + RowBuilder::COST + LabelTally::COST;
        let lanes = workspace.lanes(room, fixed + MIB);
        let rules = RowRules { precision: conversion.precision, labels_required: true };
        let lane = |_| {
            let mapper = fourier.map(|map| FourierMapper::new(map, budget, room / 2 / lanes)).transpose()?;
            let rows = RowWriter {
                runs: RunWriter::new(workspace, (room / lanes).saturating_sub(fixed))?,
                counts: Counts::default(),
                precision: conversion.precision,
                seed: scramble(conversion.seed),
            };
            let sink = RowSink {
                labels: LabelTally::default(),
                unlabelled: conversion.reading.unlabelled,
                mapper,
                rows,
            };
            let _labels = budget.reserve(LabelTally::COST, "the labels")?;
            let weights = Buffer::with_capacity(budget, 0, "the weights of the rows")?;
            Ok(Lane {
                piece: Piece::new(budget)?,
                weights,
                parser: LibsvmParser::new(budget, rules)?,
                sink,
                _labels,
            })
        };
        let lanes = (0..lanes).map(lane).collect::<Result<_>>()?;
        Ok(Self {
            lanes,
            features,
            origins: Origins::default(),
            rules,
            fourier,
            is_surveyed: schema.is_some()
                && (workspace.peers.ranks() > 1 || conversion.reading.missing == Some(Missing::Mean)),
            schema,
            row_weights,
            multi_label: conversion.reading.multi_label,
            form: None,
            keeps_qid: conversion.reading.keeps_qid,
            is_apart,
            keeps_shards: conversion.keeps_shards,
            seed: scramble(conversion.seed),
            unlabelled: conversion.reading.unlabelled,
            workspace: workspace.clone(),
        })
    }

    /// Features are known by number or by column, and the two cannot be joined.
    fn refuse_mixture(&self, name: &str, is_table: bool) -> Result<()> {
        let has_numbered = self.origins.lines > 0 && self.schema.is_none();
        if if is_table { has_numbered } else { self.schema.is_some() } {
            return Err(Error::input(format!(
                "{name} cannot be joined to the other input, as only one of them is a table"
            )));
        }
        Ok(())
    }

    fn take_form(&mut self, name: &str, form: RowForm) -> Result<()> {
        if *self.form.get_or_insert(form) != form {
            return Err(Error::input(format!(
                "{name} cannot be joined to the other input: their rows differ in their labels, queries or folds"
            )));
        }
        Ok(())
    }

    fn refuse_weights_file(&self, name: &str, advice: &str) -> Result<()> {
        if self.row_weights.is_some() {
            return Err(Error::usage(format!("--row-weights goes with LIBSVM text, and {name} is {advice}")));
        }
        Ok(())
    }

    pub fn expected(&self) -> Expected {
        expected_of(&self.schema)
    }

    pub fn add(&mut self, input: Opened, options: &ReadOptions) -> Result<()> {
        match input {
            Opened::Libsvm(reader) => self.add_libsvm(*reader),
            Opened::Table(mut table) => self.add_table(&mut table, options),
            Opened::Store(store) => self.add_store(&store),
            Opened::Batches(batches) => self.add_batches(batches),
        }
    }

    fn add_table(&mut self, table: &mut Table, options: &ReadOptions) -> Result<()> {
        self.refuse_weights_file(&table.name, "a table; give --weight-column")?;
        self.refuse_mixture(&table.name, true)?;
        let (lines_before, features) = (self.origins.lines, &self.features);
        TableJob { table, options, rules: self.rules, workspace: &self.workspace }.learn(
            &mut self.schema,
            &mut self.lanes,
            #[inline(always)]
            |lane, row| lane.sink.count_and_add(ParsedRow { line: lines_before + row.line, ..row }, features),
        )?;
        self.origins.add(&table.name, table.lines());
        Ok(())
    }

    fn add_libsvm(&mut self, mut reader: PieceReader) -> Result<()> {
        let has_qid = reader.lines() > 0 && reader.peek()?.is_some_and(has_queries);
        if has_qid && !self.keeps_qid {
            self.workspace.warn_once(&format!(
                "{} has qid:, which only a loss on queries uses; to rank, give --loss pairwise or listwise",
                reader.name()
            ));
        }
        // The first file decides, as any line may lack its query.
        let keys =
            self.form.map_or(u8::from(has_qid && self.keeps_qid), |form| form.keys.min(RowKeys::QUERY));
        if reader.lines() > 0 {
            self.refuse_mixture(reader.name(), false)?;
            self.take_form(reader.name(), RowForm { keys, ..RowForm::PLAIN })?;
        }
        let (name, lines_before, features) = (reader.name().to_owned(), self.origins.lines, &self.features);
        // Threads may meet faults in any order. The one on the earliest line is reported.
        let shared = Mutex::new((reader, None::<(u64, Error)>, &mut self.row_weights));
        let fail = |fault: &mut Option<(u64, Error)>, line: u64, error: Error| {
            if fault.as_ref().is_none_or(|earlier| line < earlier.0) {
                *fault = Some((line, error));
            }
        };
        in_lanes(&mut self.lanes, |_, Lane { piece, parser, sink, weights, .. }| {
            while sink.labels.fault().is_none() {
                match &mut *lock(&shared) {
                    (reader, fault @ None, file) => match next_piece(reader, file.as_mut(), piece, weights) {
                        Ok(true) => {}
                        Ok(false) => break,
                        Err(error) => {
                            fail(fault, u64::MAX, error);
                            break;
                        }
                    },
                    _ => break,
                }
                sink.rows.counts.text_bytes += piece.len() as u64;
                let mut weights = weights.iter().copied();
                let parsed = parser.parse(
                    &name,
                    piece,
                    #[inline(always)]
                    |row| {
                        let line = lines_before + row.line;
                        // A negative key marks a row without a query, which then stands alone.
                        let query = [row.keys.first().copied().unwrap_or(-(line as f64))];
                        let row =
                            ParsedRow { line, keys: &query[..keys.into()], weight: weights.next(), ..row };
                        sink.count_and_add(row, features)
                    },
                );
                parsed.unwrap_or_else(|error| fail(&mut lock(&shared).1, piece.first_line, error));
            }
            Ok(())
        })?;
        let (reader, fault, _) = &mut *lock(&shared);
        self.origins.add(&name, reader.lines());
        fault.take().map_or(Ok(()), |(_, error)| Err(error))?;
        let fault = self.lanes.iter().find_map(|lane| lane.sink.labels.fault());
        fault.map_or(Ok(()), |fault| Err(located(fault, &self.origins)))
    }

    /// Adds the rows of another store, in the order that they had in its input.
    fn add_store(&mut self, store: &Store) -> Result<()> {
        self.refuse_weights_file(store.name(), "a store; give the weights to convert")?;
        self.refuse_mixture(store.name(), store.schema.is_some())?;
        if store.schema.is_none() {
            let labels = &store.header.labels;
            self.take_form(
                store.name(),
                RowForm {
                    labels: if labels.kind == LabelKind::Sets { 1 } else { labels.width() },
                    keys: store.shape().extras.keys.sample,
                    has_fold: store.shape().extras.has_fold,
                },
            )?;
        }
        if let Some((own, known)) = store.schema.as_ref().zip(self.schema.as_ref())
            && own.has_other_means_than(&known.schema)
        {
            let cause = "any missing cells hold the means of its own rows; for one mean, convert all the tables together";
            self.workspace.observer.warning(&format!("{}: {cause}", store.name()));
        }
        let renumbered = take_columns(&mut self.schema, store, self.is_surveyed)?;
        let (mut pairs, mut indices, mut values) = (Vec::new(), Vec::new(), Vec::new());
        let (sink, lines_before, peers) =
            (&mut self.lanes[0].sink, self.origins.lines, &self.workspace.peers);
        let (rank, ranks) = if self.is_apart { (0, 1) } else { (peers.rank() as u64, peers.ranks() as u64) };
        let mapped_already = match (store.header.fourier, self.fourier) {
            (Some(own), wanted) if Some(own) != wanted => return Err(mapped_differently(store, own)),
            (own, _) => own.is_some(),
        };
        store.for_each_row(|row| {
            self.rules
                .fault_among(row.values)
                .map_or(Ok(()), |cause| Err(located((row.line, cause), &store.header.origins)))?;
            let row = ParsedRow { line: lines_before + row.line, ..row };
            if row.line % ranks != rank {
                return Ok(());
            }
            let mut row = if self.unlabelled { ParsedRow { labels: &[0.0], ..row } } else { row };
            if let Some(renumbered) = &renumbered {
                pairs.clear();
                for (index, &value) in row.indices.iter().zip(row.values) {
                    let fault =
                        || Error::input(format!("{} is damaged: feature {index} has no name", store.name()));
                    pairs.push((renumbered.get(*index).ok_or_else(fault)?, value));
                }
                pairs.sort_unstable_by_key(|pair| pair.0);
                (indices, values) = pairs.iter().copied().unzip();
                (row.indices, row.values) = (&indices, &values);
            }
            if mapped_already { sink.rows.add(&row, &self.features) } else { sink.add(row, &self.features) }
        })?;
        if rank == 0 {
            sink.labels.add_labels(&store.header.labels, lines_before);
        }
        self.origins.add(store.name(), store.header.origins.lines);
        Ok(())
    }

    /// `feature_bytes` is the memory that the caller's later work will need for each feature, and for each of
    /// its scores after the first.
    pub fn finish(mut self, feature_bytes: [usize; 2]) -> Result<Spooled> {
        let (mut labels, mut counts) = (LabelTally::default(), Counts::default());
        let mut writers = Vec::new();
        for Lane { sink, .. } in self.lanes {
            labels.merge(sink.labels);
            counts.rows += sink.rows.counts.rows;
            counts.nonzeros += sink.rows.counts.nonzeros;
            counts.weighted |= sink.rows.counts.weighted;
            counts.text_bytes += sink.rows.counts.text_bytes;
            counts.longest_row = counts.longest_row.max(sink.rows.counts.longest_row);
            writers.push(sink.rows.runs);
        }
        self.row_weights.map_or(Ok(()), RowWeights::finish)?;
        if let Some(learnt) = &self.schema {
            learnt.warn_of_suspects(&self.workspace);
        }
        let (peers, schema) = (&self.workspace.peers, self.schema.map(Learnt::finish));
        require_same(peers, "the data", if self.is_apart { 0 } else { self.origins.lines as u32 })?;
        require_same_columns(peers, schema.as_ref().map(|(schema, _)| schema))?;
        let (is_dealt, mut lines_before) = (peers.ranks() > 1 && !self.keeps_shards, 0);
        if is_dealt && self.is_apart {
            (self.origins, lines_before) = unite_origins(peers, &self.origins)?;
            labels.shift_lines(lines_before);
        }
        let (labels, features) =
            (unite_labels(peers, labels, !is_dealt)?, unite_features(&self.workspace, self.features)?);
        counts.weighted = peers.any(counts.weighted);
        if counts.weighted && labels.is_empty() {
            let place = self.origins.locate(1);
            return Err(Error::input(format!(
                "{place} on: every row has the weight 0, which leaves nothing to learn from"
            )));
        }
        // A rank may have met no row.
        let form = self.form.unwrap_or(RowForm::PLAIN);
        let (label_columns, has_fold) =
            (peers.largest(form.labels as f64) as usize, peers.any(form.has_fold));
        let keys = RowKeys { sample: peers.largest(form.keys.into()) as u8, clusters: 0 };
        if peers.any(self.form.is_some() && form.keys != keys.sample) {
            return Err(Error::input(
                "the ranks' inputs cannot be joined, as only some of them have queries",
            ));
        }
        let extras = schema
            .as_ref()
            .map_or(RowExtras { has_fold, keys, has_offset: false }, |(schema, _)| schema.extras());
        let kind = match schema.as_ref().map_or(label_columns, |(schema, _)| schema.label_names().len()) {
            _ if self.unlabelled => LabelKind::One,
            columns @ 2.. => LabelKind::Columns(columns as u16),
            _ if self.multi_label && peers.any(counts.rows > 0) => LabelKind::Sets,
            _ => LabelKind::One,
        };
        let labels = labels.finish(kind).map_err(|fault| located(fault, &self.origins))?;
        in_lanes(&mut writers, |_, writer| writer.spill())?;
        let mut runs = Runs::default();
        for writer in writers {
            runs.join(writer.finish()?);
        }
        if is_dealt {
            runs = deal(
                runs,
                &mut counts,
                (lines_before, Some(self.seed).filter(|_| extras.keys.sample != RowKeys::QUERY)),
                self.rules.precision,
                &self.workspace,
            )?;
        }
        let is_classes = !labels.fractional && (labels.kind == LabelKind::Sets || labels.classes.len() > 2);
        let outputs = if is_classes && feature_bytes[1] > 0 { labels.classes.len().max(1) } else { 1 };
        let feature_bytes = feature_bytes[0] + (outputs - 1) * feature_bytes[1];
        // One error with a limit that will do, not a larger one at each step.
        let (budget, count) = (&self.workspace.budget, features.count());
        let purpose =
            format!("the weights of {}{count} features", if features.is_whole() { "" } else { "about " });
        if !features.is_whole() {
            return Err(budget.shortfall(count * feature_bytes.max(HASHED_FEATURE_BYTES), &purpose));
        }
        let later = count * feature_bytes.max(CONVERTED_FEATURE_BYTES);
        if later > budget.available() + features.bytes() {
            let blame = schema.as_ref().and_then(|(schema, _)| schema.blame(count / 10));
            let error = budget.shortfall(later + 2 * MIB, &purpose);
            return Err(blame.into_iter().fold(error, |error, blame| {
                Error::new(error.kind(), format!("{blame}. Otherwise {error}"))
            }));
        }
        Ok(Spooled {
            runs,
            counts,
            extras,
            provenance: Provenance {
                labels,
                origins: self.origins,
                fourier: self.fourier,
                schema,
                has_calls: false,
            },
            indices: features.into_sorted()?,
        })
    }
}

fn mapped_differently(store: &Store, own: FourierMap) -> Error {
    Error::usage(format!(
        "{} holds random Fourier features, and goes only with {}",
        store.name(),
        own.flags()
    ))
}

fn next_piece(
    reader: &mut PieceReader,
    mut file: Option<&mut RowWeights>,
    piece: &mut Piece,
    weights: &mut Buffer<f64>,
) -> Result<bool> {
    reader.next_own(piece, |name, piece| {
        file.as_mut().map_or(Ok(()), |file| file.read_for(name, piece, weights))
    })
}

fn located((line, cause): (u64, String), origins: &Origins) -> Error {
    Error::input(format!("{}: {cause}", origins.locate(line)))
}
