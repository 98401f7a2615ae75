//! One thread's batch, on its way from typed columns to rows.

use std::collections::BTreeMap;
use std::ops::Range;

use super::keep_cell;
use super::network::sort_rows;
use super::new_categories::NewCategories;
use super::plan::Plan;
use super::recent::Recent;
use super::schema::Schema;
use super::table_column::Role;
use super::unseen::UnseenCounts;
use crate::error::Result;
use crate::formula::WordRoom;
use crate::memory::{Budget, Buffer};
use crate::source::{Batch, Cell, Cells, Fill, LabelList, Missing, ParsedRow, Raw, RowBuilder};

const PURPOSE: &str = "reading a table";

/// No column has this index.
pub(super) const NO_FEATURE: u32 = 0;

pub(super) struct Lane {
    pub batch: Batch,
    pub fill: Option<Fill>,
    /// The rows that are not skipped, up to the first fault.
    pub kept: Buffer<u32>,
    /// For each of the plan's slots in turn, each row's feature and value. After those come the entries of lists.
    pub indices: Buffer<u32>,
    pub values: Buffer<f64>,
    /// For each slot in which a row has a list of entries, where its spans begin; and each row's span of those.
    lists: Vec<Option<usize>>,
    spans: Buffer<[u32; 2]>,
    pub words: WordRoom,
    /// For each label column in turn each row's code, and then the rows' weights, offsets, folds and keys.
    pub labels: Buffer<f64>,
    pub new: NewCategories,
    /// For each word of a dictionary, its feature once that is known.
    pub known: Buffer<u32>,
    pub recent: Recent,
    pub findings: Findings,
    pub is_encoded: bool,
    /// The earliest, with its row.
    fault: Option<(u32, String)>,
    row: RowBuilder,
    order: Buffer<u64>,
}

/// What the user may need to hear of.
#[derive(Default)]
pub(super) struct Findings {
    pub rows: u64,
    pub skipped: u64,
    pub has_legacy_text: bool,
    /// The first column with a number whose units f32 cannot hold, such as a timestamp.
    pub rounded: Option<usize>,
    /// Rows of weight 0 whose offset or exposure is none.
    pub without_offset: u64,
    /// The columns of numbers that are written as codes are, each with the first such cell.
    pub padded: BTreeMap<usize, String>,
    pub unseen: UnseenCounts,
}

impl Findings {
    pub fn add(&mut self, other: &Self) {
        (self.rows, self.skipped) = (self.rows + other.rows, self.skipped + other.skipped);
        (self.has_legacy_text, self.rounded) =
            (self.has_legacy_text | other.has_legacy_text, self.rounded.or(other.rounded));
        self.without_offset += other.without_offset;
        for (&place, cell) in &other.padded {
            self.padded.entry(place).or_insert_with(|| cell.clone());
        }
        self.unseen.join(&other.unseen);
    }
}

/// A fault in one row.
pub(super) type Fault = (u32, String);

impl Lane {
    pub fn new(budget: &Budget) -> Result<Self> {
        Ok(Self {
            batch: Batch::new(budget)?,
            fill: None,
            kept: Buffer::with_capacity(budget, 0, PURPOSE)?,
            indices: Buffer::with_capacity(budget, 0, PURPOSE)?,
            values: Buffer::with_capacity(budget, 0, PURPOSE)?,
            lists: Vec::new(),
            spans: Buffer::with_capacity(budget, 0, PURPOSE)?,
            words: WordRoom::new(budget)?,
            labels: Buffer::with_capacity(budget, 0, PURPOSE)?,
            new: NewCategories::new(budget)?,
            known: Buffer::with_capacity(budget, 0, PURPOSE)?,
            recent: Recent::new(budget)?,
            findings: Findings::default(),
            is_encoded: false,
            fault: None,
            row: RowBuilder::new(budget)?,
            order: Buffer::with_capacity(budget, 0, PURPOSE)?,
        })
    }

    /// Finishes reading the batch, and picks its rows.
    pub fn begin(&mut self, plan: &Plan) -> Result<()> {
        self.fill.take().map_or(Ok(()), |fill| fill(&mut self.batch))?;
        let rows = self.batch.rows();
        self.kept.set_len(rows)?;
        (0..).zip(self.kept.iter_mut()).for_each(|(row, kept)| *kept = row);
        if plan.skips_unlabelled || !self.batch.left_out.is_empty() {
            let column =
                |place: usize| plan.sources[place].or(plan.inputs[place].as_ref().map(|own| own.column));
            let labels = plan.label_inputs.iter().filter(|_| plan.skips_unlabelled);
            let labels =
                labels.filter_map(|&place| Some((self.batch.cells(column(place)?), plan.reader(place))));
            let has_labels = |&row: &u32| {
                labels.clone().all(|(cells, reader)| match reader.read(cells.get(row as usize)) {
                    Cell::Number(number) => !plan.missing_labels.contains(&number),
                    cell => cell != Cell::Missing,
                })
            };
            let kept: Vec<u32> = (0..rows as u32)
                .filter(|row| self.batch.left_out.binary_search(row).is_err() && has_labels(row))
                .collect();
            self.kept.clear();
            self.kept.extend_from_slice(&kept)?;
        }
        self.fault = None;
        self.compute(plan)?;
        let (wanted, weight) = (self.kept.len() as u64, plan.weight.as_ref().map(|weight| weight.0));
        for (place, &source) in
            plan.sources.iter().chain([&weight]).enumerate().filter(|_| plan.missing == Missing::Skip)
        {
            let Some(cells) = source.map(|column| self.batch.cells(column)) else { continue };
            let (may_be_empty, mut count) = (plan.multi_label && plan.labels.contains(&place), 0);
            let reader = if place < plan.sources.len() { plan.reader(place) } else { plan.weight_reader() };
            for turn in 0..self.kept.len() {
                self.kept[count] = self.kept[turn];
                count += usize::from(match cells.get(self.kept[turn] as usize) {
                    Raw::Null | Raw::Text([]) => may_be_empty,
                    Raw::Vector { values, .. } => !values.iter().any(|value| value.is_nan()),
                    raw => !reader.is_missing(raw),
                });
            }
            self.kept.truncate(count);
        }
        let kept = self.kept.len() as u64;
        self.findings = Findings { rows: kept, skipped: wanted - kept, ..Findings::default() };
        self.is_encoded = false;
        self.lists.clear();
        self.lists.resize(plan.slots.len(), None);
        self.spans.clear();
        self.new.clear();
        self.indices.set_len(rows * plan.slots.len())?;
        self.indices.fill(NO_FEATURE);
        self.values.set_len(rows * plan.slots.len())?;
        self.labels.set_len(rows * (plan.labels.len() + 3 + plan.row_keys.len()))
    }

    #[inline(always)]
    pub fn cells(&self, plan: &Plan, place: usize) -> Option<Cells<'_>> {
        plan.sources[place].map(|column| self.batch.cells(column))
    }

    /// The cells of a column that are not missing.
    pub fn values_in<'a>(&'a self, plan: &'a Plan, place: usize) -> impl Iterator<Item = Raw<'a>> {
        let cells = self.cells(plan, place).into_iter();
        let all = cells.flat_map(|cells| self.kept.iter().map(move |&row| cells.get(row as usize)));
        all.filter(move |&raw| !plan.reader(place).is_missing(raw))
    }

    /// Whether the batch must wait its turn: it may be the first to show what a column holds, or its missing
    /// cells may yet be a category.
    pub fn decides_a_column(&self, plan: &Plan, schema: &Schema) -> bool {
        let is_undecided = |&&place: &&usize| matches!(schema.columns[place].role, Role::Undecided(_));
        let mut undecided = plan.slots.iter().filter(is_undecided);
        undecided.any(|&place| {
            plan.sources[place].is_none()
                || plan.missing == Missing::Mean
                || self.values_in(plan, place).next().is_some()
        })
    }

    /// Has `fill` append each kept row's entries, which are a list in this slot.
    #[inline(always)]
    pub fn fill_lists(
        &mut self,
        slot: usize,
        mut fill: impl FnMut(&mut Self, u32) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let first = self.spans.len();
        self.spans.append(self.batch.rows()).map_err(|error| (0, error.to_string()))?.fill([0; 2]);
        self.lists[slot] = Some(first);
        for turn in 0..self.kept.len() {
            let (row, start) = (self.kept[turn], self.indices.len());
            fill(self, row)?;
            let end = u32::try_from(self.indices.len())
                .map_err(|_| (row, "the rows have too many features".to_owned()))?;
            self.spans[first + row as usize] = [start as u32, end];
        }
        Ok(())
    }

    #[inline(always)]
    pub fn push_entry(&mut self, row: u32, index: u32, value: f64) -> Result<(), Fault> {
        self.indices
            .push(index)
            .and_then(|()| self.values.push(value))
            .map_err(|error| (row, error.to_string()))
    }

    pub fn has_lists(&self, slot: usize) -> bool {
        self.lists[slot].is_some()
    }

    /// Where a row's entries of a slot are among the indices and the values.
    #[inline(always)]
    pub fn entries(&self, slot: usize, row: usize) -> Range<usize> {
        let [start, end] = match self.lists[slot] {
            Some(first) => self.spans[first + row].map(|end| end as usize),
            None => [0, 1].map(|end| slot * self.batch.rows() + row + end),
        };
        start..end
    }

    /// Later columns are then searched only for earlier faults.
    pub fn note(&mut self, outcome: Result<(), Fault>) {
        if let Err(fault) = outcome {
            self.kept.truncate(self.kept.partition_point(|&row| row < fault.0));
            self.fault = Some(fault);
        }
    }

    pub fn verdict(&mut self, plan: &Plan) -> Result<()> {
        self.fault
            .take()
            .map_or(Ok(()), |(row, cause)| Err(plan.fault_at(self.batch.lines[row as usize], &cause)))
    }

    #[inline(always)]
    pub fn for_each_row(&mut self, plan: &Plan, mut take: impl FnMut(ParsedRow) -> Result<()>) -> Result<()> {
        let (rows, slots, mut labels) = (self.batch.rows(), plan.slots.len(), LabelList::default());
        self.row.make_room(slots)?;
        let (of_sample, offset) =
            (usize::from(plan.row_keys.sample), (!plan.offsets.is_empty()).then_some(1));
        let parts = (3..3 + of_sample)
            .chain(offset)
            .chain(3 + of_sample..3 + plan.row_keys.len())
            .chain(plan.fold.map(|_| 2));
        let starts_of_extras: Vec<usize> = parts.map(|part| (plan.labels.len() + part) * rows).collect();
        let mut extras = vec![0.0; starts_of_extras.len()];
        let (mut starts, mut lists) = (Vec::new(), Vec::new());
        for &(slot, reference) in &plan.terms {
            if self.has_lists(slot) {
                lists.push(slot)
            } else {
                starts.push(slot * rows)
            }
            if let Some(reference) = reference {
                let own = self.indices[slot * rows..][..rows].iter_mut();
                own.for_each(|index| *index = if *index == reference { NO_FEATURE } else { *index });
            }
        }
        sort_rows(&mut self.indices, &mut self.values, rows, &mut starts);
        for turn in 0..self.kept.len() {
            let (row, mut count) = (self.kept[turn] as usize, 0);
            let (indices, values) = (&mut self.row.indices[..slots], &mut self.row.values[..slots]);
            let (all_indices, all_values) = (&self.indices[..], &self.values[..]);
            let (mut last, mut ascends) = (NO_FEATURE, true);
            for start in &starts {
                let (index, value) = (all_indices[start + row], all_values[start + row]);
                (indices[count], values[count]) = (index, value);
                count += usize::from((index != NO_FEATURE) & (value != 0.0));
                ascends &= (index > last) | (index == NO_FEATURE);
                last = last.max(index);
            }
            if !lists.is_empty() {
                for &slot in &lists {
                    count = self.merge_list(self.entries(slot, row), count)?;
                }
                ascends = self.row.ascends(count);
            }
            if !ascends {
                count = self.sort_row(count)?;
            }
            let weight = self.labels_of(plan, row, &mut labels);
            // A row that is predicted needs no labels, and carries its kept cells in place of their spelling.
            if !plan.kept_columns.is_empty() {
                labels.clear();
                for &column in &plan.kept_columns {
                    keep_cell(&mut labels.spelling, self.batch.cells(column).get(row));
                }
            }
            let (indices, values) = (&self.row.indices[..count], &self.row.values[..count]);
            extras
                .iter_mut()
                .zip(&starts_of_extras)
                .for_each(|(extra, start)| *extra = self.labels[start + row]);
            take(ParsedRow {
                keys: &extras[..of_sample],
                extras: &extras[of_sample..],
                line: self.batch.lines[row],
                labels: &labels.codes,
                spelling: &labels.spelling,
                weight,
                indices,
                values,
            })?;
        }
        Ok(())
    }

    /// Adds these `cells` to the row's `count` entries. If both ascend, all do. Returns how many there are.
    #[inline(always)]
    fn merge_list(&mut self, cells: Range<usize>, count: usize) -> Result<usize> {
        let total = count + cells.len();
        self.row.make_room(total)?;
        let (indices, values, mut left) =
            (&mut self.row.indices[..total], &mut self.row.values[..total], count);
        for (before, (&index, &value)) in
            self.indices[cells.clone()].iter().zip(&self.values[cells]).enumerate().rev()
        {
            while left > 0 && indices[left - 1] > index {
                (indices[left + before], values[left + before]) = (indices[left - 1], values[left - 1]);
                left -= 1;
            }
            (indices[left + before], values[left + before]) = (index, value);
        }
        Ok(total)
    }

    /// Hashing can give two columns one feature, whose values are then summed. Returns how many entries are left.
    #[inline(always)]
    fn sort_row(&mut self, count: usize) -> Result<usize> {
        self.order.set_len(2 * count)?;
        let (keys, copies) = self.order.split_at_mut(count);
        let (indices, values) = (&mut self.row.indices[..count], &mut self.row.values[..count]);
        for place in 0..count {
            (keys[place], copies[place]) =
                (u64::from(indices[place]) << 32 | place as u64, values[place].to_bits());
        }
        keys.sort_unstable();
        let mut left = 0;
        for repeats in keys.chunk_by(|one, next| one >> 32 == next >> 32) {
            indices[left] = (repeats[0] >> 32) as u32;
            values[left] = repeats.iter().map(|&key| f64::from_bits(copies[key as u32 as usize])).sum();
            left += usize::from(values[left] != 0.0);
        }
        Ok(left)
    }
}
