//! Opens a store and reads its chunks, checking each against its checksum.

use std::ops::Range;
use std::sync::Arc;

use super::calls::Calls;
use crate::encode::{FeatureNames, Schema};
use crate::error::{IoContext, Result};
use crate::matrix::{FeatureIndex, Layout, Precision, RowExtras, Rows, Shape, with_values};
use crate::memory::{Budget, Buffer, KIB, Reservation};
use crate::runtime::{DiskFile, PageCache, Workspace};
use crate::source::{LabelKind, LabelSets, ParsedRow, RowBuilder, quoted};
use crate::store::chunk::{decode, encoded_bound};
use crate::store::header::{ChunkEntry, StoreHeader};
use crate::store::packing::{Unpacker, from_gaps};
use crate::store::{Container, FileKind, Lens, NormBound, Section};

const ZSTD_CONTEXT_BYTES: usize = 192 * KIB;
const PURPOSE: &str = "reading a chunk";

pub(crate) struct Store {
    container: Container,
    pub header: StoreHeader,
    chunks: Buffer<ChunkEntry>,
    /// The number of rows before each chunk, and then of all rows.
    row_starts: Buffer<u64>,
    pub workspace: Workspace,
    pub schema: Option<Arc<Schema>>,
    pub lens: Arc<Lens>,
    /// In a store of genotypes.
    pub calls: Option<Arc<Calls>>,
    is_share: bool,
    has_features: bool,
    names: Reservation,
}

impl Store {
    pub fn open(file: DiskFile, workspace: &Workspace) -> Result<Self> {
        let mut store = Self::open_without_names(file, None, workspace)?;
        store.schema = store.container.schema(store.header.schema, &mut store.names)?;
        Ok(store)
    }

    /// `calls` are read unless they are given.
    pub fn open_without_names(
        file: DiskFile,
        calls: Option<Arc<Calls>>,
        workspace: &Workspace,
    ) -> Result<Self> {
        let container = Container::open_envelope(file, FileKind::Store)?;
        let (mut header, has_codes, mut extras, means, keys): (
            StoreHeader,
            _,
            RowExtras,
            Option<Section>,
            _,
        ) = match container.version {
            1 => (container.header()?, false, Default::default(), None, Default::default()),
            2 | 3 => container.header().map(|(header, has_codes, extras, means)| {
                (header, has_codes, extras, means, Default::default())
            })?,
            _ => container.header()?,
        };
        extras.keys = keys;
        (header.shape.has_codes, header.shape.extras) = (has_codes, extras);
        let chunks: Buffer<ChunkEntry> =
            container.read(header.chunks, &workspace.budget, "the list of chunks")?;
        let mut row_starts = Buffer::zeroed(&workspace.budget, chunks.len() + 1, "the list of chunks")?;
        let mut consistent = container.items::<NormBound>(header.norms)? == header.shape.features;
        if !(1..=usize::from(u16::MAX)).contains(&header.shape.label_width)
            || header.shape.label_width != header.labels.width() + extras.len()
        {
            return Err(container.damaged("its header contradicts itself"));
        }
        for (index, chunk) in chunks.iter().enumerate() {
            let (rows, entries) = (chunk.rows as usize, chunk.entries as usize);
            let longest = container.items::<u8>(chunk.section)?.max(chunk.inflated_len as usize);
            consistent &= rows > 0 && longest <= encoded_bound(header.shape, rows, entries);
            consistent &= header.shape.layout == Layout::Sparse || entries == header.shape.entries(rows, 0);
            row_starts[index + 1] = row_starts[index] + u64::from(chunk.rows);
        }
        if !consistent || header.rows == 0 || row_starts[chunks.len()] != header.rows {
            return Err(container.damaged("its header and its list of chunks disagree"));
        }
        let read_calls = |means| {
            let means: Buffer<f64> = container.read(means, &workspace.budget, "the variants' means")?;
            if header.shape.layout == Layout::Sparse || !(1..=header.shape.features).contains(&means.len()) {
                return Err(container.damaged("its header contradicts itself"));
            }
            Calls::new(means, header.shape.precision, &workspace.budget).map(Arc::new)
        };
        let calls = calls.map(Ok).or_else(|| means.map(read_calls)).transpose()?;
        let names = workspace.budget.reserve(0, "the names of the features")?;
        let store = Self {
            schema: None,
            names,
            container,
            header,
            chunks,
            row_starts,
            workspace: workspace.clone(),
            lens: Arc::default(),
            calls,
            is_share: false,
            has_features: true,
        };
        store.end_pass();
        Ok(store)
    }

    /// The same rows as they look through `lens`. Nothing is copied.
    pub fn through(&self, lens: Lens) -> Result<Self> {
        let view =
            Self::open_without_names(self.container.file.duplicate()?, self.calls.clone(), &self.workspace)?;
        let view = Self { lens: lens.into(), schema: self.schema.clone(), ..view };
        if self.is_share { view.into_share() } else { Ok(view) }
    }

    /// The same rows without their features, which then need no decoding.
    pub fn labels_only(&self) -> Result<Self> {
        Ok(Self { has_features: false, ..self.sample(self.chunk_count())? })
    }

    /// The rows of the first `count` chunks, which are a random sample. Its norms are still those of all rows.
    pub fn sample(&self, count: usize) -> Result<Self> {
        let mut sample = Self { lens: self.lens.clone(), ..self.through(Lens::default())? };
        sample.chunks.truncate(count);
        sample.row_starts.truncate(count + 1);
        sample.header.rows = self.row_starts[count];
        Ok(sample)
    }

    /// This rank's run of the chunks, of which there must be one for each rank.
    pub fn into_share(mut self) -> Result<Self> {
        let (peers, count) = (&self.workspace.peers, self.chunks.len());
        let [start, end] = [peers.rank(), peers.rank() + 1].map(|rank| rank * count / peers.ranks());
        let (own, before) = (self.rows_of(start..end), self.header.rows);
        self.chunks.copy_within(start..end, 0);
        self.row_starts.copy_within(start..=end, 0);
        self.chunks.set_len(end - start)?;
        self.row_starts.set_len(end - start + 1)?;
        self.row_starts.iter_mut().for_each(|row| *row -= own.start);
        // Only the total is known, and the ranks' parts of it add up to that.
        let [first, last] = [own.start, own.end]
            .map(|row| (u128::from(self.header.nonzeros) * u128::from(row) / u128::from(before)) as u64);
        (self.header.rows, self.header.nonzeros, self.is_share) = (own.end - own.start, last - first, true);
        Ok(self)
    }

    pub fn name(&self) -> &str {
        self.container.file.name()
    }

    /// Gives the store the name that messages about its rows should use.
    pub fn renamed(mut self, name: String) -> Self {
        self.container.file = self.container.file.renamed(name);
        self
    }

    pub fn shape(&self) -> Shape {
        let stored = self.header.shape;
        // Rounding scaled values to f32 again would change the problem.
        let precision = if self.lens.scaling.is_some() { Precision::F64 } else { stored.precision };
        let shape = Shape { weighted: stored.weighted || self.lens.weights.is_some(), precision, ..stored };
        if self.has_features { shape } else { Shape { features: 0, layout: Layout::Dense, ..shape } }
    }

    pub fn has_exposure(&self) -> bool {
        self.schema.iter().flat_map(|schema| schema.offsets()).any(|own| own.0 == "exposure")
    }

    pub fn rows(&self) -> u64 {
        self.header.rows
    }

    /// The rows of all ranks, each of which must ask.
    pub fn all_rows(&self) -> u64 {
        self.workspace.peers.total(self.rows() as f64) as u64
    }

    pub fn features(&self) -> usize {
        self.header.shape.features
    }

    pub fn file_bytes(&self) -> u64 {
        self.container.size
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    pub fn rows_of(&self, chunks: Range<usize>) -> Range<u64> {
        self.row_starts[chunks.start]..self.row_starts[chunks.end]
    }

    /// The chunks that hold a non-empty range of rows.
    pub fn chunks_of(&self, rows: &Range<u64>) -> Range<usize> {
        let chunk_of = |row: u64| self.row_starts.partition_point(|&start| start <= row) - 1;
        chunk_of(rows.start)..chunk_of(rows.end - 1) + 1
    }

    pub fn entries_of(&self, chunks: Range<usize>) -> usize {
        self.chunks[chunks].iter().filter(|_| self.has_features).map(|chunk| chunk.entries as usize).sum()
    }

    /// The size of all the rows once decoded.
    pub fn decoded_bytes(&self) -> usize {
        self.shape().bytes(self.rows() as usize, self.entries_of(0..self.chunks.len()))
    }

    /// The most rows, and the most entries, in any chunk.
    pub fn largest_chunk(&self) -> (usize, usize) {
        let most = |count: fn(&ChunkEntry) -> u32| self.chunks.iter().map(count).max().unwrap_or(0) as usize;
        (most(|chunk| chunk.rows), most(|chunk| chunk.entries))
    }

    /// The index that the input gave each feature, ascending.
    pub fn feature_indices(&self) -> Result<Buffer<u32>> {
        let budget = &self.workspace.budget;
        let packed: Buffer<u8> = self.container.read(self.header.indices, budget, "the list of features")?;
        let mut indices = Buffer::zeroed(budget, self.features(), "the list of features")?;
        match Unpacker::new(&packed).integers(&mut indices) {
            Some(()) if from_gaps(&mut indices) <= 1 << 32 => Ok(indices),
            _ => Err(self.container.damaged("its list of features cannot be decoded")),
        }
    }

    /// How many of its terms are absorbed.
    pub fn absorbed_terms(&self) -> usize {
        self.schema.as_ref().map_or(0, |schema| schema.absorbed().len())
    }

    /// For each feature, the term that it is a level of, counted from 1 with the absorbed ones first; or 0.
    pub fn categories(&self) -> Result<Buffer<u8>> {
        let (budget, indices) = (&self.workspace.budget, self.feature_indices()?);
        let (index, mut categories) = (
            FeatureIndex::new(budget, &indices)?,
            Buffer::zeroed(budget, indices.len(), "the list of features")?,
        );
        let terms = self
            .schema
            .iter()
            .filter(|_| self.header.fourier.is_none())
            .flat_map(|schema| schema.levels_by_term());
        for (category, levels) in (1..=u8::MAX).zip(terms) {
            for level in levels {
                index.locate(&[level], |_, id, is_present| {
                    if is_present {
                        categories[id as usize] = category;
                    }
                });
            }
        }
        Ok(categories)
    }

    /// Finds features by name, given the store's `indices`; and the memory that this takes.
    pub fn feature_names<'a>(&'a self, indices: &'a [u32]) -> Result<(FeatureNames<'a>, Reservation)> {
        let schema =
            self.schema.as_deref().filter(|schema| !schema.is_numbered() && self.header.fourier.is_none());
        let lookup = self
            .workspace
            .budget
            .reserve(schema.map_or(0, Schema::lookup_bytes), "the names of the features")?;
        Ok((FeatureNames::new(schema, indices), lookup))
    }

    /// A feature as a message names it.
    pub fn name_of_feature(&self, id: usize) -> Result<String> {
        self.names_of_features(&[id])
    }

    /// The same for a list. A very long one ends with a count of the rest.
    pub fn names_of_features(&self, ids: &[usize]) -> Result<String> {
        const MOST_NAMED: usize = 100;
        let indices = self.feature_indices()?;
        let wanted: Vec<u32> = ids.iter().take(MOST_NAMED).map(|&id| indices[id]).collect();
        let mut names: Vec<_> = wanted.iter().map(|index| format!("feature {index}")).collect();
        let schema = self.schema.iter().filter(|_| self.header.fourier.is_none());
        for (index, column, category) in schema.flat_map(|schema| schema.features()) {
            let Some(place) = wanted.iter().position(|&own| own == index) else { continue };
            names[place] = match category {
                None => format!("the column {}", quoted(column.as_bytes())),
                Some("") => {
                    format!("the missing category of {}", quoted(column.as_bytes()))
                }
                Some(category) => {
                    format!("the category {}", quoted(format!("{column}={category}").as_bytes()))
                }
            };
        }
        let more = if ids.len() > MOST_NAMED {
            format!(" and {} more", ids.len() - MOST_NAMED)
        } else {
            String::new()
        };
        Ok(names.join(", ") + &more)
    }

    pub fn column_norms(&self) -> Result<Buffer<NormBound>> {
        let mut norms =
            self.container.read(self.header.norms, &self.workspace.budget, "the scales of the features")?;
        if let Some(seen) = &self.lens.norms {
            norms.copy_from_slice(seen);
        }
        Ok(norms)
    }

    pub fn read_ahead(&self, chunks: Range<usize>) {
        let (first, last) = (self.chunks[chunks.start].section, self.chunks[chunks.end - 1].section);
        self.container.file.read_ahead(first.offset..(last.offset + last.len).max(first.offset));
    }

    /// Under `--page-cache drop`, makes the next pass read the disk.
    pub fn end_pass(&self) {
        if self.workspace.page_cache == PageCache::Drop {
            self.container.file.evict();
        }
    }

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
                let extras = &rows.labels_of(index)[self.header.labels.width()..];
                visit(ParsedRow { line, labels, extras, spelling: b"", weight, indices, values })?;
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
