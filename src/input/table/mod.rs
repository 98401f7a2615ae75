//! CSV and its kin. A table is read on one thread, so that categories are numbered alike in every run.

mod cell;
mod dialect;
mod records;
mod rows;
mod schema;
mod sniff;
mod unite;

use dialect::Dialect;
use records::Splitter;
use rows::{RowMaker, SchemaUse};
pub(crate) use schema::Schema;
use sniff::looks_like_a_table;

use super::{ParsedRow, Piece, PieceReader, RowRules, TextFormat, TextOptions};
use crate::error::{Error, Result};
use crate::memory::Reservation;
use crate::runtime::Workspace;

/// What the columns of a table mean.
pub(crate) enum Columns<'a> {
    /// Worked out from the first file, with the memory that it takes. New categories are added.
    Learn(&'a mut Option<(Schema, Reservation)>),
    /// As a model has them. New categories and columns score nothing.
    Known(&'a Schema),
    /// Numbers without a header, for a model of numbered features.
    Numbered,
}

/// Hands every row of a table to `take`.
pub(crate) fn read_table(
    reader: &mut PieceReader,
    columns: Columns,
    options: &TextOptions,
    rules: RowRules,
    workspace: &Workspace,
    mut take: impl FnMut(ParsedRow) -> Result<()>,
) -> Result<()> {
    let (name, budget, mut piece) =
        (reader.name().to_owned(), &workspace.budget, Piece::new(&workspace.budget)?);
    if !reader.next(&mut piece)? {
        return Ok(());
    }
    let in_file = |fault: String| Error::input(format!("{name}: {fault}"));
    let known = match &columns {
        Columns::Learn(learnt) => learnt.as_ref().map(|learnt| &learnt.0),
        Columns::Known(schema) => Some(*schema),
        Columns::Numbered => None,
    };
    let dialect = Dialect::detect(piece.text(), options, known, budget).map_err(in_file)?;
    let new_schema = || Schema::new(&dialect, options).map_err(in_file);
    let numbered;
    let schema = match columns {
        Columns::Known(schema) => SchemaUse::Fixed(schema),
        Columns::Numbered if dialect.has_header => {
            return Err(in_file(
                "its columns have names, and the model was trained on numbered features".into(),
            ));
        }
        Columns::Numbered => {
            numbered = new_schema()?.with_numbers_only();
            SchemaUse::Fixed(&numbered)
        }
        Columns::Learn(Some((schema, held))) => SchemaUse::Growing(schema, held),
        Columns::Learn(nothing_yet) => {
            let schema = new_schema()?;
            workspace.monitor.note(&format!("{name}: {dialect}; {}", schema.describe_labels()));
            let held = budget.reserve(schema.columns_cost(), "the names of the columns")?;
            let (schema, held) = nothing_yet.insert((schema, held));
            SchemaUse::Growing(schema, held)
        }
    };
    let mut maker = RowMaker::new(schema, &dialect, options, rules, budget)?.map_err(in_file)?;
    let mut splitter = Splitter::new(dialect.delimiter, budget)?;
    loop {
        splitter.split(&name, piece.text(), piece.first_line, |record| {
            let row = if record.line < dialect.first_row_line { Ok(None) } else { maker.make(record) };
            row.map_err(|fault| Error::at_line(&name, record.line, fault))?.map_or(Ok(()), &mut take)
        })?;
        if !reader.next(&mut piece)? {
            break;
        }
    }
    splitter.finish(&name)?;
    maker.report(&name, &*workspace.monitor);
    Ok(())
}

pub(crate) fn is_table(reader: &mut PieceReader, options: &TextOptions) -> Result<bool> {
    let (name, expected) = (reader.name().to_owned(), options.expects_table || options.header.is_some());
    let text = reader.peek()?;
    let looks_like_one = text.map(|text| looks_like_a_table(text, expected));
    if text.is_some_and(|text| text.get(257..262) == Some(b"ustar") && text.contains(&0)) {
        return Err(Error::input(format!("{name} is a tar archive; unpack it")));
    }
    let is_table = options
        .format
        .map(|format| format == TextFormat::Csv)
        .or(options.delimiter.map(|_| true))
        .or(looks_like_one);
    if is_table == Some(false) && options.names_columns() {
        return Err(Error::usage(format!(
            "{} is LIBSVM text, which has no columns for --label, --ignore, --categorical or --weight-column",
            name
        )));
    }
    Ok(is_table == Some(true))
}
