//! Cuts a store into segments, the runs of rows that blocks are made of, and loads them.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::Result;
use crate::matrix::{RowKeys, Rows};
use crate::memory::Reservation;
use crate::store::{ChunkReader, Store};

/// Segments are whole chunks, unless more segments are wanted than there are chunks.
#[derive(Clone, Copy)]
pub(super) struct SegmentPlan<'a> {
    pub store: &'a Store,
    pub count: usize,
    pub most_rows: usize,
    pub most_entries: usize,
}

impl<'a> SegmentPlan<'a> {
    /// Segments of about `segment_bytes`, and at least `least_count` of them, but at most one a row.
    pub fn new(store: &'a Store, segment_bytes: usize, least_count: usize) -> Self {
        let by_size = store.decoded_bytes().div_ceil(segment_bytes.max(1)).clamp(1, store.chunk_count());
        // A query lies within one chunk, and must lie within one segment.
        let most = if store.shape().extras.keys.sample == RowKeys::QUERY {
            store.chunk_count()
        } else {
            store.rows().try_into().unwrap_or(usize::MAX)
        };
        let count = by_size.max(least_count).min(most);
        let mut plan = Self { store, count, most_rows: 0, most_entries: 0 };
        for segment in 0..count {
            let rows = plan.rows(segment);
            let len = (rows.end - rows.start) as usize;
            let entries = store.entries_of(store.chunks_of(&rows)).min(len.saturating_mul(store.features()));
            (plan.most_rows, plan.most_entries) = (plan.most_rows.max(len), plan.most_entries.max(entries));
        }
        plan
    }

    pub fn splits_chunks(&self) -> bool {
        self.count > self.store.chunk_count()
    }

    pub fn rows(&self, segment: usize) -> Range<u64> {
        let edge =
            |segment: usize, total: u64| (segment as u128 * u128::from(total) / self.count as u128) as u64;
        let share = |total: u64| edge(segment, total)..edge(segment + 1, total);
        if self.splits_chunks() {
            return share(self.store.rows());
        }
        let chunks = share(self.store.chunk_count() as u64);
        self.store.rows_of(chunks.start as usize..chunks.end as usize)
    }
}

/// One thread's means of reading segments.
pub(super) struct Loader {
    reader: ChunkReader,
    /// The last chunk decoded for a segment that takes only part of it.
    split: Option<(usize, Rows)>,
}

impl Loader {
    pub fn bytes_needed(plan: &SegmentPlan) -> usize {
        let (rows, entries) = plan.store.largest_chunk();
        ChunkReader::bytes_needed(plan.store)
            + if plan.splits_chunks() { Rows::bytes_needed(plan.store.shape(), rows, entries) } else { 0 }
    }

    pub fn new(plan: &SegmentPlan) -> Result<Self> {
        let (store, (rows, entries)) = (plan.store, plan.store.largest_chunk());
        let whole = || Rows::with_capacity(&store.workspace.budget, store.shape(), rows, entries);
        let split = plan.splits_chunks().then(whole).transpose()?.map(|rows| (usize::MAX, rows));
        Ok(Self { reader: ChunkReader::new(store)?, split })
    }

    pub fn load(&mut self, store: &Store, wanted: Range<u64>, rows: &mut Rows) -> Result<()> {
        rows.clear();
        for chunk in store.chunks_of(&wanted) {
            let Some((decoded, whole)) = &mut self.split else {
                self.reader.append(store, chunk, rows, None)?;
                continue;
            };
            if *decoded != chunk {
                whole.clear();
                self.reader.append(store, chunk, whole, None)?;
                *decoded = chunk;
            }
            let held = store.rows_of(chunk..chunk + 1);
            let place = |row: u64| (row.clamp(held.start, held.end) - held.start) as usize;
            rows.extend_from(whole, place(wanted.start)..place(wanted.end))?;
        }
        Ok(())
    }
}

/// Decoded segments that stay in memory. They are spread evenly, so that reading keeps overlapping
/// with solving. Which segments are here changes the time taken and never a result.
#[derive(Default)]
pub(super) struct ResidentSegments {
    places: Vec<OnceLock<Rows>>,
    spare: AtomicUsize,
    _places: Option<Reservation>,
}

impl ResidentSegments {
    pub fn new(plan: &SegmentPlan, room: usize) -> Result<Self> {
        const PLACE: usize = size_of::<OnceLock<Rows>>();
        let usual =
            plan.store.decoded_bytes() / plan.count + Rows::bytes_needed(plan.store.shape(), 0, 0) + PLACE;
        let count = (room / usual).min(plan.count);
        Ok(Self {
            _places: Some(plan.store.workspace.budget.reserve(count * PLACE, "resident segments")?),
            places: (0..count).map(|_| OnceLock::new()).collect(),
            spare: AtomicUsize::new(room - count * PLACE),
        })
    }

    fn place(&self, plan: &SegmentPlan, segment: usize) -> Option<&OnceLock<Rows>> {
        let before =
            |segment: usize| (segment as u128 * self.places.len() as u128 / plan.count as u128) as usize;
        self.places[before(segment)..before(segment + 1)].first()
    }

    pub fn get(&self, plan: &SegmentPlan, segment: usize) -> Option<&Rows> {
        self.place(plan, segment)?.get()
    }

    /// Keeps a copy of a segment that was just read, if it has a place here and there is room.
    pub fn offer(&self, plan: &SegmentPlan, segment: usize, rows: &Rows) -> Result<()> {
        let cost = Rows::bytes_needed(rows.shape, rows.len(), rows.entries());
        if let Some(place) = self.place(plan, segment)
            && self.spare.fetch_update(Relaxed, Relaxed, |spare| spare.checked_sub(cost)).is_ok()
        {
            let mut copy =
                Rows::with_capacity(&plan.store.workspace.budget, rows.shape, rows.len(), rows.entries())?;
            copy.extend_from(rows, 0..rows.len())?;
            place.get_or_init(|| copy);
        }
        Ok(())
    }
}
