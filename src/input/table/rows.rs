//! Turns a record's cells into a row: numbers as they are, and text as one feature for each value.
//!
//! A column is numbers or text throughout. One that mixes them is an error whichever comes first,
//! so the result does not depend on the order of the rows.

use std::collections::BTreeMap;

use super::cell::{self, Cell};
use super::dialect::Dialect;
use super::records::Record;
use super::schema::{Role, Schema, next_index};
use crate::error::Result;
use crate::input::label::LabelList;
use crate::input::row::weight_fault;
use crate::input::{
    Decimal, MISSING_LABEL, Missing, ParsedRow, RowBuilder, RowRules, TextOptions, label_code, quoted,
};
use crate::matrix::Precision;
use crate::memory::{Budget, Reservation};
use crate::runtime::Monitor;

type Fault = String;

pub(super) enum SchemaUse<'a> {
    Growing(&'a mut Schema, &'a mut Reservation),
    Fixed(&'a Schema),
}

impl SchemaUse<'_> {
    fn get(&self) -> &Schema {
        match self {
            Self::Growing(schema, _) => schema,
            Self::Fixed(schema) => schema,
        }
    }
}

pub(super) struct RowMaker<'a> {
    schema: SchemaUse<'a>,
    /// For each of the file's columns, its place in the schema.
    places: Vec<Option<usize>>,
    dialect: &'a Dialect,
    missing: Missing,
    rules: RowRules,
    budget: &'a Budget,
    row: RowBuilder,
    cells: Vec<Cell>,
    /// The file's column for each of the schema's labels.
    label_columns: Vec<Option<usize>>,
    labels: LabelList,
    multi_label: bool,
    skipped: u64,
    saw_legacy_text: bool,
    /// The first column with a whole number that f32 cannot hold, such as a timestamp.
    rounded: Option<usize>,
}

impl<'a> RowMaker<'a> {
    /// The inner error is a file whose columns do not match the schema.
    pub fn new(
        schema: SchemaUse<'a>,
        dialect: &'a Dialect,
        options: &TextOptions,
        rules: RowRules,
        budget: &'a Budget,
    ) -> Result<Result<Self, Fault>> {
        let mut row = RowBuilder::new(budget)?;
        row.make_room(dialect.names.len())?;
        let places = schema.get().match_columns(dialect, matches!(schema, SchemaUse::Growing(..)));
        let (missing, cells) = (options.missing, Vec::new());
        Ok(places.map(|places| Self {
            label_columns: schema
                .get()
                .label_places()
                .map(|own| places.iter().position(|&place| place == Some(own)))
                .collect(),
            schema,
            places,
            dialect,
            missing,
            rules,
            budget,
            row,
            cells,
            labels: LabelList::default(),
            multi_label: options.multi_label,
            skipped: 0,
            rounded: None,
            saw_legacy_text: dialect.has_legacy_names,
        }))
    }

    /// Says what the user should know once the file has been read.
    pub fn report(&self, file: &str, monitor: &dyn Monitor) {
        if self.skipped > 0 {
            monitor.note(&format!("{file}: rows skipped for a missing cell: {}", self.skipped));
        }
        if let Some(place) = self.rounded {
            let column = self.schema.get().describe(place);
            monitor.warning(&format!(
                "{file}: f32 rounds the whole numbers in {column}; subtract an offset, or use --precision f64"
            ));
        }
        if self.saw_legacy_text {
            monitor.warning(&format!(
                "{file} is not UTF-8, and was read as Windows-1252; give --encoding if it is not that"
            ));
        }
    }

    /// The row, unless it is to be skipped.
    pub fn make(&mut self, record: Record) -> Result<Option<ParsedRow<'_>>, Fault> {
        if record.len() != self.places.len() {
            return Err(format!(
                "the row has {} cell(s), and the table has {} columns",
                record.len(),
                self.places.len()
            ));
        }
        if !self.read_cells(record)? {
            self.skipped += 1;
            return Ok(None);
        }
        self.read_labels(record)?;
        let (mut count, mut weight) = (0, None);
        for (column, bytes) in record.cells().enumerate() {
            let (Some(place), cell) = (self.places[column], self.cells[column]) else { continue };
            if cell == Cell::Missing {
                continue;
            }
            self.saw_legacy_text |= !matches!(cell, Cell::Number(_)) && str::from_utf8(bytes).is_err();
            if self.schema.get().columns[place].role == Role::Weight && self.rules.labels_required {
                let number = if let Cell::Number(number) = cell { number } else { f64::NAN };
                if let Some(fault) = weight_fault(number) {
                    return Err(format!("the weight {} {fault}", quoted(bytes)));
                }
                weight = Some(number);
            } else if let Some((index, value)) = self.entry(place, cell, bytes)? {
                (self.row.indices[count], self.row.values[count]) = (index, value);
                count += usize::from(value != 0.0);
                if self.rules.precision == Precision::F32
                    && value.abs() > f64::from(1 << 24)
                    && f64::from(value as f32) != value
                    && value.fract() == 0.0
                {
                    self.rounded.get_or_insert(place);
                }
            }
        }
        if !self.row.ascends(count) {
            count = self.row.sort_and_sum(count, self.budget).map_err(|error| error.to_string())?;
        }
        let (indices, values) = (&self.row.indices[..count], &self.row.values[..count]);
        let LabelList { codes: labels, spelling } = &self.labels;
        Ok(Some(ParsedRow { line: record.line, labels, spelling, weight, indices, values }))
    }

    fn read_labels(&mut self, record: Record) -> Result<(), Fault> {
        self.labels.clear();
        for &column in &self.label_columns {
            let (cell, bytes) =
                column.map_or((Cell::Missing, &[][..]), |column| (self.cells[column], record.cell(column)));
            let text = cell::text(bytes);
            match cell {
                Cell::Missing if self.multi_label && column.is_some() => {}
                Cell::Missing => self.labels.push(MISSING_LABEL, b""),
                _ if self.multi_label => self.labels.read_set(text.as_bytes())?,
                Cell::Garbled => {
                    return Err(format!(
                        "the label {} is not a plain number; mend it, or see --decimal and --multi-label",
                        quoted(bytes)
                    ));
                }
                Cell::Number(_) if self.dialect.decimal == Decimal::Comma => {
                    self.labels.push(label_code(text.replace(',', ".").as_bytes())?, text.as_bytes())
                }
                _ => self.labels.push(label_code(text.as_bytes())?, text.as_bytes()),
            }
        }
        Ok(())
    }

    /// Returns false if the row has a missing cell and is to be skipped.
    fn read_cells(&mut self, record: Record) -> Result<bool, Fault> {
        self.cells.clear();
        for (column, bytes) in record.cells().enumerate() {
            if self.dialect.void[column] && !bytes.is_empty() {
                return Err(format!(
                    "column {0} has a value here, and neither a name nor a value in the first rows; give it a header",
                    column + 1
                ));
            }
            let schema = self.schema.get();
            let Some(place) =
                self.places[column].filter(|&place| schema.columns[place].role != Role::Ignored)
            else {
                self.cells.push(Cell::Missing);
                continue;
            };
            let (cell, role) = (Cell::read(bytes, self.dialect.decimal), &schema.columns[place].role);
            let is_label = role.is_for_training();
            match self.missing {
                _ if cell != Cell::Missing => {}
                _ if self.multi_label && *role == Role::Label && bytes.is_empty() => {}
                Missing::Skip => return Ok(false),
                _ if is_label && !self.rules.labels_required => {}
                Missing::Zero if !is_label => {}
                _ => {
                    let shown = if bytes.is_empty() { "empty".into() } else { quoted(bytes) };
                    let choices = if is_label {
                        "--missing skip to leave such rows out"
                    } else {
                        "--missing skip to leave such rows out, or --missing zero"
                    };
                    return Err(format!("{} is {shown}; give {choices}", schema.describe(place)));
                }
            }
            self.cells.push(cell);
        }
        Ok(true)
    }

    /// The feature that a cell sets, if the schema has or may gain one.
    fn entry(&mut self, place: usize, cell: Cell, bytes: &[u8]) -> Result<Option<(u32, f64)>, Fault> {
        if let SchemaUse::Growing(schema, _) = &mut self.schema
            && let role = &mut schema.columns[place].role
            && let Role::Undecided(index) = *role
        {
            *role = if cell == Cell::Text {
                Role::Categories { indices: BTreeMap::new(), declared: false }
            } else {
                Role::Number(index)
            };
        }
        let schema = self.schema.get();
        let fault = |what: &str| Err(format!("{} has {}, {what}", schema.describe(place), quoted(bytes)));
        let growing = matches!(self.schema, SchemaUse::Growing(..));
        match (&schema.columns[place].role, cell) {
            (&Role::Number(index), Cell::Number(value)) => self
                .rules
                .value_fault(value)
                .map_or(Ok(Some((index, value))), |why| fault(&format!("which {why}"))),
            (Role::Number(_), Cell::Garbled) => {
                fault("which is not a plain number; mend it, or see --decimal, --categorical and --ignore")
            }
            (Role::Number(_), _) if !growing => fault("and the model takes a number there"),
            (Role::Number(_), _) => {
                fault("and numbers elsewhere; mend it, or name the column in --categorical or --ignore")
            }
            (Role::Categories { declared: false, .. }, Cell::Number(_) | Cell::Garbled) if growing => {
                fault("and text elsewhere; mend it, or name the column in --categorical or --ignore")
            }
            (Role::Categories { indices, .. }, _) => {
                let category = cell::text(bytes);
                let known = indices.get(&*category).copied();
                Ok(known
                    .map_or_else(|| self.add_category(place, &category), |index| Ok(Some(index)))?
                    .map(|index| (index, 1.0)))
            }
            _ => Ok(None),
        }
    }

    fn add_category(&mut self, place: usize, category: &str) -> Result<Option<u32>, Fault> {
        let SchemaUse::Growing(schema, held) = &mut self.schema else { return Ok(None) };
        let index = next_index(&mut schema.last_index, category, held).ok_or_else(|| {
            format!(
                "{} has too many distinct values for --mem-limit; raise that, or --ignore it",
                schema.describe(place)
            )
        })?;
        if let Role::Categories { indices, .. } = &mut schema.columns[place].role {
            indices.insert(category.to_owned(), index);
        }
        Ok(Some(index))
    }
}
