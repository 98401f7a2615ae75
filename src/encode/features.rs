//! A batch's features, a column at a time: numbers as they are, and text as one feature for each value.
//!
//! A column is numbers or text throughout. One that mixes them is an error whichever comes first,
//! so the result does not depend on the order of the rows.

use super::category::{Buckets, Edition, Numbers, Spelling, padding};
use super::labels::shown;
use super::lane::{Fault, Lane, NO_FEATURE};
use super::new_categories::NewCategories;
use super::plan::Plan;
use super::recent::Key;
use super::schema::Schema;
use super::table_column::{RARE, Role, Source};
use super::unseen::UnseenCounts;
use super::vocabulary::Vocabulary;
use crate::matrix::Precision;
use crate::source::{Cell, CellReader, Meaning, Missing, Raw, seconds_of, truth_of};

const MEND: &str = "mend it, or name the column in --categorical or --ignore";

/// One column of the schema, in one batch.
#[derive(Clone, Copy)]
pub(super) struct Column<'a> {
    pub plan: &'a Plan,
    pub schema: &'a Schema,
    pub reader: &'a CellReader,
    pub slot: usize,
    pub place: usize,
}

impl<'a> Column<'a> {
    pub fn new(plan: &'a Plan, schema: &'a Schema, slot: usize) -> Self {
        let place = plan.slots[slot];
        Self { plan, schema, reader: plan.reader(place), slot, place }
    }

    pub fn role(self) -> &'a Role {
        &self.schema.columns[self.place].role
    }

    #[cold]
    pub fn fault(self, row: u32, raw: Raw, what: &str) -> Fault {
        (row, format!("{} has {}, {what}", self.schema.describe(self.place), shown(raw)))
    }

    #[cold]
    pub fn lacking(self, row: u32, raw: Raw) -> Fault {
        let cures = "--missing skip to leave such rows out, or --missing zero or mean";
        (row, format!("{} is {}; give {cures}", self.schema.describe(self.place), shown(raw)))
    }

    #[inline(always)]
    pub fn check(self, row: u32, raw: Raw, value: f64) -> Result<f64, Fault> {
        self.plan
            .rules
            .value_fault(value)
            .map_or(Ok(value), |why| Err(self.fault(row, raw, &format!("which {why}"))))
    }

    pub fn buckets(self) -> Option<Buckets> {
        let own = &self.schema.columns[self.place];
        let hashing = self.schema.reading.hashing.filter(|_| self.schema.is_hashed(own));
        hashing.map(|(first, bits)| Buckets::new(&own.name, first, bits))
    }

    /// The number that text stands for, in a column of one feature.
    fn number_in(self, row: u32, raw: Raw) -> Result<f64, Fault> {
        let text = if let Raw::Text(text) = raw { text } else { &[] };
        let (value, held, taken) = match self.role() {
            Role::Boolean(_) => (truth_of(text).map(f64::from), "only true and false", "true or false"),
            Role::Duration(_) => (seconds_of(text), "durations", "a duration"),
            _ => (None, "numbers", "a number"),
        };
        value.ok_or_else(|| match self.plan.learns {
            true => self.fault(row, raw, &format!("and {held} elsewhere; {MEND}")),
            false => self.fault(row, raw, &format!("and the model takes {taken} there")),
        })
    }

    /// Appends a cell's category to `name`. Returns whether it was UTF-8.
    pub fn spell(self, raw: Raw, name: &mut String) -> bool {
        let (spelling, start) = (self.plan.spelling, name.len());
        let Some(vocabulary) =
            self.role().vocabulary().filter(|_| !self.schema.is_hashed(&self.schema.columns[self.place]))
        else {
            return spelling.spell(raw, Numbers::ByValue, name);
        };
        let is_utf8 = spelling.spell(raw, Numbers::AsWritten, name);
        // A spelling that training never saw falls back to the equal number.
        if !self.plan.learns
            && spelling.edition >= Edition::Three
            && vocabulary.get(&name.as_bytes()[start..]).is_none()
        {
            let mut value = String::new();
            spelling.spell(raw, Numbers::ByValue, &mut value);
            if let Some((known, _)) = vocabulary.plainest(&value) {
                name.replace_range(start.., known);
            }
        }
        is_utf8
    }
}

impl Lane {
    /// The columns that it is made from must be encoded before it.
    pub fn encode_feature(&mut self, plan: &Plan, schema: &Schema, slot: usize) -> Result<(), Fault> {
        let column = Column::new(plan, schema, slot);
        let own = &schema.columns[column.place];
        match (&own.role, &own.source) {
            (_, Source::Product(factors)) => self.encode_product(column, factors),
            (Role::Categories { vocabulary, .. }, &Source::Curve { of, ref curve }) => {
                self.encode_curve(column, of as usize, curve, vocabulary.first_index())
            }
            (Role::Categories { vocabulary, .. }, &Source::Words { of, ref words }) => {
                self.encode_words(column, of as usize, words, vocabulary)
            }
            (&Role::Number(index) | &Role::Boolean(index) | &Role::Duration(index), _) => {
                self.encode_numbers(column, index)
            }
            (Role::Categories { vocabulary, declared }, _) => {
                self.encode_categories(column, vocabulary, *declared)
            }
            (&Role::Vector { first, size, .. }, _) => self.encode_vectors(column, first, size),
            _ => {
                let cells = self.cells(plan, column.place).filter(|_| plan.missing == Missing::Error);
                let mut all = cells
                    .iter()
                    .flat_map(|cells| self.kept.iter().map(|&row| (row, cells.get(row as usize))));
                all.find(|cell| column.reader.is_missing(cell.1))
                    .map_or(Ok(()), |(row, raw)| Err(column.lacking(row, raw)))
            }
        }
    }

    fn encode_numbers(&mut self, column: Column, index: u32) -> Result<(), Fault> {
        let (Column { plan, schema, reader, slot, place }, rows) = (column, self.batch.rows());
        let Some(cells) = plan.sources[place].map(|column| self.batch.cells(column)) else { return Ok(()) };
        let (indices, values) =
            (&mut self.indices[slot * rows..][..rows], &mut self.values[slot * rows..][..rows]);
        let filler = if plan.missing == Missing::Mean { schema.columns[place].mean(0) } else { 0.0 };
        let (is_boolean, mut padded) = (matches!(column.role(), Role::Boolean(_)), None);
        let is_term = schema.formula().is_none() || schema.design.terms.contains(&(place as u32));
        // Among durations that are written out, a bare number has no unit.
        let needs_unit = plan.learns
            && matches!(column.role(), Role::Duration(_))
            && !matches!(plan.declared[place].meaning, Meaning::Duration(_));
        for &row in self.kept.iter() {
            let raw = cells.get(row as usize);
            if let Raw::Text(text @ [b'0', b'0'..=b'9', ..]) = raw
                && padded.is_none()
                && padding(text) > 0
            {
                padded = Some(raw);
            }
            let value = match reader.read(raw) {
                Cell::Number(value) if needs_unit || (is_boolean && value != 0.0 && value != 1.0) => {
                    column.number_in(row, raw)?
                }
                Cell::Number(value) if value.abs() <= f64::from(1 << 24) => value,
                Cell::Number(value) => {
                    if plan.rules.precision == Precision::F32 && f64::from(value as f32) != value && is_term {
                        self.findings.rounded.get_or_insert(place);
                    }
                    column.check(row, raw, value)?
                }
                Cell::Missing if plan.missing == Missing::Error => return Err(column.lacking(row, raw)),
                Cell::Missing => filler,
                Cell::Garbled => {
                    return Err(column.fault(
                        row,
                        raw,
                        "which is not a plain number; mend it, or see --decimal, --categorical and --ignore",
                    ));
                }
                Cell::Text => column.number_in(row, raw)?,
            };
            (indices[row as usize], values[row as usize]) = (index, value);
        }
        self.findings.padded.extend(padded.filter(|_| plan.learns).map(|raw| (place, shown(raw))));
        Ok(())
    }

    fn encode_categories(
        &mut self,
        column: Column,
        vocabulary: &Vocabulary,
        declared: bool,
    ) -> Result<(), Fault> {
        let (Column { plan, reader, slot, place, .. }, rows, mut name) =
            (column, self.batch.rows(), String::new());
        let Some(source) = plan.sources[place] else { return Ok(()) };
        let (cells, buckets) = (self.batch.cells(source), column.buckets());
        let (words, codes) = cells.dictionary().unwrap_or_default();
        self.known.set_len(words).map_err(|error| (0, error.to_string()))?;
        self.known.fill(NO_FEATURE);
        self.values[slot * rows..][..rows].fill(1.0);
        let (indices, known) = (&mut self.indices[slot * rows..][..rows], &mut self.known[..]);
        let mut unknown = Unknown { column, new: &mut self.new, unseen: &mut self.findings.unseen };
        // A panel has the rows of one id together.
        let mut last = (f64::NAN, NO_FEATURE);
        for &row in self.kept.iter() {
            let remembered = codes.get(row as usize).and_then(|&code| known.get_mut(code as usize));
            if let Some(&mut index @ 1..) = remembered {
                indices[row as usize] = index;
                continue;
            }
            let raw = cells.get(row as usize);
            if let Raw::Number(number) = raw
                && number == last.0
            {
                indices[row as usize] = last.1;
                continue;
            }
            let key =
                if let (Raw::Text(text), None) = (raw, &remembered) { Key::new(slot, text) } else { None };
            if let Some(index) = key.and_then(|key| self.recent.get(key)) {
                indices[row as usize] = index;
                continue;
            }
            let is_missing = reader.is_missing(raw);
            // Most cells are spelled as their category is, and have passed the checks below before.
            let mut found = if let (Raw::Text(text), false, None) = (raw, is_missing, buckets) {
                vocabulary.get(text)
            } else {
                None
            };
            if found.is_none() {
                name.clear();
                match plan.missing {
                    Missing::Error if is_missing => return Err(column.lacking(row, raw)),
                    Missing::Zero if is_missing && plan.learns && column.schema.is_in_effect(place) => {
                        let cures = "and every row needs a level of it; give --missing skip, or mean for a level of its own";
                        return Err((
                            row,
                            format!("{} is {}, {cures}", column.schema.describe(place), shown(raw)),
                        ));
                    }
                    Missing::Zero if is_missing => continue,
                    _ if is_missing => {}
                    _ if matches!(raw, Raw::Vector { .. }) => {
                        return Err(column.fault(row, raw, "and a list cannot be a category"));
                    }
                    _ if plan.learns
                        && !declared
                        && !plan.declared[place].is_categorical
                        && reader.read(raw) != Cell::Text =>
                    {
                        return Err(column.fault(row, raw, &format!("and text elsewhere; {MEND}")));
                    }
                    // Edition 2 names a category by its first spelling, if that only has zeros before it.
                    _ if matches!((raw, buckets), (Raw::Text(text), None) if padding(text) > 0 && plan.spelling.edition == Edition::Two) => {
                        _ = Spelling { edition: Edition::One, ..plan.spelling }.spell(
                            raw,
                            Numbers::AsWritten,
                            &mut name,
                        )
                    }
                    _ => self.findings.has_legacy_text |= !column.spell(raw, &mut name),
                }
                found = unknown.find(row, slot * rows + row as usize, &name, vocabulary, buckets)?;
            }
            indices[row as usize] = found.unwrap_or(NO_FEATURE);
            if let (Raw::Number(number), Some(index)) = (raw, found) {
                last = (number, index);
            }
            key.zip(found).into_iter().for_each(|(key, index)| self.recent.set(key, index));
            remembered.into_iter().for_each(|index| *index = indices[row as usize]);
        }
        Ok(())
    }
}

/// Where a column's new categories wait to be numbered, or are counted if none are learnt.
pub(super) struct Unknown<'a> {
    pub column: Column<'a>,
    pub new: &'a mut NewCategories,
    pub unseen: &'a mut UnseenCounts,
}

impl Unknown<'_> {
    #[inline(always)]
    pub fn find(
        &mut self,
        row: u32,
        cell: usize,
        name: &str,
        vocabulary: &Vocabulary,
        buckets: Option<Buckets>,
    ) -> Result<Option<u32>, Fault> {
        self.column.plan.check_decoding(name).map_err(|cause| (row, cause))?;
        let found = buckets
            .map(|buckets| buckets.index_of(name.as_bytes()))
            .or_else(|| vocabulary.get(name.as_bytes()));
        let Column { plan, schema, slot, place, .. } = self.column;
        let source = &schema.columns[place].source;
        let pool = || {
            vocabulary
                .get(RARE.as_bytes())
                .filter(|_| matches!(source, Source::Levels { min_count: 2.., .. }))
        };
        let found = found.or_else(pool);
        match found {
            Some(_) => {}
            // Only a row of weight 0 can have a category that the survey did not meet.
            None if plan.learns && source.is_surveyed() => {}
            None if plan.learns => {
                self.new.add(row, slot, cell, name).map_err(|_| (row, schema.too_many_categories()))?
            }
            None => self.unseen.add(schema, place, name, plan.unseen).map_err(|cause| (row, cause))?,
        }
        Ok(found)
    }
}
