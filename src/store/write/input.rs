//! Opens an input, whose content shows what it is.

use std::path::PathBuf;

use crate::error::Result;
use crate::runtime::Workspace;
use crate::source::{
    Content, Expected, Part, PieceReader, Table, TextOptions, display_name, warn_of_idle_flags,
};
use crate::store::{FileKind, Store};

pub(crate) enum Input {
    Libsvm(Box<PieceReader>),
    Table(Box<Table>),
    Store(Box<Store>),
}

impl Input {
    pub fn open(
        part: &Part,
        options: &TextOptions,
        expected: &Expected,
        workspace: &Workspace,
    ) -> Result<Self> {
        let source = part.open(workspace)?;
        if FileKind::of(source.head()).is_some() {
            let folders = part.partition.first().map(|_| "a key=value folder");
            warn_of_idle_flags(options.flags_for_tables().chain(folders), &source.name, "a store", workspace);
            return Ok(Self::Store(Store::open(source.into_file(workspace)?, workspace)?.into()));
        }
        Ok(match Content::open(source, part, options, expected, workspace)? {
            Content::Libsvm(reader) => Self::Libsvm(reader),
            Content::Table(table) => Self::Table(table),
        })
    }
}

/// One name for all the inputs, for messages.
pub(crate) fn joined_name(paths: &[PathBuf]) -> String {
    match paths {
        [only] => display_name(only),
        _ => format!("the input of {} files", paths.len()),
    }
}
