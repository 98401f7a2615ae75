//! PLINK 1's files: calls in a `.bed`, variant after variant; the variants in a `.bim`; and the people in a `.fam`.

mod people;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

pub(crate) use people::{Join, People};

use super::{Lines, Source, quoted, text_of, words};
use crate::error::{Error, Result};
use crate::matrix::WORD_CALLS;
use crate::runtime::{DiskFile, Workspace};

const MAGIC: [u8; 3] = [0x6c, 0x1b, 0x01];

pub(crate) struct Fileset {
    bed: DiskFile,
    bim: PathBuf,
    pub people: People,
    pub variants: usize,
}

/// One line of a `.bim`. Its first allele is the one that is counted.
pub(crate) struct Variant<'a> {
    pub id: &'a str,
    pub alleles: [&'a [u8]; 2],
}

fn is_bed(path: &Path) -> bool {
    let mut head = [0; 3];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut head)).is_ok()
        && head == MAGIC
}

impl Fileset {
    /// The files that are read along with `path`.
    pub fn companions(path: &Path) -> Vec<PathBuf> {
        if is_bed(path) {
            ["bim", "fam"].map(|extension| path.with_extension(extension)).into()
        } else {
            Vec::new()
        }
    }

    /// None unless `paths` is one `.bed` file.
    pub fn open(paths: &[PathBuf], workspace: &Workspace) -> Result<Option<Self>> {
        let ([path], Ok([bim, fam])) =
            (paths, <[_; 2]>::try_from(paths.first().map(|path| Self::companions(path)).unwrap_or_default()))
        else {
            return Ok(None);
        };
        let (bed, people) =
            (Source::open(path, workspace)?.into_file(workspace)?, People::read(&fam, workspace)?);
        let (mut lines, mut variants) = (Lines::open(&bim, workspace)?, 0);
        while lines.next()?.is_some() {
            variants += 1;
        }
        let (found, expected) = (bed.size()?, (MAGIC.len() + variants * people.len().div_ceil(4)) as u64);
        if found != expected || variants == 0 {
            let counts = format!(
                "the {variants} variants of {} and the {} people of {}",
                lines.name(),
                people.len(),
                people.name
            );
            return Err(Error::input(format!(
                "{} has {found} bytes, and {counts} call for {expected}",
                bed.name()
            )));
        }
        Ok(Some(Self { bed, bim, people, variants }))
    }

    pub fn name(&self) -> &str {
        self.bed.name()
    }

    /// The words that hold one variant's calls.
    pub fn words(&self) -> usize {
        self.people.len().div_ceil(WORD_CALLS)
    }

    pub fn read_calls(&self, variant: usize, words: &mut [u32]) -> Result<()> {
        let len = self.people.len().div_ceil(4);
        self.bed.read_at((MAGIC.len() + variant * len) as u64, &mut bytemuck::cast_slice_mut(words)[..len])
    }

    pub fn for_each_variant(
        &self,
        workspace: &Workspace,
        mut visit: impl FnMut(Variant) -> Result<(), String>,
    ) -> Result<()> {
        let (mut lines, mut left) = (Lines::open(&self.bim, workspace)?, self.variants);
        let mut parse = |line: &[u8]| match (words(line).collect::<Vec<_>>().as_slice(), left.checked_sub(1))
        {
            (_, None) => Err("the file has grown while it was read".into()),
            (&[_, id, _, _, first, second] | &[_, id, _, first, second], Some(fewer)) => {
                left = fewer;
                visit(Variant { id: &text_of(id), alleles: [first, second] })
            }
            _ => Err(format!(
                "expected a chromosome, an id, two positions and two alleles, found {}",
                quoted(line)
            )),
        };
        while lines.parse_next(&mut parse)?.is_some() {}
        Ok(())
    }
}
