//! Opens an input, whose content shows what it is.

use std::path::PathBuf;

use super::Conversion;
use crate::error::{Error, Result};
use crate::input::{PieceReader, Source, TextOptions, display_name, is_table, total_size};
use crate::runtime::Workspace;
use crate::store::{FileKind, Store};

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
                Ok(if is_table(&mut reader, options)? { Self::Table(reader) } else { Self::Libsvm(reader) })
            }
            Some(_) => Ok(Self::Store(Store::open(source.into_file(workspace)?, workspace)?.into())),
        }
    }
}

pub(super) fn open_first(paths: &[PathBuf], conversion: &Conversion, workspace: &Workspace) -> Result<Input> {
    workspace.monitor.begin("reading", total_size(paths)?);
    Input::open(paths.first().ok_or_else(|| Error::usage("no data was given"))?, &conversion.text, workspace)
}

/// One name for all the inputs, for messages.
pub(crate) fn joined_name(paths: &[PathBuf]) -> String {
    match paths {
        [only] => display_name(only),
        _ => format!("the input of {} files", paths.len()),
    }
}
