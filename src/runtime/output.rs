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

/// The kernel follows no more.
const MOST_LINKS: usize = 41;

const STICKY: u32 = 0o1000;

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
        let target = through_links(path);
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
        Err(_) => {
            let path = through_links(path);
            fs::metadata(folder_of(&path))
                .ok()
                .map(|folder| (folder.dev(), folder.ino(), path.file_name().map(Into::into)))
        }
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// What a link points to is replaced, or made, and not the link. A descriptor's link is left as it is.
fn through_links(path: &Path) -> PathBuf {
    let next = |path: &PathBuf| {
        Some(folder_of(path).join(fs::read_link(path).ok().filter(|_| descriptor_of(path).is_none())?))
    };
    std::iter::successors(Some(path.to_owned()), next).take(MOST_LINKS).last().unwrap_or_default()
}

/// For a name such as `/dev/fd/3`.
fn descriptor_of(path: &Path) -> Option<u32> {
    let lists_descriptors = fs::canonicalize(folder_of(path)).ok()? == fs::canonicalize("/dev/fd").ok()?;
    path.file_name()?.to_str()?.parse().ok().filter(|_| lists_descriptors)
}

/// A rename over these would fail, after all the work.
fn check_replaceable(target: &Path, found: &fs::Metadata) -> io::Result<()> {
    let (folder, user) = (fs::metadata(folder_of(target))?, rustix::process::geteuid().as_raw());
    if folder.mode() & STICKY != 0 && ![0, folder.uid(), found.uid()].contains(&user) {
        return Err(io::Error::other(
            "it belongs to another user, in a folder where only they may replace it",
        ));
    }
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxAttributes as Is, StatxFlags, statx};
        let attributes = statx(CWD, target, AtFlags::empty(), StatxFlags::empty())
            .map_or(Is::empty(), |own| own.stx_attributes);
        if attributes.intersects(Is::IMMUTABLE | Is::APPEND | Is::MOUNT_ROOT) {
            return Err(io::Error::other(
                "it is immutable, append-only or a mount of its own, and cannot be replaced",
            ));
        }
    }
    Ok(())
}

fn open(target: &Path) -> io::Result<(File, Staging)> {
    // The shell has opened it, perhaps to append, and may write to it again.
    let shared = match descriptor_of(target) {
        Some(1) => Some(io::stdout().as_fd().try_clone_to_owned()?.into()),
        Some(2) => Some(io::stderr().as_fd().try_clone_to_owned()?.into()),
        other => other.map(|_| File::options().append(true).open(target)).transpose()?,
    };
    if let Some(file) = shared {
        return Ok((file, Staging::InPlace));
    }
    match fs::metadata(target) {
        Ok(found) if !found.is_file() => Ok((File::options().write(true).open(target)?, Staging::InPlace)),
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(cause),
        Err(_) if target.as_os_str().as_encoded_bytes().last().is_none_or(|&last| last == b'/') => {
            Err(io::ErrorKind::InvalidFilename.into())
        }
        Err(_) => stage(folder_of(target)),
        Ok(found) => {
            check_replaceable(target, &found)?;
            let (file, staging) = stage(folder_of(target))?;
            // Only some users and file systems can keep an owner or a mode.
            let _ = std::os::unix::fs::fchown(&file, Some(found.uid()), Some(found.gid()));
            let _ = file.set_permissions(found.permissions());
            Ok((file, staging))
        }
    }
}

fn stage(folder: &Path) -> io::Result<(File, Staging)> {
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
