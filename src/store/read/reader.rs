//! Opens a store, and says what it holds.

use std::ops::Range;
use std::sync::Arc;

use super::calls::Calls;
use crate::encode::{FeatureNames, Schema};
use crate::error::Result;
use crate::matrix::{FeatureIndex, Layout, Precision, RowExtras, Shape};
use crate::memory::{Buffer, Reservation};
use crate::runtime::{DiskFile, PageCache, Workspace};
use crate::source::quoted;
use crate::store::chunk::encoded_bound;
use crate::store::header::{ChunkEntry, StoreHeader};
use crate::store::packing::{Unpacker, from_gaps};
use crate::store::{Container, FileKind, Lens, NormBound, Section};

pub(crate) struct Store {
    pub(super) container: Container,
    pub header: StoreHeader,
    pub(super) chunks: Buffer<ChunkEntry>,
    /// The number of rows before each chunk, and then of all rows.
    pub(super) row_starts: Buffer<u64>,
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
        self.through_in(lens, &self.workspace)
    }

    /// The same, drawing on another `workspace`.
    pub fn through_in(&self, lens: Lens, workspace: &Workspace) -> Result<Self> {
        let view = Self::open_without_names(self.container.file.duplicate()?, self.calls.clone(), workspace)?;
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
}
