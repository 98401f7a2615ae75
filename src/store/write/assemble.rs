//! The second half of conversion: merges the shuffled runs into chunks, giving features dense ids.

use std::io::Write;

use super::Conversion;
use super::record::{RecordHead, read_labels, read_record};
use super::sink::Counts;
use super::spool::Spooled;
use crate::error::Result;
use crate::matrix::{FeatureIndex, Layout, Precision, RowKeys, Rows, Shape, Value, vectorized, with_values};
use crate::memory::{Buffer, MIB};
use crate::runtime::{Workspace, relay};
use crate::source::{LabelKind, LabelSets};
use crate::store::{CHUNK_BYTES, Merger, NormBound, PackedChunk, StoreWriter, Written};

/// A chunk that packs to more than this share of its text is given to zstd as well.
const SMALL_ENOUGH: f64 = 0.37;

/// Very short rows would otherwise make the per-row buffers larger than the chunk.
const MAX_CHUNK_ROWS: usize = 8192;

/// A chunk grows to hold a query, up to one part in so many of the memory limit. A larger query is split, and a loss on
/// queries then refuses it.
pub(crate) const QUERY_SHARE: usize = 32;
/// The chunks that may grow so at once.
const QUERY_LANES: usize = 3;

const PURPOSE: &str = "assembling a chunk";

/// Writes the store to `out`.
pub(super) fn assemble(
    spooled: Spooled,
    conversion: &Conversion,
    out: impl Write + Send,
    name: &str,
    workspace: &Workspace,
) -> Result<Written> {
    let Spooled { runs, counts, extras, provenance, indices } = spooled;
    let (budget, features, precision) = (&workspace.budget, indices.len(), conversion.precision);
    let [all_rows, all_nonzeros] =
        workspace.peers.totals([counts.rows as f64, counts.nonzeros as f64]).map(|total| total as u64);

    let shape = Shape {
        label_width: provenance.labels.width() + extras.len(),
        extras,
        weighted: counts.weighted,
        has_codes: provenance.schema.is_some() && !conversion.has_chunks_of_version_one,
        ..Shape::choose(all_rows, features, all_nonzeros, precision)
    };
    let sets =
        (provenance.labels.kind == LabelKind::Sets).then(|| LabelSets::new(&provenance.labels.classes));
    let has_queries = extras.keys.sample == RowKeys::QUERY;
    let limits = ChunkLimits::new(shape, counts, if has_queries { budget.limit() / QUERY_SHARE } else { 0 });
    let index = FeatureIndex::new(budget, &indices)?;
    let least = Buffer::<f64>::bytes_needed(features) + limits.lane_bytes() + Merger::least_room(&runs);
    budget.require(least, &format!("converting {features} features"))?;

    let mut squares = Buffer::<f64>::zeroed(budget, features, PURPOSE)?;
    let lanes = workspace
        .lanes(budget.available().saturating_sub(Merger::least_room(&runs) + MIB), limits.lane_bytes());
    let (lanes, quarters) = if has_queries { (lanes.min(QUERY_LANES), 1) } else { (lanes, 3) };
    let room = (budget.available() - lanes * limits.lane_bytes()) / 4 * quarters;
    let mut merger = Merger::new(runs, workspace, room)?;
    let mut lanes = (0..lanes).map(|_| Lane::new(&limits, workspace)).collect::<Result<Vec<_>>>()?;
    let mut writer = StoreWriter::new(out, name, shape, budget)?;
    let text_per_item = counts.text_bytes as f64 / (counts.rows + counts.nonzeros) as f64;
    let zstd_above = if counts.text_bytes > 0 && provenance.fourier.is_none() {
        SMALL_ENOUGH * text_per_item
    } else {
        f64::INFINITY
    };

    workspace.observer.begin("shuffling", Some(counts.rows + counts.nonzeros));
    relay(
        &mut lanes,
        |lane| workspace.check_interrupt().and_then(|()| lane.take(&mut merger, &limits)),
        |lane| {
            match precision {
                Precision::F32 => lane.build::<f32>(&indices, &index, sets.as_ref())?,
                Precision::F64 => lane.build::<f64>(&indices, &index, sets.as_ref())?,
            }
            lane.packed.pack(&lane.rows, &lane.lines, (zstd_above * lane.items as f64) as usize)
        },
        |lane| {
            add_squares(&lane.rows, &mut squares);
            workspace.observer.advance(lane.items as u64);
            writer.append(&lane.packed)
        },
    )?;
    drop((lanes, merger));

    workspace.peers.sum(&mut squares);
    let mut norms = Buffer::with_capacity(budget, features, PURPOSE)?;
    squares.iter().try_for_each(|square| norms.push(NormBound::above(square.sqrt())))?;
    drop(squares);
    writer.finish(counts.nonzeros, provenance, &indices, &norms)
}

/// Bounds on any chunk of one store.
struct ChunkLimits {
    shape: Shape,
    rows: usize,
    entries: usize,
    longest_row: usize,
    /// What a query may take beyond those.
    query_bytes: usize,
}

impl ChunkLimits {
    fn new(shape: Shape, counts: Counts, query_bytes: usize) -> Self {
        let rows = (CHUNK_BYTES / shape.bytes(1, shape.entries(1, 0)))
            .clamp(1, MAX_CHUNK_ROWS)
            .min(counts.rows as usize);
        let usual = (CHUNK_BYTES / shape.bytes(0, 1)).min(counts.nonzeros as usize);
        Self {
            shape,
            rows,
            entries: shape.entries(rows, usual.max(counts.longest_row)),
            longest_row: counts.longest_row,
            query_bytes,
        }
    }

    fn record_bytes(&self) -> usize {
        let step = if self.shape.layout == Layout::Sparse { 4 } else { 1 };
        self.rows * (size_of::<RecordHead>() + 8 * self.shape.row_numbers())
            + self.entries * (step + self.shape.precision.bytes())
    }

    fn lane_bytes(&self) -> usize {
        let Self { shape, rows, entries, longest_row, .. } = *self;
        Buffer::<u8>::bytes_needed(self.record_bytes())
            + Buffer::<u64>::bytes_needed(rows)
            + Buffer::<[u64; 3]>::bytes_needed(if self.query_bytes > 0 { rows } else { 0 })
            + 2 * Buffer::<f64>::bytes_needed(longest_row)
            + Rows::bytes_needed(shape, rows, entries)
            + PackedChunk::bytes_needed(shape, rows, entries)
            + PackedChunk::zstd_bytes(shape, rows, entries)
    }
}

/// One thread's chunk, on its way from records to bytes.
struct Lane {
    records: Buffer<u8>,
    /// Where there are queries, each record's key, line and start. The merger leaves the order of equal keys to chance.
    order: Buffer<[u64; 3]>,
    /// Its rows and non-zeros together, which is what its text would grow with.
    items: usize,
    /// One dense row's indices.
    indices: Buffer<u32>,
    /// One row's values, of either precision.
    values: Buffer<f64>,
    rows: Rows,
    lines: Buffer<u64>,
    packed: PackedChunk,
}

impl Lane {
    fn new(limits: &ChunkLimits, workspace: &Workspace) -> Result<Self> {
        let budget = &workspace.budget;
        Ok(Self {
            records: Buffer::with_capacity(budget, limits.record_bytes(), PURPOSE)?,
            items: 0,
            order: Buffer::with_capacity(budget, 0, PURPOSE)?,
            indices: Buffer::zeroed(budget, limits.longest_row, PURPOSE)?,
            values: Buffer::zeroed(budget, limits.longest_row, PURPOSE)?,
            rows: Rows::with_capacity(budget, limits.shape, limits.rows, limits.entries)?,
            lines: Buffer::with_capacity(budget, limits.rows, PURPOSE)?,
            packed: PackedChunk::new(budget, limits.shape, limits.rows, limits.entries)?,
        })
    }

    /// Copies the next chunk's records out of the merger.
    fn take(&mut self, merger: &mut Merger, limits: &ChunkLimits) -> Result<bool> {
        let (mut rows, mut nonzeros) = (0, 0);
        self.records.clear();
        self.order.clear();
        while let Some((key, record)) = merger.peek() {
            let (head, start) = (RecordHead::of(record), self.records.len());
            let count = head.count as usize;
            let bytes = limits.shape.bytes(rows + 1, limits.shape.entries(rows + 1, nonzeros + count));
            let beyond =
                if self.order.last().is_some_and(|last| last[0] == key) { limits.query_bytes } else { 0 };
            // Long lists of labels take more room in a record than in a row.
            let is_full = bytes > CHUNK_BYTES + beyond || start > 2 * (CHUNK_BYTES + beyond);
            if rows > 0 && (is_full || (rows >= limits.rows && beyond == 0)) {
                break;
            } else if limits.query_bytes > 0 {
                self.order.push([key, head.line, start as u64])?;
            }
            self.records.extend_from_slice(record)?;
            (rows, nonzeros) = (rows + 1, nonzeros + count);
            merger.advance()?;
        }
        self.items = rows + nonzeros;
        Ok(rows > 0)
    }

    fn build<V: Value>(
        &mut self,
        all_indices: &[u32],
        index: &FeatureIndex,
        sets: Option<&LabelSets>,
    ) -> Result<()> {
        let first = all_indices.first().copied().unwrap_or(0);
        let has_gaps = all_indices.last().is_some_and(|&last| (last - first) as usize >= all_indices.len());
        let index = has_gaps.then_some(index);
        self.rows.clear();
        self.lines.clear();
        self.order.sort_unstable();
        let (mut done, mut labels, mut words) = (0, Vec::new(), Vec::new());
        vectorized!(|| {
            while done < self.records.len() {
                let records =
                    &self.records[self.order.get(self.lines.len()).map_or(done, |own| own[2] as usize)..];
                let head = RecordHead::of(records);
                let count = head.count as usize;
                let weight = read_labels(records, &mut labels);
                if let Some(sets) = sets {
                    let count = labels.len() - self.rows.shape.extras.len();
                    labels.splice(..count, sets.pack(&labels[..count], &mut words).iter().copied());
                }
                if self.rows.shape.layout == Layout::Sparse {
                    let (ids, values) = self.rows.append_sparse::<V>(&labels, weight, count)?;
                    read_record(records, ids, values);
                } else {
                    let ids = &mut self.indices[..count];
                    let values = &mut bytemuck::cast_slice_mut::<f64, V>(&mut self.values)[..count];
                    read_record(records, ids, values);
                    renumber(ids, first, index);
                    self.rows.push(&labels, weight, ids, values)?;
                }
                self.lines.push(head.line)?;
                done += head.record_len::<V>();
            }
            renumber(&mut self.rows.ids, first, index);
            Ok(())
        },)
    }
}

/// Turns indices into ids. Without an `index`, they follow each other from the `first`.
#[inline(always)]
fn renumber(indices: &mut [u32], first: u32, index: Option<&FeatureIndex>) {
    match index {
        Some(index) => index.replace(indices),
        None => indices.iter_mut().for_each(|own| *own -= first),
    }
}

fn add_squares(rows: &Rows, squares: &mut [f64]) {
    with_values!(&rows.values, |values| vectorized!(|| {
        for row in 0..rows.len() {
            rows.row(values, row).add_squares_to(1.0, squares);
        }
    }));
}
