//! Reads a store's chunks, checking each against its checksum.

use super::Store;
use super::calls::Calls;
use crate::error::{IoContext, Result};
use crate::matrix::{Rows, Shape, with_values};
use crate::memory::{Budget, Buffer, KIB, Reservation};
use crate::source::{LabelKind, LabelSets, ParsedRow, RowBuilder};
use crate::store::chunk::decode;
use crate::store::header::ChunkEntry;

const ZSTD_CONTEXT_BYTES: usize = 192 * KIB;
const PURPOSE: &str = "reading a chunk";

impl Store {
    /// Calls `visit` with every chunk's rows and their line numbers, on this thread and in the store's order. It is
    /// for work in which each row depends on those before it; any other is a [`scan`](Self::scan).
    pub fn for_each_chunk(&self, mut visit: impl FnMut(&Rows, &[u64]) -> Result<()>) -> Result<()> {
        let (budget, shape, (most_rows, most_entries)) =
            (&self.workspace.budget, self.shape(), self.largest_chunk());
        let mut reader = ChunkReader::new(self)?;
        let mut rows = Rows::with_capacity(budget, shape, most_rows, shape.entries(most_rows, most_entries))?;
        let mut lines = Buffer::with_capacity(budget, most_rows, PURPOSE)?;
        for chunk in 0..self.chunks.len() {
            self.workspace.check_interrupt()?;
            rows.clear();
            lines.clear();
            reader.append(self, chunk, &mut rows, Some(&mut lines))?;
            visit(&rows, &lines)?;
            self.workspace.observer.advance(self.chunks[chunk].section.len);
        }
        Ok(())
    }

    /// The line that this row of the store came from.
    pub fn line_of(&self, row: u64) -> Result<u64> {
        let (budget, chunk) = (&self.workspace.budget, self.chunks_of(&(row..row + 1)).start);
        let mut rows = Rows::with_capacity(budget, self.shape(), 0, 0)?;
        let mut lines = Buffer::with_capacity(budget, 0, PURPOSE)?;
        ChunkReader::new(self)?.append(self, chunk, &mut rows, Some(&mut lines))?;
        Ok(lines[(row - self.row_starts[chunk]) as usize])
    }

    /// Calls `visit` with the calls of every row of a store of genotypes, as they are stored.
    pub fn for_each_row_of_calls(&self, calls: &Calls, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let mut bytes = Buffer::<u8>::with_capacity(&self.workspace.budget, self.longest_chunk().0, PURPOSE)?;
        self.chunks.iter().try_for_each(|chunk| {
            self.workspace.check_interrupt()?;
            bytes
                .set_len(chunk.section.len as usize)
                .and_then(|()| self.container.read_into(chunk.section, &mut bytes))?;
            let rows = bytes
                .get(..chunk.rows as usize * 4 * calls.words())
                .ok_or_else(|| self.container.damaged("a chunk lacks its calls"))?;
            rows.chunks_exact(4 * calls.words()).for_each(&mut visit);
            Ok(())
        })
    }

    /// The codes of a row's labels. `codes` is room for them.
    #[inline(always)]
    pub fn codes_of<'a>(&self, rows: &'a Rows, row: usize, codes: &'a mut Vec<f64>) -> &'a [f64] {
        let labels = &rows.labels_of(row)[..self.header.labels.width()];
        match self.header.labels.kind {
            LabelKind::Sets => LabelSets::unpack(&self.header.labels.classes, labels, codes),
            _ => labels,
        }
    }

    /// Calls `visit` with every row as the input gave it, in the store's order.
    pub fn for_each_row(&self, mut visit: impl FnMut(ParsedRow) -> Result<()>) -> Result<()> {
        let (feature_indices, mut entries) =
            (self.feature_indices()?, RowBuilder::new(&self.workspace.budget)?);
        let mut codes = Vec::new();
        self.for_each_chunk(|rows, lines| {
            for (index, &line) in lines.iter().enumerate() {
                entries.make_room(rows.span(index..index + 1).len())?;
                let mut count = 0;
                with_values!(&rows.values, |values| rows.row(values, index).for_each(|id, value| {
                    (entries.indices[count], entries.values[count]) = (feature_indices[id], value);
                    count += usize::from(value != 0.0);
                }));
                let (indices, values) = (&entries.indices[..count], &entries.values[..count]);
                let (labels, weight) =
                    (self.codes_of(rows, index, &mut codes), rows.weights.get(index).copied());
                let (keys, extras) = rows.labels_of(index)[self.header.labels.width()..]
                    .split_at(rows.shape.extras.keys.sample.into());
                visit(ParsedRow { line, labels, keys, extras, spelling: b"", weight, indices, values })?;
            }
            Ok(())
        })
    }

    /// Fills `bytes` with a chunk as it is stored.
    pub(in crate::store) fn read_stored(&self, chunk: usize, bytes: &mut Buffer<u8>) -> Result<ChunkEntry> {
        let entry = self.chunks[chunk];
        bytes
            .set_len(entry.section.len as usize)
            .and_then(|()| self.container.read_into(entry.section, bytes))
            .map(|()| entry)
    }

    /// Reads every byte against its checksum, and decodes it.
    pub fn verify(&self) -> Result<()> {
        self.feature_indices()?;
        self.column_norms()?;
        self.for_each_chunk(|_, _| Ok(()))
    }

    /// The longest chunk as stored, and after zstd is undone.
    fn longest_chunk(&self) -> (usize, usize) {
        let longest = |len: fn(&ChunkEntry) -> u64| self.chunks.iter().map(len).max().unwrap_or(0) as usize;
        (longest(|chunk| chunk.section.len), longest(|chunk| chunk.inflated_len.into()))
    }
}

/// One thread's buffers for reading chunks.
pub(crate) struct ChunkReader {
    stored: Buffer<u8>,
    inflated: Buffer<u8>,
    zstd: zstd::bulk::Decompressor<'static>,
    /// For a store of genotypes.
    covariates: Option<Rows>,
    _context: Reservation,
}

impl ChunkReader {
    pub fn bytes_needed(store: &Store) -> usize {
        let (stored, inflated) = store.longest_chunk();
        Buffer::<u8>::bytes_needed(stored)
            + Buffer::<u8>::bytes_needed(inflated)
            + ZSTD_CONTEXT_BYTES
            + Self::covariates(store)
                .map_or(0, |(shape, rows)| Rows::bytes_needed(shape, rows, rows * shape.features))
    }

    fn covariates(store: &Store) -> Option<(Shape, usize)> {
        store.calls.as_ref().map(|calls| (calls.of_covariates(store.header.shape), store.largest_chunk().0))
    }

    pub fn new(store: &Store) -> Result<Self> {
        let (budget, (stored, inflated)): (&Budget, _) = (&store.workspace.budget, store.longest_chunk());
        Ok(Self {
            stored: Buffer::with_capacity(budget, stored, PURPOSE)?,
            inflated: Buffer::with_capacity(budget, inflated, PURPOSE)?,
            covariates: Self::covariates(store)
                .map(|(shape, rows)| Rows::with_capacity(budget, shape, rows, rows * shape.features))
                .transpose()?,
            _context: budget.reserve(ZSTD_CONTEXT_BYTES, PURPOSE)?,
            zstd: zstd::bulk::Decompressor::new().cannot("start", "zstd")?,
        })
    }

    pub fn append(
        &mut self,
        store: &Store,
        chunk: usize,
        rows: &mut Rows,
        lines: Option<&mut Buffer<u64>>,
    ) -> Result<()> {
        store.workspace.clocks.time_io(|| self.read_and_decode(store, chunk, rows, lines))
    }

    fn read_and_decode(
        &mut self,
        store: &Store,
        chunk: usize,
        rows: &mut Rows,
        lines: Option<&mut Buffer<u64>>,
    ) -> Result<()> {
        let entry = store.chunks[chunk];
        let undecodable = || store.container.damaged(format!("chunk {chunk} cannot be decoded"));
        self.stored.set_len(entry.section.len as usize)?;
        store.container.read_into(entry.section, &mut self.stored)?;
        let mut bytes = &self.stored[..];
        if entry.inflated_len > 0 {
            self.inflated.set_len(entry.inflated_len as usize)?;
            let len =
                self.zstd.decompress_to_buffer(bytes, &mut self.inflated[..]).map_err(|_| undecodable())?;
            bytes = &self.inflated[..len];
        }
        let (size, held) = ((entry.rows as usize, entry.entries as usize), rows.len());
        let is_decoded = match store.calls.as_ref().zip(self.covariates.as_mut()) {
            Some((calls, covariates)) => {
                calls.decode(bytes, (size.0, store.header.shape), covariates, rows, lines)?
            }
            None => decode(bytes, size, store.header.shape, rows, lines)?,
        };
        if !is_decoded {
            return Err(undecodable());
        }
        store.lens.apply(rows, held, store.row_starts[chunk])
    }
}
