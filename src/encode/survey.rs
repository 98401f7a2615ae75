//! What terms learn from the rows before any has features: the order of dates, knots, edges, and counts of categories
//! and of n-grams. All of it comes from exact counts, so it does not depend on the limit or on the threads.

use xxhash_rust::xxh3::xxh3_64;

use super::category::Numbers;
use super::features::Column;
use super::lane::Lane;
use super::lists::words_in;
use super::plan::Plan;
use super::read::take_batch;
use super::schema::Schema;
use super::table_column::{RARE, Role, Source};
use super::vocabulary::{BATCH, Vocabulary, in_batches};
use super::{Learnt, TableJob};
use crate::error::{Error, Result};
use crate::formula::{DateOrder, DateReader, Reading};
use crate::memory::Buffer;
use crate::runtime::{Workspace, relay};
use crate::source::{Missing, Raw, quoted};

/// Counts the rows that have each value, for terms that are numbered from 0.
pub(crate) trait Counter: Send {
    fn add_row(&mut self, term: usize);

    /// Its name is its bytes, and its key sorts as it does.
    fn add_number(&mut self, term: usize, number: f64) -> Result<()>;

    /// Says that this key will soon be added.
    fn prefetch(&self, term: usize, key: u64);

    /// Values are told apart by their keys alone.
    fn add(&mut self, term: usize, key: u64, name: &[u8]) -> Result<()>;
}

impl Schema {
    /// The places of the columns that learn from counts.
    pub fn surveyed(&self) -> Vec<usize> {
        (0..self.columns.len()).filter(|&place| self.columns[place].source.is_surveyed()).collect()
    }

    /// The places of the columns of dates whose order is still to be found.
    pub fn open_dates(&self) -> Vec<usize> {
        let leaves =
            (0..self.columns.len()).filter_map(|place| self.expression(place)).flat_map(|own| own.leaves());
        let dates = leaves
            .filter(|leaf| matches!(leaf.reading, Reading::Date | Reading::Time))
            .map(|leaf| leaf.column);
        let is_open = |&place: &usize| {
            self.design.date_format.is_none() && !self.design.date_orders.contains_key(&(place as u32))
        };
        dates.filter(is_open).collect()
    }

    /// The order that each column of dates has been found to have, by its name.
    pub fn date_orders(&self) -> Vec<(String, DateOrder)> {
        self.design
            .date_orders
            .iter()
            .map(|(&place, &order)| (self.columns[place as usize].name.clone(), order))
            .collect()
    }

    /// Takes what another rank found, where that says more.
    pub fn take_date_orders(&mut self, orders: &[(String, DateOrder)]) {
        for (name, order) in orders {
            if let Some(place) = self.columns.iter().position(|own| own.name == *name) {
                let own = self.design.date_orders.entry(place as u32).or_insert(*order);
                *own = if *own == DateOrder::Unneeded { *order } else { *own };
            }
        }
    }
}

impl TableJob<'_> {
    /// Reads until a cell of each column of dates has shown whether the day or the month is first.
    pub fn find_date_orders(mut self, learnt: &mut Option<Learnt>) -> Result<()> {
        let (learnt, plan) = self.begin(learnt, None)?;
        let (mut open, mut lane) = (learnt.schema.open_dates(), Lane::new(&self.workspace.budget)?);
        while !open.is_empty() && take_batch(self.table, &mut lane)? {
            lane.fill.take().map_or(Ok(()), |fill| fill(&mut lane.batch))?;
            open.retain(|&place| {
                let Some(input) = &plan.inputs[place] else { return false };
                let cells = (0..lane.batch.rows()).map(|row| lane.batch.cells(input.column).get(row));
                let order =
                    cells.filter(|&raw| !plan.reader(place).is_missing(raw)).find_map(|raw| match raw {
                        Raw::Text(text) => DateReader::order_of(text),
                        _ => Some(DateOrder::Unneeded),
                    });
                learnt.schema.design.date_orders.extend(order.map(|order| (place as u32, order)));
                order.is_none()
            });
        }
        Ok(())
    }

    /// Counts the values of the [surveyed](Schema::surveyed) terms, in the rows that have a weight.
    pub fn count(mut self, learnt: &mut Option<Learnt>, counters: &mut [impl Counter]) -> Result<()> {
        let terms = self.schema_for(learnt)?.schema.surveyed();
        // Any column can make a row be skipped, and in text, show the decimal mark.
        let needs_all = self.options.missing == Some(Missing::Skip)
            || self.table.header.delimiter.is_some()
            || self.options.phenotypes.is_some();
        let (learnt, plan) = self.begin(learnt, Some(&terms[..]).filter(|_| !needs_all))?;
        let (schema, (mut lanes, _)) = (&learnt.schema, self.lanes(counters)?);
        let budget = &self.workspace.budget;
        relay(
            &mut lanes,
            |(lane, _)| take_batch(self.table, lane),
            |(lane, counter)| {
                lane.begin(&plan)?;
                let outcome = lane.encode_weight(&plan);
                lane.note(outcome);
                let mut grams = Buffer::with_capacity(budget, 0, "the words of a cell")?;
                for (term, &place) in terms.iter().enumerate() {
                    lane.count(Column::new(&plan, schema, plan.slot_of[place]), term, *counter, &mut grams)?;
                }
                Ok(())
            },
            |(lane, _)| lane.verdict(&plan),
        )
    }
}

impl Lane {
    /// `seen` is room for a hash table of a cell's n-grams.
    fn count(
        &mut self,
        column: Column,
        term: usize,
        counter: &mut impl Counter,
        seen: &mut Buffer<u64>,
    ) -> Result<()> {
        let (plan, source, mut name): (&Plan, _, _) =
            (column.plan, &column.schema.columns[column.place].source, String::new());
        let own = match *source {
            Source::Words { of, .. } => plan.inputs[of as usize].as_ref().map(|input| input.column),
            Source::Curve { of, .. } => plan.sources[of as usize],
            _ => plan.sources[column.place],
        };
        let (Some(cells), buckets) = (own.map(|own| self.batch.cells(own)), column.buckets()) else {
            return Ok(());
        };
        for &row in self.kept.iter() {
            if self.weight_of(plan, row as usize) == Some(0.0) {
                continue;
            }
            match (source, cells.get(row as usize)) {
                (Source::Curve { .. }, Raw::Number(number)) if !number.is_nan() => {
                    counter.add_number(term, number)?
                }
                (Source::Words { words, .. }, raw) => {
                    let grams = words.grams(&words_in(raw), &mut self.words)?;
                    seen.set_len((2 * grams.clone().count()).next_power_of_two())?;
                    seen.fill(0);
                    in_batches(grams, |grams| {
                        let mut keys = [0; BATCH];
                        for (key, gram) in keys.iter_mut().zip(grams) {
                            *key = buckets
                                .map_or_else(|| xxh3_64(gram), |buckets| buckets.index_of(gram).into());
                            counter.prefetch(term, *key);
                        }
                        let mut firsts = keys.into_iter().zip(grams).filter(|own| is_first(own.0, seen));
                        firsts.try_for_each(|(key, gram)| {
                            counter.add(term, key, if buckets.is_some() { &[] } else { gram })
                        })
                    })?;
                }
                (Source::Levels { .. }, raw)
                    if plan.missing == Missing::Mean || !column.reader.is_missing(raw) =>
                {
                    name.clear();
                    if !column.reader.is_missing(raw) {
                        plan.spelling.spell(raw, Numbers::AsWritten, &mut name);
                    }
                    counter.add(term, xxh3_64(name.as_bytes()), name.as_bytes())?;
                }
                _ => continue,
            }
            counter.add_row(term);
        }
        Ok(())
    }
}

/// Adds `key` to a table that is at most half full, and whose length is a power of two.
#[inline(always)]
fn is_first(key: u64, seen: &mut [u64]) -> bool {
    let (mask, mut slot) = (seen.len() - 1, key as usize);
    while seen[slot & mask] != 0 && seen[slot & mask] != key {
        slot = slot.wrapping_add(1);
    }
    std::mem::replace(&mut seen[slot & mask], key) == 0
}

/// Takes each term's counts in the order of their keys, and gives the term its features.
pub(crate) struct Lessons<'a> {
    learnt: &'a mut Learnt,
    lessons: Vec<Lesson>,
}

#[derive(Default)]
struct Lesson {
    place: usize,
    rows: u64,
    /// Of a curve: the rows before the next value, the ranks that its quantiles lie between, and the values there.
    passed: u64,
    ranks: Vec<u64>,
    values: Vec<f64>,
    has_rare: bool,
}

/// The rank, from 0, at which R's default quantile lies.
fn position(share: f64, rows: u64) -> f64 {
    share * rows.saturating_sub(1) as f64
}

impl<'a> Lessons<'a> {
    /// `rows` has those that each term counted.
    pub fn new(learnt: &'a mut Learnt, rows: &[f64]) -> Result<Self> {
        let (mut lessons, buckets) = (Vec::new(), learnt.schema.hashed().len());
        for (place, &rows) in learnt.schema.surveyed().into_iter().zip(rows) {
            let mut lesson = Lesson { place, rows: rows as u64, ..Lesson::default() };
            match &mut learnt.schema.columns[place].source {
                Source::Curve { curve, .. } => {
                    let positions = curve.shares().map(|share| position(share, lesson.rows));
                    lesson.ranks =
                        positions.flat_map(|own| [own.floor() as u64, own.ceil() as u64]).collect();
                    lesson.ranks.sort_unstable();
                }
                Source::Words { words, .. } => {
                    learnt.held.grow(buckets * size_of::<u32>())?;
                    (words.rows, words.counts) = (lesson.rows, vec![0; buckets]);
                }
                _ => {}
            }
            lessons.push(lesson);
        }
        Ok(Self { learnt, lessons })
    }

    pub fn take(&mut self, term: usize, key: u64, name: &[u8], count: u64) -> Result<()> {
        let (lesson, hashed) = (&mut self.lessons[term], self.learnt.schema.hashed());
        let column = &mut self.learnt.schema.columns[lesson.place];
        let count_in_u32 = count.min(u32::MAX.into()) as u32;
        match &mut column.source {
            Source::Curve { .. } => {
                lesson.passed += count;
                let reached = lesson.ranks.partition_point(|&rank| rank < lesson.passed);
                lesson
                    .values
                    .resize(reached, f64::from_le_bytes(name.first_chunk().copied().unwrap_or_default()));
            }
            &mut Source::Levels { min_count, .. }
                if count < min_count || (min_count > 1 && name == RARE.as_bytes()) =>
            {
                lesson.has_rare = true
            }
            Source::Words { words, .. } if count < words.min_count => {}
            Source::Words { words, .. } if !hashed.is_empty() => {
                words.counts[key as usize - hashed.start as usize] = count_in_u32
            }
            // Until they are numbered, its names have their counts for indices.
            _ => {
                let (name, Role::Categories { vocabulary, .. }) =
                    (String::from_utf8_lossy(name), &mut column.role)
                else {
                    return Ok(());
                };
                let has_room =
                    self.learnt.held.grow(Vocabulary::bytes_to_add(&name) + size_of::<u32>()).is_ok();
                if !has_room || vocabulary.insert(&name, count_in_u32).is_none() {
                    return Err(Error::new(
                        crate::ErrorKind::Memory,
                        self.learnt.schema.too_many_categories(),
                    ));
                }
            }
        }
        Ok(())
    }

    pub fn finish(self, input: &str, workspace: &Workspace) -> Result<()> {
        let schema = &mut self.learnt.schema;
        for lesson in self.lessons {
            let term = quoted(schema.columns[lesson.place].name.as_bytes());
            match schema.learn(&lesson).map_err(|cause| Error::input(format!("{input}: {term} {cause}")))? {
                0 => {}
                lost => workspace.warn_once(&format!(
                    "{term} has {lost} feature(s) fewer than asked for, as so many of its values are equal"
                )),
            }
        }
        Ok(())
    }
}

impl Schema {
    /// Returns how many knots were lost to equal values.
    fn learn(&mut self, lesson: &Lesson) -> Result<usize, String> {
        let (is_hashed, column, mut lost) = (!self.hashed().is_empty(), &mut self.columns[lesson.place], 0);
        let Role::Categories { vocabulary, .. } = &mut column.role else { return Ok(0) };
        vocabulary.finish();
        match &mut column.source {
            Source::Curve { .. } if lesson.rows == 0 => return Err("has no numbers".into()),
            Source::Curve { curve, .. } => {
                let quantile = |share: f64| {
                    let at = position(share, lesson.rows);
                    let [low, high] = [at.floor(), at.ceil()]
                        .map(|rank| lesson.values[lesson.ranks.partition_point(|&own| own < rank as u64)]);
                    (low + at.fract() * (high - low)).min(high)
                };
                lost = curve.learn(&Vec::from_iter(curve.shares().map(quantile)))?;
                curve.labels().iter().for_each(|label| _ = vocabulary.insert(label, 0));
            }
            Source::Words { words, .. } if !is_hashed && vocabulary.len() == 0 => {
                return Err(format!("has no words that are in {} row(s) or more", words.min_count));
            }
            Source::Words { words, .. } if !is_hashed => {
                words.counts = vocabulary.iter().map(|own| own.1).collect()
            }
            _ if lesson.has_rare => _ = vocabulary.insert(RARE, 0),
            _ => {}
        }
        let last = u32::try_from(self.last_index as usize + vocabulary.len())
            .map_err(|_| "has too many features")?;
        vocabulary.number_from(std::mem::replace(&mut self.last_index, last) + 1);
        let column = &self.columns[lesson.place];
        if let (Source::Levels { reference: Some(wanted), .. }, Some(vocabulary)) =
            (&column.source, column.role.vocabulary())
        {
            let Some(found) =
                self.find(vocabulary, wanted).and_then(|index| vocabulary.name_of(index)).map(str::to_owned)
            else {
                let some: Vec<_> = vocabulary.iter().take(20).map(|own| quoted(own.0.as_bytes())).collect();
                return Err(format!(
                    "has no category {} to be its ref; it has {}",
                    quoted(wanted.as_bytes()),
                    some.join(", ")
                ));
            };
            if let Source::Levels { reference, .. } = &mut self.columns[lesson.place].source {
                *reference = Some(found);
            }
        }
        Ok(lost)
    }
}
