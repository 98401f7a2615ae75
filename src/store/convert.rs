//! From whatever the user gives to an open store.

use std::io::Write;
use std::path::PathBuf;

use super::assemble::assemble;
use super::ranks::{can_share_chunks, require_same};
use super::spool::{Spool, Spooled};
use super::table_columns::agree_on_columns;
use super::{FileKind, Store, Written};
use crate::error::{Error, Result};
use crate::input::{FourierMap, LabelKind, PieceReader, Source, TextOptions, display_name, total_size};
use crate::matrix::Precision;
use crate::runtime::Workspace;

/// How data is turned into a store.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Conversion {
    /// How feature values are stored.
    pub precision: Precision,
    /// Decides the shuffle of the rows, and the random Fourier features.
    pub seed: u64,
    /// Replaces the features by this many random Fourier features of the Gaussian kernel
    /// `exp(-gamma |x - y|^2)` with this `gamma`. Models carry the map, and take the raw features.
    pub rff: Option<(u32, f64)>,
    /// For LIBSVM text: a file with a weight for each row, one a line, that multiplies the row's loss.
    pub row_weights: Option<PathBuf>,
    pub(crate) text: TextOptions,
    /// Whether each rank has input of its own, and not a share of the same.
    pub(crate) is_shard: bool,
    /// Whether a store of f64 that must be copied keeps them, whatever `precision` says.
    pub(crate) keeps_precision: bool,
}

impl Conversion {
    /// For CSV: the columns to predict, the column of row weights, and columns to leave out, each
    /// by name or by number from 1.
    pub fn set_columns(&mut self, labels: &[&str], weight: Option<&str>, ignore: &[&str]) {
        let owned = |columns: &[&str]| columns.iter().map(|&column| column.into()).collect();
        (self.text.labels, self.text.ignore) = (owned(labels), owned(ignore));
        self.text.weight_column = weight.map(Into::into);
    }

    pub(crate) fn fourier_map(&self) -> Result<Option<FourierMap>> {
        let map = self.rff.map(|(features, gamma)| FourierMap { features, gamma, seed: self.seed });
        map.map_or(Ok(()), FourierMap::validate).map(|()| map)
    }
}

/// An input, once its content has shown what it is.
pub(crate) enum Input {
    Libsvm(Box<PieceReader>),
    Table(Box<PieceReader>),
    Store(Box<Store>),
}

impl Input {
    pub fn open(path: &std::path::Path, options: &TextOptions, workspace: &Workspace) -> Result<Self> {
        let source = Source::open(path, workspace)?;
        match FileKind::of(source.head()) {
            None => {
                let mut reader = Box::new(PieceReader::open(source, options, workspace)?);
                Ok(if reader.is_table(options)? { Self::Table(reader) } else { Self::Libsvm(reader) })
            }
            Some(_) => Ok(Self::Store(Store::open(source.into_file(workspace)?, workspace)?.into())),
        }
    }
}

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

pub(super) fn open_first(paths: &[PathBuf], conversion: &Conversion, workspace: &Workspace) -> Result<Input> {
    workspace.monitor.begin("reading", total_size(paths)?);
    Input::open(paths.first().ok_or_else(|| Error::usage("no data was given"))?, &conversion.text, workspace)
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
    assemble(spooled, conversion.precision, file.file(), file.name(), workspace)?;
    crate::memory::trim_heap();
    Ok(Store::open(file, workspace)?.renamed(name))
}

/// One name for all the inputs, for messages.
pub(crate) fn joined_name(paths: &[PathBuf]) -> String {
    match paths {
        [only] => display_name(only),
        _ => format!("the input of {} files", paths.len()),
    }
}
