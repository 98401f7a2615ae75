//! Opens an input, whose content shows what it is.

use crate::error::Result;
use crate::runtime::Workspace;
use crate::source::{
    Batches, Content, Expected, Part, PieceReader, ReadOptions, Table, Turns, warn_of_idle_flags,
};
use crate::store::{FileKind, Store};

pub(crate) enum Opened {
    Batches(Batches),
    Libsvm(Box<PieceReader>),
    Table(Box<Table>),
    Store(Box<Store>),
}

impl Opened {
    /// Has it give only this rank's rows. A store is divided by whoever reads it.
    pub fn in_turns(mut self, turns: Turns) -> Self {
        match &mut self {
            Self::Libsvm(reader) => reader.turns = turns,
            Self::Table(table) => table.take_turns(turns),
            Self::Batches(_) | Self::Store(_) => {}
        }
        self
    }

    pub fn open(
        part: &Part,
        options: &ReadOptions,
        expected: &Expected,
        workspace: &Workspace,
    ) -> Result<Self> {
        if let Some(batches) = part.take_batches() {
            let flags = options.flags_for_tables().chain(options.names_columns().then_some("naming columns"));
            warn_of_idle_flags(flags, &batches.name, "not a table", workspace);
            return Ok(Self::Batches(batches));
        }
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
