//! Which entries of a Gram matrix can be other than zero.

use super::DistinctKeys;
use crate::error::Result;
use crate::matrix::{Layout, Rows, prefetch_item};
use crate::memory::{Budget, Buffer};
use crate::store::{Duals, Store};

const PURPOSE: &str = "the pairs of features";
/// A common feature is in this share of the rows. It is taken to meet all others.
pub(crate) const COMMON: f64 = 1.0 / 32.0;
/// Rows with more rare features, on average, are text or its like, where nearly every pair is a new one.
const MOST_RARE_A_ROW: f64 = 8.5;
/// The least that a pair takes in a Hessian and its solver, and that a variable takes.
const PAIR_BYTES: usize = 48;
const VARIABLE_BYTES: usize = 96;
/// The rows of so many isolated variables stay in the cache, in whatever order they are read.
const SORTED_RUN: usize = 1024;

/// In place of a slot: a rare variable, and one of a set of those of which no two ever meet.
const RARE: u32 = u32::MAX;
const ISOLATED: u32 = u32::MAX - 1;

/// Its variables are features, and then the intercept if there is one.
pub(crate) struct Pattern {
    /// Ascending.
    pub(super) common: Vec<u32>,
    /// For each variable, its place in `common`, or what kind of rare one it is.
    slots: Buffer<u32>,
    /// Of each variable's neighbours, and then their end.
    starts: Buffer<usize>,
    /// For each rare variable, the rare ones that it meets, ascending.
    pub(super) neighbours: Buffer<u32>,
    /// For each variable, the category that it is a level of, counted from 1; or 0.
    categories: Buffer<u8>,
    /// The isolated variables, by ascending degree within each run of neighbouring ones.
    isolated: Buffer<u32>,
    rest: SizesOfRest,
}

/// Of the entries that eliminating the isolated variables leaves among the other rare ones.
#[derive(Clone, Copy, Default)]
pub(super) struct SizesOfRest {
    /// The isolated variables that meet several, and their entries.
    pub links: usize,
    pub linked: usize,
    /// The entries among those others themselves.
    pub direct: usize,
}

/// What a survey finds.
pub(crate) enum Survey {
    Found(Box<Pattern>),
    /// About so many pairs and common variables, which outgrow the memory.
    TooLarge {
        pairs: usize,
        common: usize,
    },
    /// The first rows show that the data is no table.
    NoTable,
}

impl Pattern {
    /// One pass, unless the first rows are enough to tell. Returns the passes as well. The pattern of a table with so
    /// many `absorbed` terms is always measured.
    pub fn survey(store: &Store, has_intercept: bool, absorbed: usize) -> Result<(Survey, u64)> {
        let (budget, peers) = (&store.workspace.budget, &store.workspace.peers);
        let room = peers.least(budget.available() as f64) as usize;
        if peers.any(store.shape().layout == Layout::Dense)
            || (absorbed == 0 && VARIABLE_BYTES * store.features() > room)
        {
            return Ok((Survey::NoTable, 0));
        }
        let Some(mut common) = common_features(store, absorbed)? else { return Ok((Survey::NoTable, 0)) };
        common.extend(has_intercept.then_some(store.features() as u32));
        let slots = slots_of(budget, store.features() + usize::from(has_intercept), &common)?;
        let room = peers.least(budget.available() as f64) as usize;
        let most = room / PAIR_BYTES.max(DistinctKeys::KEY_BYTES * 5 / 4 * store.workspace.threads);
        let start = || DistinctKeys::new(budget, most);
        let pairs =
            store.scan(Duals::Ignore, start, |pairs, segment| add_pairs(segment.rows, &slots, pairs))?;
        if !pairs.is_whole() || VARIABLE_BYTES * store.features() + PAIR_BYTES * pairs.count() > room {
            return Ok((Survey::TooLarge { pairs: pairs.count(), common: common.len() }, 1));
        }
        let mut categories = store.categories()?;
        categories.set_len(slots.len())?;
        categories[store.features()..].fill(0);
        Ok((Survey::Found(Self::new(budget, common, (slots, categories), pairs.iter())?.into()), 1))
    }

    /// `pairs` are distinct.
    fn new(
        budget: &Budget,
        common: Vec<u32>,
        (slots, categories): (Buffer<u32>, Buffer<u8>),
        pairs: impl Iterator<Item = u64> + Clone,
    ) -> Result<Self> {
        let both_ways = pairs.flat_map(|pair| [pair, pair.rotate_left(32)]);
        let mut starts = Buffer::<usize>::zeroed(budget, slots.len() + 2, PURPOSE)?;
        both_ways.clone().for_each(|pair| starts[(pair >> 32) as usize + 2] += 1);
        for variable in 2..starts.len() {
            starts[variable] += starts[variable - 1];
        }
        let mut neighbours = Buffer::zeroed(budget, starts[slots.len() + 1], PURPOSE)?;
        both_ways.for_each(|pair| {
            let next = &mut starts[(pair >> 32) as usize + 1];
            neighbours[*next] = pair as u32;
            *next += 1;
        });
        starts.truncate(slots.len() + 1);
        starts.windows(2).for_each(|span| neighbours[span[0]..span[1]].sort_unstable());
        let isolated = Buffer::with_capacity(budget, slots.len(), PURPOSE)?;
        let mut pattern =
            Self { common, slots, starts, neighbours, categories, isolated, rest: SizesOfRest::default() };
        pattern.isolate(budget)?;
        Ok(pattern)
    }

    /// Takes the levels of the largest category first, and then those with the fewest neighbours.
    fn isolate(&mut self, budget: &Budget) -> Result<()> {
        let mut levels = [0usize; 256];
        self.categories
            .iter()
            .filter(|&&category| category > 0)
            .for_each(|&category| levels[usize::from(category)] += 1);
        let largest = (1..=u8::MAX).rev().max_by_key(|&category| levels[usize::from(category)]);
        let mut others = Buffer::<u64>::with_capacity(budget, self.size(), PURPOSE)?;
        for variable in 0..self.size() {
            match self.slots[variable] {
                RARE if self.category(variable) == largest => self.slots[variable] = ISOLATED,
                RARE => others.push((self.span(variable).len() as u64) << 32 | variable as u64)?,
                _ => {}
            }
        }
        others.sort_unstable();
        for variable in others.iter().map(|&key| key as u32 as usize) {
            if !self.neighbours[self.span(variable)].iter().any(|&other| self.is_isolated(other as usize)) {
                self.slots[variable] = ISOLATED;
            }
        }
        let mut entries = 0;
        for variable in (0..self.slots.len()).filter(|&variable| self.slots[variable] == ISOLATED) {
            let degree = self.starts[variable + 1] - self.starts[variable];
            self.isolated.push(variable as u32)?;
            entries += degree;
            if degree > 1 {
                (self.rest.links, self.rest.linked) = (self.rest.links + 1, self.rest.linked + degree);
            }
        }
        self.rest.direct = self.neighbours.len() - 2 * entries;
        let degree = |&variable: &u32| self.starts[variable as usize + 1] - self.starts[variable as usize];
        self.isolated.chunks_mut(SORTED_RUN).for_each(|run| run.sort_by_key(degree));
        Ok(())
    }

    /// For some of the variables, which ascend and are numbered afresh.
    pub(super) fn of_some(&self, chosen: &[u32], budget: &Budget) -> Result<Self> {
        let place_of = |variable: &u32| chosen.binary_search(variable).ok().map(|place| place as u32);
        let common: Vec<u32> = self.common.iter().filter_map(place_of).collect();
        let mut pairs = Buffer::with_capacity(budget, self.neighbours.len() / 2, PURPOSE)?;
        let mut categories = Buffer::with_capacity(budget, chosen.len(), PURPOSE)?;
        for (place, &variable) in (0..).zip(chosen) {
            let others = self.neighbours[self.span(variable as usize)].iter().filter_map(place_of);
            others.take_while(|&other| other < place).try_for_each(|other| pairs.push(key(place, other)))?;
            categories.push(self.categories[variable as usize])?;
        }
        let slots = slots_of(budget, chosen.len(), &common)?;
        Self::new(budget, common, (slots, categories), pairs.iter().copied())
    }

    #[inline(always)]
    pub(super) fn category(&self, variable: usize) -> Option<u8> {
        Some(self.categories[variable]).filter(|&category| category > 0)
    }

    pub(super) fn isolated(&self) -> &[u32] {
        &self.isolated
    }

    pub(super) fn sizes_of_rest(&self) -> SizesOfRest {
        self.rest
    }

    /// Starts loading what it takes to find a variable's cells.
    #[inline(always)]
    pub(super) fn prefetch(&self, variable: usize) {
        prefetch_item(&self.slots, variable);
        prefetch_item(&self.starts, variable);
    }

    /// What it takes, and what making a part of it takes meanwhile.
    pub(super) fn bytes_needed(&self) -> usize {
        25 * self.size() + 8 * self.neighbours.len() + 7 * Buffer::<u8>::bytes_needed(1)
    }

    pub(super) fn size(&self) -> usize {
        self.slots.len()
    }

    /// Of a common variable, its place among those.
    #[inline(always)]
    pub(super) fn slot(&self, variable: usize) -> Option<usize> {
        Some(self.slots[variable]).filter(|&slot| slot < ISOLATED).map(|slot| slot as usize)
    }

    /// No two isolated variables meet, so a factor can eliminate them all without any fill.
    pub(super) fn is_isolated(&self, variable: usize) -> bool {
        self.slots[variable] == ISOLATED
    }

    /// Where a variable's neighbours stand.
    #[inline(always)]
    pub(super) fn span(&self, variable: usize) -> std::ops::Range<usize> {
        self.starts[variable]..self.starts[variable + 1]
    }

    /// Whether a pair is summed among the entries of `variable`, and not those of `other`. Short lists are quick to search.
    #[inline(always)]
    pub(super) fn holds_pair(&self, variable: usize, other: usize) -> bool {
        (self.is_isolated(variable), variable) > (self.is_isolated(other), other)
    }

    /// Where `other` stands among the neighbours of `variable`.
    #[inline(always)]
    pub(super) fn place(&self, variable: usize, other: u32) -> Option<usize> {
        let span = self.span(variable);
        self.neighbours[span.clone()].binary_search(&other).ok().map(|place| span.start + place)
    }
}

fn key(later: u32, earlier: u32) -> u64 {
    u64::from(later) << 32 | u64::from(earlier)
}

fn slots_of(budget: &Budget, size: usize, common: &[u32]) -> Result<Buffer<u32>> {
    let mut slots = Buffer::zeroed(budget, size, PURPOSE)?;
    slots.fill(RARE);
    for (slot, &variable) in (0..).zip(common) {
        slots[variable as usize] = slot;
    }
    Ok(slots)
}

/// From the first chunk, which is a random sample. None if its rows have too many of the other features.
fn common_features(store: &Store, absorbed: usize) -> Result<Option<Vec<u32>>> {
    let (sample, budget) = (store.sample(1)?, &store.workspace.budget);
    let start = || Buffer::<f64>::zeroed(budget, store.features(), PURPOSE);
    let counts = sample.scan(Duals::Ignore, start, |counts, segment| {
        segment.rows.ids.iter().for_each(|&id| counts[id as usize] += 1.0);
        Ok(())
    })?;
    let rows = sample.all_rows() as f64;
    let is_common = |count: f64| count >= COMMON * rows;
    let rare = counts.iter().filter(|&&count| !is_common(count)).sum::<f64>() / rows;
    let common = (0..).zip(counts.iter()).filter(|own| is_common(*own.1)).map(|own| own.0);
    Ok((rare <= MOST_RARE_A_ROW + absorbed as f64).then(|| common.collect()))
}

/// Those of the rare features of each row.
fn add_pairs(rows: &Rows, slots: &[u32], pairs: &mut DistinctKeys) -> Result<()> {
    let mut rare = Vec::new();
    for row in 0..rows.len() {
        rows.ids_of(row + 8).iter().for_each(|&id| prefetch_item(slots, id as usize));
        rare.clear();
        rare.extend(rows.ids_of(row).iter().filter(|&&id| slots[id as usize] == RARE));
        for later in 1..rare.len() {
            (0..later).try_for_each(|earlier| pairs.add(key(rare[later], rare[earlier])))?;
        }
    }
    Ok(())
}

impl Survey {
    pub fn found(self) -> Option<Pattern> {
        if let Self::Found(pattern) = self { Some(*pattern) } else { None }
    }
}
