//! The envelope of every file that bmtrain writes. This is the only module that uses bincode.
//!
//! ```text
//! magic (8 bytes) | version (u32) | sections ... | header | header length (u32) | header CRC-32 (u32)
//! ```
//!
//! The header comes last so that a file can be written in one go, even to a pipe.

use std::io::Write;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::encode::{Schema, SchemaOne, SchemaTwo};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::memory::{Budget, Buffer, Reservation};
use crate::runtime::DiskFile;

const PREFIX_BYTES: u64 = 12;
const FOOTER_BYTES: u64 = 8;
pub(super) const MAX_HEADER_BYTES: usize = 1 << 20;
pub(super) const MAX_SCHEMA_BYTES: usize = 1 << 32;

/// The most that a byte of an encoded schema takes in memory while it is decoded: in version 1, and since.
const SCHEMA_GROWTH: [usize; 2] = [12, 2];

pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let encoded = bincode::serde::encode_to_vec(value, bincode::config::standard().with_fixed_int_encoding());
    encoded.map_err(std::io::Error::other).cannot("encode", "a header")
}

/// No length inside `bytes` can make this allocate more than `LIMIT`.
pub(super) fn decode<T: DeserializeOwned, const LIMIT: usize>(bytes: &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_fixed_int_encoding().with_limit::<LIMIT>();
    bincode::serde::decode_from_slice(bytes, config)
        .ok()
        .filter(|(_, used)| *used == bytes.len())
        .map(|(value, _)| value)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Store,
    Model,
    Checkpoint,
}

impl FileKind {
    /// The first byte is not text, so no data file starts this way.
    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Store => b"\x89BMSTORE",
            Self::Model => b"\x89BMMODEL",
            Self::Checkpoint => b"\x89BMCHECK",
        }
    }

    /// The one that is written.
    pub fn version(self) -> u32 {
        match self {
            Self::Store | Self::Model => 4,
            Self::Checkpoint => 2,
        }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Model => "model",
            Self::Checkpoint => "checkpoint",
        }
    }

    pub fn of(head: &[u8]) -> Option<Self> {
        [Self::Store, Self::Model, Self::Checkpoint].into_iter().find(|kind| head.starts_with(kind.magic()))
    }
}

/// From version 3 it covers the version too, since a header may also be readable as another version's.
fn header_checksum(header: &[u8], version: u32) -> u32 {
    crc32fast::hash(header) ^ if version >= 3 { version } else { 0 }
}

/// A checksummed range of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub(crate) struct Section {
    pub offset: u64,
    pub len: u64,
    pub checksum: u32,
}

pub(crate) struct ContainerWriter<'a> {
    out: Box<dyn Write + Send + 'a>,
    name: &'a str,
    version: u32,
    written: u64,
}

impl<'a> ContainerWriter<'a> {
    pub fn new(kind: FileKind, out: impl Write + Send + 'a, name: &'a str) -> Result<Self> {
        let mut writer = Self { out: Box::new(out), name, version: kind.version(), written: 0 };
        writer.section(&[&kind.magic()[..], &kind.version().to_le_bytes()].concat())?;
        Ok(writer)
    }

    pub fn section<T: Pod>(&mut self, items: &[T]) -> Result<Section> {
        let bytes = bytemuck::cast_slice(items);
        self.checksummed_section(bytes, crc32fast::hash(bytes))
    }

    /// For callers that work out the checksum on another thread.
    pub fn checksummed_section(&mut self, bytes: &[u8], checksum: u32) -> Result<Section> {
        self.out.write_all(bytes).cannot("write", self.name)?;
        let section = Section { offset: self.written, len: bytes.len() as u64, checksum };
        self.written += section.len;
        Ok(section)
    }

    pub fn schema(&mut self, schema: Option<&Schema>) -> Result<Option<Section>> {
        schema.map(|schema| self.section(&encode(schema)?)).transpose()
    }

    /// Returns the size of the file.
    pub fn finish(mut self, header: &impl Serialize) -> Result<u64> {
        let header = encode(header)?;
        let section = self.checksummed_section(&header, header_checksum(&header, self.version))?;
        self.section(&[section.len as u32, section.checksum])?;
        self.out.flush().cannot("write", self.name)?;
        Ok(self.written)
    }
}

/// The limit is a constant, so the least that suits the section keeps a false length harmless.
fn decode_schema<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match bytes.len() {
        0..=MAX_HEADER_BYTES => decode::<T, MAX_HEADER_BYTES>(bytes),
        len if len <= 1 << 26 => decode::<T, { 1 << 26 }>(bytes),
        _ => decode::<T, MAX_SCHEMA_BYTES>(bytes),
    }
}

#[derive(Debug)]
pub(crate) struct Container {
    pub file: DiskFile,
    pub size: u64,
    pub version: u32,
    header: Section,
}

impl Container {
    /// Checks the envelope. What the header holds depends on the version.
    pub fn open_envelope(file: DiskFile, kind: FileKind) -> Result<Self> {
        // Its checksums show any change, and a mere touch must not end a long run.
        let file = file.held_to(None);
        let mut container = Self { size: file.size()?, file, version: 0, header: Section::zeroed() };
        container.version = container.check_prefix(kind)?;
        let (footer_start, mut footer) = (container.size.saturating_sub(FOOTER_BYTES), [0u32; 2]);
        container.file.read_at(footer_start, bytemuck::cast_slice_mut(&mut footer))?;
        let [len, checksum] = footer;
        let offset = footer_start.checked_sub(len.into()).filter(|_| len as usize <= MAX_HEADER_BYTES);
        container.header =
            Section { offset: offset.ok_or_else(|| container.unreadable())?, len: len.into(), checksum };
        Ok(container)
    }

    pub fn header<H: DeserializeOwned>(&self) -> Result<H> {
        let mut bytes = vec![0; self.header.len as usize];
        self.file.read_at(self.header.offset, &mut bytes)?;
        (header_checksum(&bytes, self.version) == self.header.checksum || cfg!(fuzzing))
            .then(|| decode::<H, MAX_HEADER_BYTES>(&bytes))
            .flatten()
            .ok_or_else(|| self.unreadable())
    }

    fn unreadable(&self) -> Error {
        self.damaged("it is cut short, or its header has changed")
    }

    /// Returns the version.
    fn check_prefix(&self, kind: FileKind) -> Result<u32> {
        let (name, noun) = (self.file.name(), kind.noun());
        let refuse = |message: String| Err(Error::new(ErrorKind::Format, message));
        let mut prefix = [0; PREFIX_BYTES as usize];
        self.file.read_at(0, &mut prefix[..self.size.min(PREFIX_BYTES) as usize])?;
        let version = u32::from_le_bytes([prefix[8], prefix[9], prefix[10], prefix[11]]);
        match FileKind::of(&prefix) {
            None => refuse(format!("{name} is not a bmtrain {noun}")),
            Some(found) if found != kind => {
                refuse(format!("{name} is a bmtrain {}, not a {noun}", found.noun()))
            }
            _ if version > kind.version() => refuse(format!(
                "{name} is a {noun} of format version {version}, and this bmtrain reads up to version {}; upgrade bmtrain",
                kind.version()
            )),
            _ if version == 0 => Err(self.damaged("it has no format version")),
            _ => Ok(version),
        }
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::damaged(self.file.name(), cause)
    }

    /// How many items a section holds. Refuses one that is not inside the file, so that no header
    /// can ask for more memory than its file is long.
    pub fn items<T>(&self, section: Section) -> Result<usize> {
        let inside = section.offset.checked_add(section.len).is_some_and(|end| end <= self.size);
        let whole = section.len.is_multiple_of(size_of::<T>() as u64);
        (inside && whole)
            .then(|| section.len as usize / size_of::<T>())
            .ok_or_else(|| self.damaged("a section lies outside it"))
    }

    /// Fills `items`, which is as long as the section, and checks the checksum.
    pub fn read_into<T: Pod>(&self, section: Section, items: &mut [T]) -> Result<()> {
        let bytes = bytemuck::cast_slice_mut(items);
        self.file.read_at(section.offset, bytes)?;
        self.compare(section, crc32fast::hash(bytes))
    }

    /// Checks a section that is too large to hold.
    pub fn verify(&self, section: Section) -> Result<()> {
        let (len, mut window, mut checksum) =
            (self.items::<u8>(section)?, vec![0; 1 << 16], crc32fast::Hasher::new());
        for start in (0..len).step_by(window.len()) {
            let bytes = &mut window[..(len - start).min(1 << 16)];
            self.file.read_at(section.offset + start as u64, bytes)?;
            checksum.update(bytes);
        }
        self.compare(section, checksum.finalize())
    }

    fn compare(&self, section: Section, checksum: u32) -> Result<()> {
        let mismatch = || {
            self.damaged(format!("the checksum of the section at byte {} does not match", { section.offset }))
        };
        if checksum == section.checksum || cfg!(fuzzing) { Ok(()) } else { Err(mismatch()) }
    }

    /// Reads a table's columns, adding the memory that they take to `held`.
    pub fn schema(&self, section: Option<Section>, held: &mut Reservation) -> Result<Option<Arc<Schema>>> {
        let Some(section) = section else { return Ok(None) };
        let mut bytes: Buffer<u8> = self.read(section, held.budget(), "the names of the features")?;
        if self.version == 3 {
            // It lacks only the count of the absorbed terms.
            bytes.extend_from_slice(&0u32.to_le_bytes())?;
        }
        let decoding = held.budget().reserve(
            SCHEMA_GROWTH[usize::from(self.version > 1)] * bytes.len(),
            "the names of the features",
        )?;
        let schema = match self.version {
            1 => decode_schema::<SchemaOne>(&bytes).map(Schema::from),
            2 => decode_schema::<SchemaTwo>(&bytes).map(Schema::from),
            _ => decode_schema(&bytes),
        };
        let schema =
            schema.filter(Schema::is_sound).ok_or_else(|| self.damaged("its columns cannot be decoded"))?;
        drop((bytes, decoding));
        held.grow(schema.bytes_needed())?;
        Ok(Some(Arc::new(schema)))
    }

    pub fn read<T: Pod>(
        &self,
        section: Section,
        budget: &Budget,
        purpose: &'static str,
    ) -> Result<Buffer<T>> {
        let mut items = Buffer::zeroed(budget, self.items::<T>(section)?, purpose)?;
        self.read_into(section, &mut items)?;
        Ok(items)
    }
}
