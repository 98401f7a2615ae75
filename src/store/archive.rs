//! The state of a run as one stream of bytes. The same calls save it and load it, so each part of
//! a solver lists its state once, and the two directions cannot disagree.

use bytemuck::Pod;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::container::{decode, encode};
use super::{Column, Container, ContainerWriter, Section};
use crate::error::Result;

pub(crate) enum Archive<'a, 'w> {
    Saving {
        writer: &'a mut ContainerWriter<'w>,
        checksum: crc32fast::Hasher,
        whole: Option<Section>,
    },
    /// Of a section that has passed its checksum.
    Loading {
        container: &'a Container,
        offset: u64,
        end: u64,
    },
}

impl<'a, 'w> Archive<'a, 'w> {
    /// Writes whatever `list` names as one section.
    pub fn save(
        writer: &'a mut ContainerWriter<'w>,
        list: impl FnOnce(&mut Archive) -> Result<()>,
    ) -> Result<Option<Section>> {
        let mut archive = Self::Saving { writer, checksum: crc32fast::Hasher::new(), whole: None };
        list(&mut archive)?;
        let Self::Saving { checksum, whole, .. } = archive else { return Ok(None) };
        Ok(whole.map(|whole| Section { checksum: checksum.finalize(), ..whole }))
    }

    pub fn load(
        container: &Container,
        section: Section,
        list: impl FnOnce(&mut Archive) -> Result<()>,
    ) -> Result<()> {
        let mut archive =
            Archive::Loading { container, offset: section.offset, end: section.offset + section.len };
        list(&mut archive)?;
        match archive {
            Archive::Loading { offset, end, .. } if offset < end => {
                Err(container.damaged("it holds more than this run needs"))
            }
            _ => Ok(()),
        }
    }

    pub fn items<T: Pod>(&mut self, items: &mut [T]) -> Result<()> {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(items);
        match self {
            Self::Saving { writer, checksum, whole } => {
                checksum.update(bytes);
                let part = writer.checksummed_section(bytes, 0)?;
                *whole = Some(whole.map_or(part, |whole| Section { len: whole.len + part.len, ..whole }));
                Ok(())
            }
            Self::Loading { container, offset, end } => {
                let start = std::mem::replace(offset, *offset + bytes.len() as u64);
                if offset > end {
                    Err(container.damaged("it holds less than this run needs"))
                } else {
                    container.file.read_at(start, bytes)
                }
            }
        }
    }

    pub fn column(&mut self, column: &Column) -> Result<()> {
        match self {
            Self::Saving { .. } => column.for_each_window(|_, items| self.items(items)),
            Self::Loading { .. } => column.update_windows(|_, items| self.items(items)),
        }
    }

    /// Passes over a value that is being loaded.
    pub fn skip_value(&mut self) -> Result<()> {
        let mut len = [0u32];
        self.items(&mut len)?;
        if let Self::Loading { offset, .. } = self {
            *offset += u64::from(len[0]);
        }
        Ok(())
    }

    /// Passes over all that is left to load.
    pub fn skip_rest(&mut self) {
        if let Self::Loading { offset, end, .. } = self {
            *offset = *end;
        }
    }

    /// Anything small.
    pub fn value<T: Serialize + DeserializeOwned>(&mut self, value: &mut T) -> Result<()> {
        let mut bytes = encode(value)?;
        let mut len = [bytes.len() as u32];
        self.items(&mut len)?;
        bytes.resize((len[0] as usize).min(super::container::MAX_HEADER_BYTES), 0);
        self.items(&mut bytes)?;
        if let Self::Loading { container, .. } = self {
            *value = decode::<T, { super::container::MAX_HEADER_BYTES }>(&bytes)
                .ok_or_else(|| container.damaged("its state cannot be decoded"))?;
        }
        Ok(())
    }
}
