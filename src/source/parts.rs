//! The files that paths stand for. A folder is its data files in name order, and `key=value` folders give columns.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::decode::Stream;
use super::{Batches, Source};
use crate::error::{Error, IoContext, Result};
use crate::runtime::{DiskFile, Workspace, lock};

/// What Hive, Spark and Arrow call the partition of the rows that have no value.
const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// Only a circle of links goes deeper.
const DEEPEST: usize = 32;

pub(crate) struct Part {
    pub path: PathBuf,
    /// The names and values of the columns that its folders give.
    pub partition: Vec<(String, String)>,
    /// Whether more files come after it.
    pub is_followed: bool,
    /// Of a stream that must be read twice.
    copy: Option<DiskFile>,
    /// In place of a file. The path is then only a name.
    supply: Mutex<Option<Supply>>,
}

/// Rows that the caller hands over.
pub(super) enum Supply {
    Bytes(Stream),
    Batches(Batches),
}

impl Part {
    pub(super) fn supplied(name: &str, supply: Supply) -> Self {
        Self {
            path: name.into(),
            partition: Vec::new(),
            is_followed: false,
            copy: None,
            supply: Mutex::new(Some(supply)),
        }
    }

    pub fn take_batches(&self) -> Option<Batches> {
        match lock(&self.supply).take_if(|supply| matches!(supply, Supply::Batches(_))) {
            Some(Supply::Batches(batches)) => Some(batches),
            _ => None,
        }
    }

    pub fn has_batches(&self) -> bool {
        matches!(*lock(&self.supply), Some(Supply::Batches(_)))
    }

    /// Whether it can be opened as often as is wanted.
    pub fn is_file(&self) -> bool {
        self.copy.is_some()
            || (lock(&self.supply).is_none() && self.path != Path::new("-") && self.path.is_file())
    }

    /// The same file again, if it is one.
    pub(super) fn twin(&self) -> Option<Self> {
        self.is_file().then(|| Self {
            path: self.path.clone(),
            partition: self.partition.clone(),
            is_followed: self.is_followed,
            copy: None,
            supply: Mutex::default(),
        })
    }

    pub fn open(&self, workspace: &Workspace) -> Result<Source> {
        match (&self.copy, lock(&self.supply).take()) {
            (Some(copy), _) => Source::of_copy(copy, workspace),
            (_, Some(Supply::Bytes(bytes))) => {
                Source::of_stream(self.path.display().to_string(), bytes, None, workspace)
            }
            _ => Source::open(&self.path, workspace),
        }
    }

    /// Makes sure that it can be opened again.
    pub fn keep(&mut self, workspace: &Workspace) -> Result<()> {
        if !self.is_file() {
            self.copy = Some(self.open(workspace)?.into_file(workspace)?);
        }
        Ok(())
    }
}

/// Fails at once on a path that is not there.
pub(crate) fn list_parts(paths: &[PathBuf]) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for path in paths {
        let before = parts.len();
        add_parts(path, Vec::new(), 0, &mut parts)?;
        if parts.len() == before {
            return Err(Error::input(format!("the folder {} has no data files", path.display())));
        }
    }
    parts.last_mut().into_iter().for_each(|last| last.is_followed = false);
    Ok(parts)
}

fn add_parts(
    path: &Path,
    mut partition: Vec<(String, String)>,
    depth: usize,
    parts: &mut Vec<Part>,
) -> Result<()> {
    if path == Path::new("-") || !fs::metadata(path).cannot("read", path.display())?.is_dir() {
        parts.push(Part {
            path: path.into(),
            partition,
            is_followed: true,
            copy: None,
            supply: Mutex::default(),
        });
        return Ok(());
    } else if depth == DEEPEST {
        return Err(Error::input(format!(
            "{} is {DEEPEST} folders deep; is there a circle of links?",
            path.display()
        )));
    }
    let own = path.file_name().filter(|_| depth > 0).unwrap_or_default().to_string_lossy();
    if let Some((key, value)) = own.split_once('=') {
        partition
            .push((unescaped(key), if value == NULL_PARTITION { String::new() } else { unescaped(value) }));
    }
    let entries =
        fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
    let mut names: Vec<_> = entries.cannot("read", path.display())?;
    names.retain(|name| !matches!(name.as_encoded_bytes().first(), Some(b'_' | b'.')));
    names.sort();
    names.iter().try_for_each(|name| add_parts(&path.join(name), partition.clone(), depth + 1, parts))
}

/// Writers put `%` and two hexadecimal digits for what a file's name cannot hold.
fn unescaped(name: &str) -> String {
    let (mut bytes, mut rest) = (Vec::new(), name.as_bytes());
    while let Some(&first) = rest.first() {
        let digits =
            rest.get(1..3).filter(|digits| first == b'%' && digits.iter().all(u8::is_ascii_hexdigit));
        let escaped = digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok());
        bytes.push(escaped.unwrap_or(first));
        rest = &rest[if escaped.is_some() { 3 } else { 1 }..];
    }
    String::from_utf8_lossy(&bytes).into()
}

fn size_of(path: &Path) -> Result<Option<u64>> {
    let found =
        (path != Path::new("-")).then(|| fs::metadata(path)).transpose().cannot("read", path.display())?;
    Ok(found.filter(fs::Metadata::is_file).map(|file| file.len()))
}

/// The bytes in all of `paths`, unless one is a stream.
pub(super) fn total_size(paths: &[PathBuf]) -> Result<Option<u64>> {
    list_parts(paths)?.iter().map(|part| size_of(&part.path)).sum()
}
