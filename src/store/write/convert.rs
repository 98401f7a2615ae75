//! From whatever the user gives to an open store.

use std::io::Write;
use std::path::PathBuf;

use super::Conversion;
use super::assemble::assemble;
use super::input::{Input, joined_name, open_first};
use super::ranks::{can_share_chunks, require_same};
use super::spool::{Spool, Spooled};
use super::table_columns::agree_on_columns;
use crate::error::{Error, Result};
use crate::input::LabelKind;
use crate::matrix::Precision;
use crate::runtime::Workspace;
use crate::store::{Store, Written};

/// Writes the rows of all `paths`, text or stores, to `out` as one store.
pub(crate) fn convert(
    paths: &[PathBuf],
    conversion: &Conversion,
    out: impl Write + Send,
    out_name: &str,
    workspace: &Workspace,
) -> Result<Written> {
    let first = open_first(paths, conversion, workspace)?;
    assemble(spool(first, paths, conversion, 0, workspace)?, conversion.precision, out, out_name, workspace)
}

/// Opens a lone store as it is, and converts anything else to a temporary one. That stops half
/// way if the budget will not have `feature_bytes` for each feature afterwards.
pub(crate) fn open_or_convert(
    paths: &[PathBuf],
    conversion: &Conversion,
    feature_bytes: usize,
    workspace: &Workspace,
) -> Result<Store> {
    let map = conversion.fourier_map()?;
    let is_ready = |store: &Store| {
        (map.is_none() || map == store.header.fourier)
            && can_share_chunks(store, conversion.is_shard)
            && conversion.row_weights.is_none()
            && !(conversion.text.multi_label && store.header.labels.kind == LabelKind::One)
    };
    let first = open_first(paths, conversion, workspace)?;
    let holds_f64 = matches!(&first, Input::Store(store) if store.shape().precision == Precision::F64);
    let precision = if workspace.peers.any(holds_f64 && conversion.keeps_precision) {
        Precision::F64
    } else {
        conversion.precision
    };
    let conversion = &Conversion { precision, ..conversion.clone() };
    let ready = if let Input::Store(store) = &first {
        Some(store).filter(|store| paths.len() == 1 && is_ready(store))
    } else {
        None
    };
    require_same(
        &workspace.peers,
        &joined_name(paths),
        ready.map_or(0, |store| store.header.chunks.checksum),
    )?;
    match (ready.is_some(), first) {
        (_, Input::Store(store)) if conversion.text.names_columns() => Err(Error::usage(format!(
            "{} is a store; give the flags that name columns to convert",
            store.name()
        ))),
        (true, Input::Store(store)) => store.into_share(),
        (_, first) => temporary_store(
            spool(first, paths, conversion, feature_bytes, workspace)?,
            joined_name(paths),
            conversion,
            workspace,
        ),
    }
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
    let mut spool = Spool::new(conversion, None, workspace)?;
    spool.add_matrix(NAME, rows)?;
    temporary_store(with_rows(spool.finish(0)?, NAME)?, NAME.into(), conversion, workspace)
}

fn spool(
    first: Input,
    paths: &[PathBuf],
    conversion: &Conversion,
    feature_bytes: usize,
    workspace: &Workspace,
) -> Result<Spooled> {
    let (first, schema) = agree_on_columns(first, paths, conversion, workspace)?;
    let mut spool = Spool::new(conversion, schema, workspace)?;
    for input in std::iter::once(Ok(first))
        .chain(paths[1..].iter().map(|path| Input::open(path, &conversion.text, workspace)))
    {
        match input? {
            Input::Libsvm(reader) => spool.add_libsvm(*reader)?,
            Input::Table(reader) => spool.add_table(*reader, &conversion.text)?,
            Input::Store(store) => spool.add_store(&store)?,
        }
    }
    with_rows(spool.finish(feature_bytes)?, &joined_name(paths))
}

fn with_rows(spooled: Spooled, name: &str) -> Result<Spooled> {
    if spooled.counts.rows == 0 { Err(Error::input(format!("{name} has no rows"))) } else { Ok(spooled) }
}

fn temporary_store(
    spooled: Spooled,
    name: String,
    conversion: &Conversion,
    workspace: &Workspace,
) -> Result<Store> {
    let file = workspace.scratch_file()?;
    assemble(spooled, conversion.precision, &file, file.name(), workspace)?;
    crate::memory::trim_heap();
    Ok(Store::open(file, workspace)?.renamed(name))
}
