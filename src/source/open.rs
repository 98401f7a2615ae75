//! Opens a path, or `-`, and looks at its first bytes. Content decides what it is, never its name.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use encoding_rs::Encoding;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::decode::{Compression, Stream, to_utf8};
use super::foreign::refuse_binary;
use crate::error::{IoContext, Result};
use crate::runtime::{DiskFile, Stamp, Workspace};

const HEAD_BYTES: u64 = 8;

/// An open input, decompressed, that has not been read past its first bytes.
pub(crate) struct Source {
    pub name: String,
    head: Vec<u8>,
    /// All the bytes, from the start.
    stream: Stream,
    /// The same bytes, if they can be read by position.
    file: Option<DiskFile>,
    /// What they come through, if it can pause.
    pub(super) pipe: Option<File>,
}

pub(crate) fn display_name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

/// Never true of a pipe, whose bytes would be lost.
pub(super) fn begins_with(path: &Path, magic: &[u8]) -> bool {
    let mut head = vec![0; magic.len()];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut head)).is_ok()
        && head == magic
}

impl Source {
    pub fn open(path: &Path, workspace: &Workspace) -> Result<Self> {
        Self::open_as_it_was(path, None, workspace)
    }

    /// A read fails once a file differs from `stamp`, or without one, from what it is now.
    pub(super) fn open_as_it_was(path: &Path, stamp: Option<Stamp>, workspace: &Workspace) -> Result<Self> {
        let name = display_name(path);
        let open = || {
            let file = if path == Path::new("-") {
                io::stdin().as_fd().try_clone_to_owned()?.into()
            } else {
                // Opening a named pipe would wait for its writer, where no signal could stop it.
                let file = File::options()
                    .read(true)
                    .custom_flags(if CAN_WATCH_PIPES { libc::O_NONBLOCK } else { 0 })
                    .open(path)?;
                rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::empty())?;
                file
            };
            let stamp = stamp.or(Stamp::of(&file.metadata()?));
            let seekable = stamp.is_some() && (&file).stream_position()? == 0;
            // A wider pipe lets its writer run ahead of us. Other kinds of file refuse, harmlessly.
            #[cfg(target_os = "linux")]
            let _ = rustix::pipe::fcntl_setpipe_size(&file, 1 << 20);
            let positioned = seekable.then(|| file.try_clone()).transpose()?;
            let positioned =
                positioned.map(|file| DiskFile::new(file, name.clone(), &workspace.clocks).held_to(stamp));
            let pipe = stamp.is_none().then(|| file.try_clone()).transpose()?;
            io::Result::Ok((WatchedFile { file, stamp, workspace: workspace.clone() }, positioned, pipe))
        };
        let (watched, file, pipe) = open().cannot("read", &name)?;
        Ok(Self { pipe, ..Self::of_stream(name, Box::new(watched), file, workspace)? })
    }

    pub(super) fn of_stream(
        name: String,
        stream: Stream,
        file: Option<DiskFile>,
        workspace: &Workspace,
    ) -> Result<Self> {
        let source = Self::peek(name, stream, file, workspace)?;
        let Some(compression) = Compression::of(&source.head) else { return Ok(source) };
        let stream = compression.decoder(source.stream, &source.name, &workspace.budget)?;
        Self::peek(source.name, stream, None, workspace)
    }

    /// For what [`into_file`](Self::into_file) gave.
    pub(super) fn of_copy(copy: &DiskFile, workspace: &Workspace) -> Result<Self> {
        Self::peek(copy.name().into(), Box::new(copy.duplicate()?.into_reader()), None, workspace)
    }

    fn peek(name: String, mut stream: Stream, file: Option<DiskFile>, workspace: &Workspace) -> Result<Self> {
        let mut head = Vec::new();
        let mut read = (&mut stream).take(HEAD_BYTES / 2).read_to_end(&mut head);
        // No other format begins with a whole line of text, which may be all that a pipe has for now.
        while matches!(read, Ok(1..)) && head.len() < HEAD_BYTES as usize && !is_a_line(&head) {
            read = (&mut stream).take(1).read_to_end(&mut head);
        }
        workspace.check_interrupt()?;
        read.cannot("read", &name)?;
        Ok(Self {
            stream: Box::new(io::Cursor::new(head.clone()).chain(stream)),
            name,
            head,
            file,
            pipe: None,
        })
    }

    /// Up to eight bytes from the start.
    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// All the bytes, in UTF-8 if they are known or said to be in another encoding.
    pub fn into_text(self, encoding: Option<&'static Encoding>) -> Result<Stream> {
        refuse_binary(&self.head, &self.name)?;
        Ok(to_utf8(self.stream, &self.head, encoding))
    }

    pub(super) fn into_stream(self) -> Stream {
        self.stream
    }

    /// The input as a file that can be read by position. A stream is copied to a temporary one.
    pub fn into_file(self, workspace: &Workspace) -> Result<DiskFile> {
        let name = self.name.clone();
        if let Some(file) = self.file {
            return Ok(file);
        }
        let copy = workspace.scratch_file()?;
        let (mut reader, mut bytes) = (self.stream, vec![0; 1 << 16]);
        loop {
            let read = reader.read(&mut bytes);
            workspace.check_interrupt()?;
            match read.cannot("read", &name)? {
                0 => return Ok(copy.renamed(name)),
                count => (&copy).write_all(&bytes[..count]).cannot("write", copy.name())?,
            }
        }
    }
}

fn is_a_line(bytes: &[u8]) -> bool {
    bytes.ends_with(b"\n") && bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
}

/// Only Linux's `poll` both waits for a named pipe's first writer and reports its last one's leaving. Elsewhere the pipe
/// could seem empty, or never end, so the open and the reads block.
const CAN_WATCH_PIPES: bool = cfg!(target_os = "linux");

/// Whether nothing comes within this time.
pub(super) fn is_silent(pipe: &File, patience: Duration) -> bool {
    let ready = poll(&mut [PollFd::new(pipe, PollFlags::IN)], Timespec::try_from(patience).ok().as_ref());
    matches!(ready, Ok(0) | Err(rustix::io::Errno::INTR))
}

/// Reports progress, notices a change, and gives up on a silent stream when the user interrupts.
struct WatchedFile {
    file: File,
    /// None for a stream.
    stamp: Option<Stamp>,
    workspace: Workspace,
}

impl Read for WatchedFile {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        while CAN_WATCH_PIPES && self.stamp.is_none() && is_silent(&self.file, Duration::from_millis(100)) {
            if self.workspace.observer.interrupted() {
                return Err(io::Error::other("interrupted"));
            }
        }
        let count = self.workspace.clocks.transfer(|| self.file.read(bytes))?;
        Stamp::check(self.stamp, &self.file)?;
        self.workspace.observer.advance(count as u64);
        Ok(count)
    }
}
