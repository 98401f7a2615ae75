//! Products of columns. A row has an entry for each way to take one of its entries from every factor.
//!
//! A product's category names all after the first factor that has categories: `x:B=y` in `A:B`, `x:B` if `B` is a
//! number, and `y` if `A` is. A missing cell counts as it does in its own column.

use std::fmt::Write;

use super::features::{Column, Unknown};
use super::lane::{Fault, Lane, NO_FEATURE};
use super::recent::Key;
use super::table_column::Role;
use crate::formula::MOST_FACTORS;
use crate::source::{Missing, Raw};

struct Product<'a> {
    column: Column<'a>,
    factors: Vec<Column<'a>>,
    omitted: &'a [Option<u32>],
    name: String,
}

impl Lane {
    pub fn encode_product(&mut self, column: Column, factors: &[u32]) -> Result<(), Fault> {
        let Column { plan, schema, slot, .. } = column;
        if matches!(column.role(), Role::Undecided(_)) {
            return Ok(());
        }
        let factors =
            factors.iter().map(|&place| Column::new(plan, schema, plan.slot_of[place as usize])).collect();
        let omitted = plan.omitted.get(&slot).map_or(&[][..], Vec::as_slice);
        let mut product = Product { column, factors, omitted, name: String::new() };
        let count = product.factors.len();
        if !product.factors.iter().any(|factor| self.has_lists(factor.slot)) {
            for turn in 0..self.kept.len() {
                let (row, mut cells) = (self.kept[turn], [0; MOST_FACTORS]);
                cells
                    .iter_mut()
                    .zip(&product.factors)
                    .for_each(|(cell, own)| *cell = self.entries(own.slot, row as usize).start);
                let cell = self.entries(slot, row as usize).start;
                if let Some(entry) = self.multiply(&mut product, row, &cells[..count], cell)? {
                    (self.indices[cell], self.values[cell]) = entry;
                }
            }
            return Ok(());
        }
        let mut spans = Vec::new();
        self.fill_lists(slot, |lane, row| {
            spans.clear();
            spans.extend(product.factors.iter().map(|factor| lane.entries(factor.slot, row as usize)));
            for mut way in 0..spans.iter().fold(1usize, |ways, span| ways.saturating_mul(span.len())) {
                let mut cells = [0; MOST_FACTORS];
                for (cell, span) in cells.iter_mut().zip(&spans) {
                    (*cell, way) = (span.start + way % span.len(), way / span.len());
                }
                if let Some((index, value)) =
                    lane.multiply(&mut product, row, &cells[..count], lane.indices.len())?
                {
                    lane.push_entry(row, index, value)?;
                }
            }
            Ok(())
        })
    }

    /// The entry for the factors' `cells`, which will go to `cell`. A new category has no feature yet.
    #[inline(always)]
    fn multiply(
        &mut self,
        product: &mut Product,
        row: u32,
        cells: &[usize],
        cell: usize,
    ) -> Result<Option<(u32, f64)>, Fault> {
        let (column, value) = (product.column, cells.iter().map(|&own| self.values[own]).product::<f64>());
        let mut indices = [NO_FEATURE; MOST_FACTORS];
        indices.iter_mut().zip(cells).for_each(|(index, &own)| *index = self.indices[own]);
        if value == 0.0 || product.omitted.iter().zip(indices).any(|(omitted, index)| *omitted == Some(index))
        {
            return Ok(None);
        }
        let (indices, vocabulary) = match column.role() {
            Role::Categories { vocabulary, .. } => (&indices[..cells.len()], vocabulary),
            role => return Ok(role.index().zip(Some(column.check(row, Raw::Number(value), value)?))),
        };
        // The factors' features stand for their categories, unless those are new or hashed.
        let is_known = column.schema.reading.hashing.is_none() && !indices.contains(&NO_FEATURE);
        let key = Key::new(column.slot, bytemuck::cast_slice(indices)).filter(|_| is_known);
        let mut found = key.and_then(|key| self.recent.get(key));
        if found.is_none() {
            if !self.name_product(product, row, indices) {
                return Ok(None);
            }
            let mut unknown = Unknown { column, new: &mut self.new, unseen: &mut self.findings.unseen };
            found = unknown.find(row, cell, &product.name, vocabulary, column.buckets())?;
            key.zip(found).into_iter().for_each(|(key, index)| self.recent.set(key, index));
        }
        let value = column.check(row, Raw::Number(value), value)?;
        Ok(found.or(column.plan.learns.then_some(NO_FEATURE)).map(|index| (index, value)))
    }

    /// Returns false if a factor has no category, as a missing one that counts as zero has not.
    fn name_product(&self, Product { factors, name, .. }: &mut Product, row: u32, indices: &[u32]) -> bool {
        let mut has_begun = false;
        name.clear();
        for (factor, &index) in factors.iter().zip(indices) {
            let (Column { plan, schema, reader, place, .. }, own) =
                (*factor, &factor.schema.columns[factor.place]);
            if has_begun {
                name.extend([":", &own.name, if own.role.has_categories() { "=" } else { "" }]);
            }
            has_begun |= own.role.has_categories();
            match (&own.role, self.cells(plan, place).map(|cells| cells.get(row as usize))) {
                (Role::Boolean(_), _) => name.push_str("true"),
                (Role::Categories { .. }, None) if schema.is_hashed(own) => {
                    _ = write!(name, "{}", index - schema.hashed().start)
                }
                (Role::Categories { vocabulary, .. }, _) if own.source.is_surveyed() => {
                    match vocabulary.name_of(index) {
                        Some(level) => name.push_str(level),
                        None => return false,
                    }
                }
                (Role::Categories { .. }, Some(raw)) if !reader.is_missing(raw) => {
                    _ = factor.spell(raw, name)
                }
                (Role::Categories { .. }, _) if plan.missing == Missing::Zero => return false,
                _ => {}
            }
        }
        true
    }
}
