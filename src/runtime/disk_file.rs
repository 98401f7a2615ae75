//! A file read and written by position, so that threads can share it, with its name in every error.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::Clocks;
use crate::error::{Error, IoContext, Result};

#[derive(Debug)]
pub(crate) struct DiskFile {
    file: File,
    name: String,
    clocks: Arc<Clocks>,
}

impl DiskFile {
    pub fn new(file: File, name: String, clocks: &Arc<Clocks>) -> Self {
        Self { file, name, clocks: clocks.clone() }
    }

    pub fn renamed(self, name: String) -> Self {
        Self { name, ..self }
    }

    pub fn duplicate(&self) -> Result<Self> {
        Ok(Self::new(self.file.try_clone().cannot("read", &self.name)?, self.name.clone(), &self.clocks))
    }

    pub fn into_reader(self) -> FileReader {
        FileReader { file: Arc::new(self), offset: 0 }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.file.metadata().cannot("read", &self.name)?.len())
    }

    /// Sets the size; new bytes read as zero.
    pub fn resize(&self, bytes: u64) -> Result<()> {
        self.clocks.time_io(|| self.file.set_len(bytes)).cannot("write", &self.name)
    }

    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        match self.clocks.transfer(|| self.file.read_exact_at(bytes, offset).map(|()| bytes.len())) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                Err(Error::damaged(&self.name, "it is cut short"))
            }
            result => result.map(drop).cannot("read", &self.name),
        }
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let written = self.clocks.transfer(|| self.file.write_all_at(bytes, offset).map(|()| bytes.len()));
        written.map(drop).cannot("write", &self.name)
    }

    /// Empties the page cache of this file. Only pages that are on the disk can go, hence the sync.
    pub fn evict(&self) {
        self.clocks.time_io(|| {
            let _ = self.file.sync_data();
            hints::evict(&self.file);
        });
    }

    /// Starts reading a range in the background.
    pub fn read_ahead(&self, range: Range<u64>) {
        self.clocks.time_io(|| hints::read_ahead(&self.file, range));
    }

    /// Gives back the disk space of a range that will not be read again.
    pub fn discard(&self, range: Range<u64>) {
        self.clocks.time_io(|| hints::discard(&self.file, range));
    }
}

/// Reads on from a place of its own.
#[derive(Clone)]
pub(crate) struct FileReader {
    pub file: Arc<DiskFile>,
    pub offset: u64,
}

impl Read for FileReader {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.file.clocks.transfer(|| self.file.file.read_at(bytes, self.offset))?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// Appends.
impl Write for &DiskFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.clocks.transfer(|| (&self.file).write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Requests that change speed or disk use but no result, so a refusal is ignored.
#[cfg(target_os = "linux")]
mod hints {
    use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

    use super::{File, Range};

    pub fn evict(file: &File) {
        let _ = fadvise(file, 0, None, Advice::DontNeed);
    }

    pub fn read_ahead(file: &File, range: Range<u64>) {
        if let Some(len) = std::num::NonZeroU64::new(range.end - range.start) {
            let _ = fadvise(file, range.start, Some(len), Advice::WillNeed);
        }
    }

    pub fn discard(file: &File, range: Range<u64>) {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = fallocate(file, flags, range.start, range.end - range.start);
    }
}

#[cfg(not(target_os = "linux"))]
mod hints {
    use super::{File, Range};

    pub fn evict(_: &File) {}
    pub fn read_ahead(_: &File, _: Range<u64>) {}
    pub fn discard(_: &File, _: Range<u64>) {}
}
