//! Output files that appear whole or not at all.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempPath;

use super::{Clocks, DiskFile};
use crate::error::{Error, IoContext, Result};

const TEMPORARY_PREFIX: &str = ".bmtrain-";

/// A file that takes its name only on [`commit`](Self::commit). Until then an older file of that
/// name is untouched. Creating it early finds an unwritable folder before any work is done.
#[derive(Debug)]
pub(crate) struct OutputFile {
    file: File,
    name: String,
    target: PathBuf,
    staging: Staging,
}

#[derive(Debug)]
enum Staging {
    /// Not even a kill leaves anything behind.
    #[cfg(target_os = "linux")]
    Unnamed,
    /// For file systems without unnamed files.
    Named(TempPath),
    /// A device or a pipe, which must be written to and not replaced.
    InPlace,
}

impl OutputFile {
    pub fn create(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        // Replace the file that a link points to, not the link.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let (file, staging) = open(&target).cannot("write", &name)?;
        Ok(Self { file, name, target, staging })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The same file, with its writes on `clocks`.
    pub fn timed(&self, clocks: &Arc<Clocks>) -> Result<DiskFile> {
        Ok(DiskFile::new(self.file.try_clone().cannot("write", &self.name)?, self.name.clone(), clocks))
    }

    pub fn commit(self) -> Result<()> {
        let staged = match self.staging {
            Staging::InPlace => return Ok(()),
            Staging::Named(path) => self.file.sync_all().map(|()| path),
            #[cfg(target_os = "linux")]
            Staging::Unnamed => self.file.sync_all().and_then(|()| link(&self.file, folder_of(&self.target))),
        };
        staged.and_then(|path| Ok(path.persist(&self.target)?)).cannot("write", &self.name)?;
        // The rename must reach the disk too, where the file system can sync a folder.
        let _ = File::open(folder_of(&self.target)).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

/// Refuses an output that would replace an input or another output, by whatever path it is named.
pub(crate) fn refuse_overlap(inputs: &[PathBuf], outputs: &[&Path]) -> Result<()> {
    let mut taken: Vec<_> = inputs.iter().filter_map(|path| identity(path, io::stdin().as_fd())).collect();
    let input_count = taken.len();
    for (output, own) in
        outputs.iter().filter_map(|&path| Some((path, identity(path, io::stdout().as_fd())?)))
    {
        if let Some(place) = taken.iter().position(|other| *other == own) {
            let other = if place < input_count { "an input" } else { "another output" };
            return Err(Error::usage(format!(
                "the output {} is also {other}; give it another name",
                output.display()
            )));
        }
        taken.push(own);
    }
    Ok(())
}

/// A regular file's device and inode; for one yet to be made, its folder's and its name.
fn identity(path: &Path, standard: BorrowedFd) -> Option<(u64, u64, Option<OsString>)> {
    let found = if path == Path::new("-") {
        standard.try_clone_to_owned().and_then(|copy| File::from(copy).metadata())
    } else {
        fs::metadata(path)
    };
    match found {
        Ok(found) => found.is_file().then(|| (found.dev(), found.ino(), None)),
        Err(_) => fs::metadata(folder_of(path))
            .ok()
            .map(|folder| (folder.dev(), folder.ino(), path.file_name().map(Into::into))),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn open(target: &Path) -> io::Result<(File, Staging)> {
    match fs::metadata(target) {
        Ok(found) if !found.is_file() => {
            return Ok((File::options().write(true).open(target)?, Staging::InPlace));
        }
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
        Err(_) if target.as_os_str().as_encoded_bytes().last().is_none_or(|&last| last == b'/') => {
            return Err(io::ErrorKind::InvalidFilename.into());
        }
        _ => {}
    }
    let folder = folder_of(target);
    fs::metadata(folder)?;
    #[cfg(target_os = "linux")]
    if Path::new("/proc/self/fd").exists() {
        use rustix::fs::{Mode, OFlags};
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        if let Ok(descriptor) = rustix::fs::open(folder, flags, Mode::from_raw_mode(0o666)) {
            return Ok((descriptor.into(), Staging::Unnamed));
        }
    }
    let mode = fs::Permissions::from_mode(0o666);
    let (file, path) =
        tempfile::Builder::new().prefix(TEMPORARY_PREFIX).permissions(mode).tempfile_in(folder)?.into_parts();
    Ok((file, Staging::Named(path)))
}

/// Gives an unnamed file a temporary name, because a link cannot replace an existing file.
#[cfg(target_os = "linux")]
fn link(file: &File, folder: &Path) -> io::Result<TempPath> {
    use std::os::fd::AsRawFd;

    use rustix::fs::{AtFlags, CWD, linkat};
    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    let make = |path: &Path| Ok(linkat(CWD, &source, CWD, path, AtFlags::SYMLINK_FOLLOW)?);
    Ok(tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(folder, make)?.into_temp_path())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn an_old_file_survives_until_the_commit() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out");
        fs::write(&path, "old").unwrap();
        for (commit, expected) in [(false, "old"), (true, "new")] {
            let output = OutputFile::create(&path).unwrap();
            output.file().write_all(b"new").unwrap();
            if commit {
                output.commit().unwrap();
            } else {
                drop(output);
            }
            assert_eq!(fs::read_to_string(&path).unwrap(), expected);
            assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }
}
