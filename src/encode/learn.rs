//! What a schema learns from batches. They come in the order of the rows, so that every run numbers features alike.

use std::collections::BTreeMap;

use super::Variants;
use super::category::Edition;
use super::lane::{Fault, Findings, Lane};
use super::plan::Plan;
use super::schema::Schema;
use super::table_column::{Role, Source, TableColumn};
use super::vocabulary::Vocabulary;
use crate::error::Result;
use crate::memory::{Budget, Reservation};
use crate::runtime::Workspace;
use crate::source::{Cell, Fileset, Meaning, Raw, seconds_of, truth_of};

/// A schema that may still grow, with the memory that it takes.
pub(crate) struct Learnt {
    pub schema: Schema,
    pub(super) held: Reservation,
    /// Of the tables that it has read.
    pub(super) rows: u64,
    /// The columns that are read as numbers and may be codes, each with the reason to think so.
    pub(super) likely_codes: BTreeMap<usize, String>,
    /// Whether rows were read before it was known what one of the columns holds.
    pub met_blank_column: bool,
    /// Whether it has only seen a header.
    pub(super) is_new: bool,
}

impl Learnt {
    pub fn new(schema: Schema, budget: &Budget) -> Result<Self> {
        Ok(Self {
            held: budget
                .reserve(schema.bytes_needed() + schema.lookup_bytes(), "the names of the features")?,
            schema,
            rows: 0,
            likely_codes: BTreeMap::new(),
            met_blank_column: false,
            is_new: false,
        })
    }

    /// For genotypes without a table.
    pub fn of_phenotype(budget: &Budget) -> Result<Self> {
        let columns = vec![TableColumn::new("phenotype".into(), Role::Label)];
        Self::new(Schema { has_header: true, columns, ..Schema::default() }, budget)
    }

    /// Numbers them after the table's features.
    pub fn add_variants(&mut self, fileset: &Fileset, workspace: &Workspace) -> Result<()> {
        let variants = Variants::read(fileset, self.schema.last_index + 1, &mut self.held, workspace)?;
        (self.schema.last_index, self.schema.variants) = (variants.indices().end - 1, Some(variants));
        Ok(())
    }

    pub fn forget_means(&mut self) {
        self.schema.columns.iter_mut().for_each(|column| column.totals.fill([0.0; 2]));
    }

    /// Gives back what only learning needed.
    pub fn finish(mut self) -> (Schema, Reservation) {
        for column in &mut self.schema.columns {
            if let Role::Categories { vocabulary, .. } = &mut column.role {
                if column.source.is_surveyed() { vocabulary.forget_table() } else { vocabulary.finish() }
            }
        }
        self.held.shrink_to(self.schema.bytes_needed());
        (self.schema, self.held)
    }

    /// The index of a column's category, which is given the next if it is new.
    pub(super) fn index_of(&mut self, place: usize, name: &str) -> Result<u32, String> {
        let Role::Categories { vocabulary, .. } = &mut self.schema.columns[place].role else {
            unreachable!()
        };
        let (last, held) = (&mut self.schema.last_index, &mut self.held);
        let found = vocabulary.get(name.as_bytes()).or_else(|| {
            held.grow(Vocabulary::bytes_to_add(name)).ok()?;
            *last = last.checked_add(1)?;
            vocabulary.insert(name, *last).map(|()| *last)
        });
        found.ok_or_else(|| self.schema.too_many_categories())
    }

    pub(super) fn make_vector(&mut self, place: usize, size: u32) -> Result<(), String> {
        let (first, column) = (self.schema.last_index.saturating_add(1), &self.schema.columns[place]);
        if first.checked_add(size).is_none() || self.held.grow(column.vector_bytes(size)).is_err() {
            return Err(format!(
                "{} has lists of {size} numbers, too many for --mem-limit",
                self.schema.describe(place)
            ));
        }
        self.schema.last_index += size;
        self.schema.columns[place].role = Role::Vector { first, size, names: Default::default() };
        Ok(())
    }

    /// A column holds what the file declares or its first values are, and a product what its columns make it.
    pub(super) fn decide_columns(&mut self, lane: &Lane, plan: &Plan) -> Result<(), Fault> {
        for &place in &plan.slots {
            let Role::Undecided(index) = self.schema.columns[place].role else { continue };
            let (role_of, declared) =
                (|&place: &u32| &self.schema.columns[place as usize].role, &plan.declared[place]);
            let are_all = |fits: fn(&[u8]) -> bool| {
                self.schema.edition >= Edition::Three
                    && lane.values_in(plan, place).all(|raw| matches!(raw, Raw::Text(text) if fits(text)))
            };
            self.schema.columns[place].role =
                match (lane.values_in(plan, place).next(), &self.schema.columns[place].source) {
                    (Some(Raw::Vector { size, .. }), _) => {
                        self.make_vector(place, size).map_err(|cause| (0, cause))?;
                        continue;
                    }
                    _ if declared.is_categorical => Role::categories(true),
                    _ if matches!(declared.meaning, Meaning::Duration(_)) => Role::Duration(index),
                    (Some(_), _) if are_all(|text| truth_of(text).is_some()) => Role::Boolean(index),
                    (Some(_), _) if are_all(|text| seconds_of(text).is_some()) => Role::Duration(index),
                    (Some(raw), _) if plan.reader(place).read(raw) == Cell::Text => Role::categories(false),
                    (Some(_), _) => Role::Number(index),
                    (None, Source::Product(factors)) => {
                        let any = |is_so: fn(&Role) -> bool| factors.iter().map(role_of).any(is_so);
                        if any(|role| matches!(role, Role::Vector { .. })) {
                            return Err((
                                0,
                                "a product, as of --interact, cannot take a column of lists".into(),
                            ));
                        } else if any(|role| matches!(role, Role::Undecided(_))) {
                            continue;
                        }
                        if any(Role::has_categories) { Role::categories(true) } else { Role::Number(index) }
                    }
                    (None, _) => continue,
                };
        }
        Ok(())
    }

    /// Notes the columns of numbers that a file has typed or written as codes are.
    pub(super) fn note_likely_codes(&mut self, findings: &Findings, plan: &Plan) {
        for &place in &plan.slots {
            let reason = match (&self.schema.columns[place].role, findings.padded.get(&place)) {
                (Role::Number(_), Some(cell)) => format!("has leading zeros, as in {cell}"),
                (Role::Number(_), _) if matches!(plan.declared[place].meaning, Meaning::String) => {
                    "is typed as text".into()
                }
                _ => continue,
            };
            self.likely_codes.entry(place).or_insert(reason);
        }
    }

    pub(super) fn number_categories(&mut self, lane: &mut Lane, plan: &Plan) -> Result<(), Fault> {
        let last = lane.kept.last().copied();
        for ([row, slot, cell], name) in lane.new.in_order().take_while(|new| Some(new.0[0]) <= last) {
            lane.indices[cell as usize] =
                self.index_of(plan.slots[slot as usize], &name).map_err(|cause| (row, cause))?;
        }
        Ok(())
    }

    /// Adds the numbers of the rows that have a weight to their columns' totals.
    pub(super) fn add_to_means(&mut self, lane: &Lane, plan: &Plan) {
        for (slot, &place) in plan.slots.iter().enumerate() {
            let (column, Some(cells)) = (&mut self.schema.columns[place], lane.cells(plan, place)) else {
                continue;
            };
            let size = match column.role {
                Role::Vector { size, .. } => size as usize,
                _ if column.role.index().is_some() => 1,
                _ => continue,
            };
            column.totals.resize(size, [0.0; 2]);
            let mut rows = 0.0;
            for row in lane
                .kept
                .iter()
                .map(|&row| row as usize)
                .filter(|&row| lane.weight_of(plan, row) != Some(0.0))
            {
                match cells.get(row) {
                    raw if plan.reader(place).is_missing(raw) => continue,
                    Raw::Vector { positions, values, .. } => {
                        for (&position, &value) in positions.iter().zip(values) {
                            let [sum, count] = &mut column.totals[position as usize];
                            if value.is_nan() { *count -= 1.0 } else { *sum += value }
                        }
                    }
                    _ => column.totals[0][0] += lane.values[slot * lane.batch.rows() + row],
                }
                rows += 1.0;
            }
            column.totals.iter_mut().for_each(|[_, count]| *count += rows);
        }
    }
}
