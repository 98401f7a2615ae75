//! Opens a path, or `-`, and looks at its first bytes. Content decides what it is, never its name.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::error::{IoContext, Result};
use crate::runtime::{DiskFile, Monitor, Workspace};

const HEAD_BYTES: u64 = 8;

/// An open input that has not been read past its first bytes.
pub(crate) struct Source {
    pub name: String,
    head: Vec<u8>,
    rest: WatchedFile,
}

pub(crate) fn display_name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

/// The bytes in all of `paths`, unless one is a stream. Fails at once on a path that is not there.
pub(crate) fn total_size(paths: &[PathBuf]) -> Result<Option<u64>> {
    let mut total = Some(0);
    for path in paths {
        let found = (path != Path::new("-"))
            .then(|| fs::metadata(path))
            .transpose()
            .cannot("read", path.display())?;
        total = total.zip(found.filter(fs::Metadata::is_file)).map(|(total, file)| total + file.len());
    }
    Ok(total)
}

impl Source {
    pub fn open(path: &Path, workspace: &Workspace) -> Result<Self> {
        let name = display_name(path);
        let open = || {
            let file = if path == Path::new("-") {
                io::stdin().as_fd().try_clone_to_owned()?.into()
            } else {
                File::open(path)?
            };
            let seekable = file.metadata()?.is_file() && (&file).stream_position()? == 0;
            // A wider pipe lets its writer run ahead of us. Other kinds of file refuse, harmlessly.
            #[cfg(target_os = "linux")]
            let _ = rustix::pipe::fcntl_setpipe_size(&file, 1 << 20);
            let mut rest = WatchedFile { file, seekable, monitor: workspace.monitor.clone() };
            let mut head = Vec::new();
            (&mut rest).take(HEAD_BYTES).read_to_end(&mut head)?;
            io::Result::Ok((head, rest))
        };
        let opened = open();
        workspace.check_interrupt()?;
        let (head, rest) = opened.cannot("read", &name)?;
        Ok(Self { name, head, rest })
    }

    /// Up to eight bytes from the start.
    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// All the bytes, from the start.
    pub fn into_reader(self) -> impl Read + Send + use<> {
        io::Cursor::new(self.head).chain(self.rest)
    }

    /// The input as a file that can be read by position. A stream is copied to a temporary one.
    pub fn into_file(self, workspace: &Workspace) -> Result<DiskFile> {
        let name = self.name.clone();
        if self.rest.seekable {
            return Ok(DiskFile::new(self.rest.file, name));
        }
        let copy = workspace.scratch_file()?;
        let (mut reader, mut bytes) = (self.into_reader(), vec![0; 1 << 16]);
        loop {
            let read = reader.read(&mut bytes);
            workspace.check_interrupt()?;
            match read.cannot("read", &name)? {
                0 => return Ok(copy.renamed(name)),
                count => copy.file().write_all(&bytes[..count]).cannot("write", copy.name())?,
            }
        }
    }
}

/// Reports progress, and gives up on a silent stream when the user interrupts.
struct WatchedFile {
    file: File,
    seekable: bool,
    monitor: Arc<dyn Monitor>,
}

impl Read for WatchedFile {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        const PATIENCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        let silent = || {
            let ready = poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&PATIENCE));
            matches!(ready, Ok(0) | Err(rustix::io::Errno::INTR))
        };
        while !self.seekable && silent() {
            if self.monitor.interrupted() {
                return Err(io::Error::other("interrupted"));
            }
        }
        let count = self.file.read(bytes)?;
        self.monitor.advance(count as u64);
        Ok(count)
    }
}
