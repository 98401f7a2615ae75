//! From whatever the user gives to an open store.

use std::io::Write;

use super::assemble::assemble;
use super::collect::collect;
use super::opened::Opened;
use super::ranks::{can_share_chunks, require_same};
use super::spool::{Spool, Spooled};
use super::table_columns::{expected_of, survey};
use super::{Conversion, genotypes};
use crate::encode::{Learnt, TableJob};
use crate::error::{Error, Result};
use crate::matrix::Precision;
use crate::runtime::Workspace;
use crate::source::{Division, Fileset, Input, LabelKind, ParsedRow, ReadOptions, RowBatch, RowRules};
use crate::store::{Store, Written};

/// The entries of a matrix that are copied at once.
const MATRIX_BATCH: usize = 1 << 13;

/// Writes the rows of `input`, text or stores, to `out` as one store.
pub(crate) fn convert(
    input: &Input,
    conversion: &Conversion,
    out: impl Write + Send,
    out_name: &str,
    workspace: &Workspace,
) -> Result<Written> {
    if workspace.peers.ranks() == 1 {
        return convert_own(input, conversion, out, out_name, workspace);
    }
    let file = workspace.scratch_file()?;
    convert_own(input, conversion, &file, file.name(), workspace)?;
    collect(&Store::open(file, workspace)?, out, out_name)
}

/// The same for this rank's share of the rows.
fn convert_own(
    input: &Input,
    conversion: &Conversion,
    out: impl Write + Send,
    out_name: &str,
    workspace: &Workspace,
) -> Result<Written> {
    let workspace = &workspace.with_encoding(conversion.reading.encoding);
    if let Some(fileset) = Fileset::open(input.paths(), workspace)? {
        return genotypes::convert(&fileset, conversion, out, out_name, workspace);
    }
    let spooled = Inputs::open(input, conversion, workspace)?.spool(conversion, [0; 2], workspace)?;
    assemble(spooled, conversion, out, out_name, workspace)
}

/// Opens a lone store as it is, and converts anything else to a temporary one. That stops half
/// way if the budget will not have `feature_bytes` for each feature afterwards.
pub(crate) fn open_or_convert(
    input: &Input,
    conversion: &Conversion,
    feature_bytes: [usize; 2],
    workspace: &Workspace,
) -> Result<Store> {
    let (map, workspace) = (conversion.fourier_map()?, &workspace.with_encoding(conversion.reading.encoding));
    if let Some(fileset) = Fileset::open(input.paths(), workspace)? {
        let file = workspace.scratch_file()?;
        genotypes::convert(&fileset, conversion, &file, file.name(), workspace)?;
        drop(fileset);
        crate::memory::trim_heap();
        return Ok(Store::open(file, workspace)?.renamed(input.name().into()));
    }
    let is_ready = |store: &Store| {
        (map.is_none() || map == store.header.fourier)
            && conversion.row_weights.is_none()
            && !(conversion.reading.multi_label && store.header.labels.kind == LabelKind::One)
    };
    let inputs = Inputs::open(input, conversion, workspace)?;
    let holds_f64 =
        matches!(&inputs.first, Opened::Store(store) if store.shape().precision == Precision::F64);
    let precision = if workspace.peers.any(holds_f64 && conversion.keeps_precision) {
        Precision::F64
    } else {
        conversion.precision
    };
    let conversion = &Conversion { precision, ..conversion.clone() };
    let ready = if let Opened::Store(store) = &inputs.first {
        Some(store).filter(|store| {
            inputs.division.parts.len() == 1
                && can_share_chunks(store, inputs.division.is_apart)
                && is_ready(store)
        })
    } else {
        None
    };
    require_same(&workspace.peers, input.name(), ready.map_or(0, |store| store.header.chunks.checksum))?;
    match (ready.is_some(), inputs) {
        (_, Inputs { first: Opened::Store(store), .. }) if names_other_columns(conversion, &store) => Err(
            Error::usage(format!("{} is a store; give the flags that name columns to convert", store.name())),
        ),
        (true, Inputs { first: Opened::Store(store), .. }) => store.into_share(),
        (_, inputs) => temporary_store(
            inputs.spool(conversion, feature_bytes, workspace)?,
            input.name().into(),
            conversion,
            workspace,
        ),
    }
}

/// Hands `take` each row of some tables with its categories hashed, which takes no memory for their names.
pub(crate) fn for_each_hashed_row<S: Send>(
    input: &Input,
    conversion: &Conversion,
    states: &mut [S],
    take: impl Fn(&mut S, ParsedRow) -> Result<()> + Sync,
    workspace: &Workspace,
) -> Result<()> {
    let reading = ReadOptions { hash_bits: Some(31), is_sizing: true, ..conversion.reading.clone() };
    let conversion = &Conversion { reading, ..conversion.clone() };
    let workspace = &workspace.with_encoding(conversion.reading.encoding);
    let Inputs { division, first, mut learnt, .. } = Inputs::open(input, conversion, workspace)?;
    let (rules, mut first) =
        (RowRules { precision: conversion.precision, labels_required: true }, Some(first));
    for part in &division.parts {
        let opened = first
            .take()
            .map_or_else(|| Opened::open(part, &conversion.reading, &expected_of(&learnt), workspace), Ok)?;
        let Opened::Table(mut table) = opened else { return Err(Error::usage("only a table can be hashed")) };
        TableJob { table: &mut table, options: &conversion.reading, rules, workspace }.learn(
            &mut learnt,
            states,
            &take,
        )?;
    }
    Ok(())
}

/// Whether flags name columns, beyond repeating those that `store` has for its weights, offsets and folds.
fn names_other_columns(conversion: &Conversion, store: &Store) -> bool {
    let mut text = conversion.reading.clone();
    if let Some(schema) = &store.schema {
        let ([weight, fold], offsets) = (schema.weight_and_fold_columns(), schema.offsets());
        let [offset, exposure] =
            ["offset", "exposure"].map(|flag| offsets.iter().find(|own| own.0 == flag).map(|own| own.1));
        for (given, own) in [
            (&mut text.weight_column, weight),
            (&mut text.fold_column, fold),
            (&mut text.offset, offset),
            (&mut text.formula, schema.formula()),
            (&mut text.time_column, schema.time_column()),
            (&mut text.exposure, exposure),
            (&mut text.query, schema.query_column()),
        ] {
            given.take_if(|given| Some(given.as_str()) == own);
        }
        if text.clusters == schema.cluster_columns() {
            text.clusters.clear();
        }
    }
    text.names_columns()
}

/// A temporary store of rows that are in memory: each a label, and columns with their values.
pub(crate) fn convert_matrix<E>(
    rows: impl Iterator<Item = (f64, E)>,
    conversion: &Conversion,
    workspace: &Workspace,
) -> Result<Store>
where
    E: Iterator<Item = (u32, f64)>,
{
    const NAME: &str = "the matrix";
    let mut spool = Spool::new(conversion, None, (false, false), workspace)?;
    let mut rows = rows.peekable();
    // The matrix may not leave this thread.
    let next_batch = || {
        let (mut batch, mut entries) = (RowBatch::default(), 0);
        rows.peek()?;
        while let Some((label, row)) = rows.next_if(|_| entries < MATRIX_BATCH) {
            batch.push(row.inspect(|_| entries += 1)).label(label);
            entries += 4;
        }
        Some(batch)
    };
    spool.add_batches_in_turn(NAME, std::iter::from_fn(next_batch))?;
    temporary_store(with_rows(spool.finish([0; 2])?, NAME, workspace)?, NAME.into(), conversion, workspace)
}

/// The files to convert, with the first one open.
struct Inputs {
    name: String,
    division: Division,
    first: Opened,
    learnt: Option<Learnt>,
}

impl Inputs {
    fn open(input: &Input, conversion: &Conversion, workspace: &Workspace) -> Result<Self> {
        conversion.reading.validate()?;
        conversion.reading.refuse_phenotypes(input.name())?;
        let mut division = Division::new(
            input.parts()?,
            conversion.reading.is_shard,
            conversion.row_weights.is_none(),
            &workspace.peers,
        );
        workspace.observer.begin("reading", input.size()?);
        let learnt = survey(input.name(), &mut division, conversion, workspace)?;
        let first = division.parts.first().ok_or_else(|| Error::usage("no data was given"))?;
        let first = Opened::open(first, &conversion.reading, &expected_of(&learnt), workspace)?
            .in_turns(division.turns(&workspace.peers));
        Ok(Self { name: input.name().into(), division, first, learnt })
    }

    fn spool(
        self,
        conversion: &Conversion,
        feature_bytes: [usize; 2],
        workspace: &Workspace,
    ) -> Result<Spooled> {
        let mut spool = Spool::new(
            conversion,
            self.learnt,
            (matches!(self.first, Opened::Table(_)), self.division.is_apart),
            workspace,
        )?;
        spool.add(self.first, &conversion.reading)?;
        for part in &self.division.parts[1..] {
            spool.add(
                Opened::open(part, &conversion.reading, &spool.expected(), workspace)?
                    .in_turns(self.division.turns(&workspace.peers)),
                &conversion.reading,
            )?;
        }
        with_rows(spool.finish(feature_bytes)?, &self.name, workspace)
    }
}

fn with_rows(spooled: Spooled, name: &str, workspace: &Workspace) -> Result<Spooled> {
    match (spooled.counts.rows, workspace.peers.total(spooled.counts.rows as f64)) {
        (_, 0.0) => Err(Error::input(format!("{name} has no rows"))),
        (0, _) => Err(Error::input(format!("{name} leaves this rank no rows; use fewer ranks"))),
        _ => Ok(spooled),
    }
}

fn temporary_store(
    spooled: Spooled,
    name: String,
    conversion: &Conversion,
    workspace: &Workspace,
) -> Result<Store> {
    let file = workspace.scratch_file()?;
    assemble(spooled, conversion, &file, file.name(), workspace)?;
    crate::memory::trim_heap();
    Ok(Store::open(file, workspace)?.renamed(name))
}
