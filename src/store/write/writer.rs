//! Writes a store: threads pack chunks side by side, and one writer appends them in order.

use std::io::Write;

use crate::encode::{FourierMap, Schema};
use crate::error::{Error, IoContext, Result};
use crate::matrix::{Rows, Shape};
use crate::memory::{Budget, Buffer, MIB, Reservation};
use crate::source::Labels;
use crate::store::chunk::{ChunkEncoder, encoded_bound};
use crate::store::header::{ChunkEntry, StoreHeader};
use crate::store::packing::{pack_integers, to_gaps};
use crate::store::{ContainerWriter, FileKind, NormBound, Origins};

const PURPOSE: &str = "encoding a chunk";

/// Decoding with zstd is several times slower than without, so it must save at least this share.
const ZSTD_LEAST_SAVING: f64 = 0.1;
const ZSTD_CONTEXT_BYTES: usize = 3 * MIB / 4;

/// One thread's means of packing chunks, and the last chunk that it packed.
pub(crate) struct PackedChunk {
    encoder: ChunkEncoder,
    bytes: Buffer<u8>,
    entry: ChunkEntry,
    zstd: Option<Zstd>,
    budget: Budget,
}

struct Zstd {
    compressor: zstd::bulk::Compressor<'static>,
    bytes: Buffer<u8>,
    _context: Reservation,
}

impl PackedChunk {
    /// The memory needed for chunks of up to this size, without zstd.
    pub fn bytes_needed(shape: Shape, rows: usize, entries: usize) -> usize {
        ChunkEncoder::bytes_needed(shape, rows, entries)
            + Buffer::<u8>::bytes_needed(encoded_bound(shape, rows, entries))
    }

    /// What zstd adds to the cost.
    pub fn zstd_bytes(shape: Shape, rows: usize, entries: usize) -> usize {
        ZSTD_CONTEXT_BYTES + Buffer::<u8>::bytes_needed(encoded_bound(shape, rows, entries))
    }

    pub fn new(budget: &Budget, shape: Shape, rows: usize, entries: usize) -> Result<Self> {
        Ok(Self {
            encoder: ChunkEncoder::new(budget, shape, rows, entries)?,
            bytes: Buffer::with_capacity(budget, encoded_bound(shape, rows, entries), PURPOSE)?,
            entry: bytemuck::Zeroable::zeroed(),
            zstd: None,
            budget: budget.clone(),
        })
    }

    /// Packs `rows`, and tries zstd if they take over `small_enough` bytes.
    pub fn pack(&mut self, rows: &Rows, lines: &[u64], small_enough: usize) -> Result<()> {
        let fit_u32 = |count: usize| {
            u32::try_from(count).map_err(|_| Error::input("a row takes more than 4G, which is the limit"))
        };
        (self.entry.rows, self.entry.entries) = (fit_u32(rows.len())?, fit_u32(rows.entries())?);
        self.encoder.encode(rows, lines, &mut self.bytes)?;
        let packed_len = fit_u32(self.bytes.len())?;
        self.entry.inflated_len =
            if self.bytes.len() > small_enough && self.compress()? { packed_len } else { 0 };
        self.entry.section.checksum = crc32fast::hash(&self.bytes);
        Ok(())
    }

    /// For genotypes: `rows` has the labels and the covariates, and `features` counts the variants too.
    pub fn pack_with_calls(
        &mut self,
        calls: &[u32],
        rows: &Rows,
        lines: &[u64],
        features: usize,
    ) -> Result<()> {
        self.pack(rows, lines, usize::MAX)?;
        let (calls, len): (&[u8], _) = (bytemuck::cast_slice(calls), self.bytes.len());
        self.bytes.set_len(calls.len() + len)?;
        self.bytes.copy_within(..len, calls.len());
        self.bytes[..calls.len()].copy_from_slice(calls);
        (self.entry.entries, self.entry.section.checksum) =
            ((rows.len() * features) as u32, crc32fast::hash(&self.bytes));
        Ok(())
    }

    fn compress(&mut self) -> Result<bool> {
        let zstd = match &mut self.zstd {
            Some(zstd) => zstd,
            empty => empty.insert(Zstd {
                _context: self.budget.reserve(ZSTD_CONTEXT_BYTES, PURPOSE)?,
                bytes: Buffer::with_capacity(&self.budget, self.bytes.capacity(), PURPOSE)?,
                compressor: zstd::bulk::Compressor::new(1).cannot("start", "zstd")?,
            }),
        };
        // zstd fails when its output does not fit, which is how a poor saving shows.
        zstd.bytes.set_len((self.bytes.len() as f64 * (1.0 - ZSTD_LEAST_SAVING)) as usize)?;
        let Ok(len) = zstd.compressor.compress_to_buffer(&self.bytes, &mut zstd.bytes[..]) else {
            return Ok(false);
        };
        zstd.bytes.truncate(len);
        std::mem::swap(&mut self.bytes, &mut zstd.bytes);
        Ok(true)
    }
}

/// What a store says of its input.
#[derive(Default)]
pub(crate) struct Provenance {
    pub labels: Labels,
    pub origins: Origins,
    pub fourier: Option<FourierMap>,
    pub schema: Option<(Schema, Reservation)>,
    /// Whether the chunks keep the variants at two bits a call.
    pub has_calls: bool,
}

/// The size of a finished store.
pub(crate) struct Written {
    pub rows: u64,
    pub features: usize,
    pub nonzeros: u64,
    pub bytes: u64,
}

pub(crate) struct StoreWriter<'a> {
    container: ContainerWriter<'a>,
    chunks: Buffer<ChunkEntry>,
    shape: Shape,
    budget: Budget,
}

impl<'a> StoreWriter<'a> {
    pub fn new(out: impl Write + Send + 'a, name: &'a str, shape: Shape, budget: &Budget) -> Result<Self> {
        Ok(Self {
            container: ContainerWriter::new(FileKind::Store, out, name)?,
            chunks: Buffer::with_capacity(budget, 1, "the list of chunks")?,
            shape,
            budget: budget.clone(),
        })
    }

    pub fn append(&mut self, chunk: &PackedChunk) -> Result<()> {
        self.append_stored(chunk.entry, &chunk.bytes)
    }

    pub(super) fn append_stored(&mut self, entry: ChunkEntry, bytes: &[u8]) -> Result<()> {
        let section = self.container.checksummed_section(bytes, entry.section.checksum)?;
        self.chunks.push(ChunkEntry { section, ..entry })
    }

    /// `indices` and `norms` have one item a feature.
    pub fn finish(
        mut self,
        nonzeros: u64,
        provenance: Provenance,
        indices: &[u32],
        norms: &[NormBound],
    ) -> Result<Written> {
        let mut gaps = Buffer::zeroed(&self.budget, indices.len(), "the list of features")?;
        let mut packed = Buffer::with_capacity(&self.budget, 0, "the list of features")?;
        to_gaps(indices, &mut gaps);
        pack_integers(&gaps, &mut packed)?;
        let variants = provenance
            .schema
            .as_ref()
            .and_then(|(schema, _)| schema.variants.as_ref())
            .filter(|_| provenance.has_calls);
        let means = variants.map(|variants| self.container.section(&variants.means)).transpose()?;
        let header = StoreHeader {
            rows: self.chunks.iter().map(|chunk| u64::from(chunk.rows)).sum(),
            nonzeros,
            shape: self.shape,
            labels: provenance.labels,
            origins: provenance.origins,
            fourier: provenance.fourier,
            chunks: self.container.section(&self.chunks)?,
            indices: self.container.section(&packed)?,
            norms: self.container.section(norms)?,
            schema: self.container.schema(provenance.schema.as_ref().map(|(schema, _)| schema))?,
        };
        Ok(Written {
            rows: header.rows,
            features: indices.len(),
            nonzeros,
            bytes: self.container.finish(&(
                &header,
                self.shape.has_codes,
                self.shape.extras,
                means,
                self.shape.extras.keys,
            ))?,
        })
    }
}
