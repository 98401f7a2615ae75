//! The program's own code and constants count as resident too, once they have been read.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;

#[cfg(target_os = "linux")]
const STRIPE: usize = 32 << 10;

/// The parts of the program and of its libraries that are only ever read.
pub(crate) struct CodePages(Vec<Range<usize>>);

impl CodePages {
    /// Call it first in `main`: what is mapped then stays mapped for the life of the process.
    pub fn at_start() -> Self {
        let lines =
            File::open("/proc/self/smaps").map(|file| BufReader::new(file).lines().map_while(Result::ok));
        let pages = Self(lines.map(unwritten_ranges).unwrap_or_default());
        pages.cut_into_stripes();
        pages
    }

    /// A fault maps its neighbours too, up to a whole folio of the page cache, which can be 2 MiB; but it stops at
    /// the end of its mapping. Marking every other stripe makes each a mapping of its own.
    #[allow(unsafe_code)]
    fn cut_into_stripes(&self) {
        #[cfg(target_os = "linux")]
        for range in &self.0 {
            for start in range.clone().step_by(2 * STRIPE) {
                // SAFETY: the mark changes no byte, and core dumps leave out unchanged code anyway.
                unsafe {
                    libc::madvise(
                        start as *mut libc::c_void,
                        STRIPE.min(range.end - start),
                        libc::MADV_DONTDUMP,
                    )
                };
            }
        }
    }

    /// Lets go of them, so that each stage of a job holds only its own. They stay in the page
    /// cache, and come back when they are next needed.
    #[allow(unsafe_code)]
    pub fn release(&self) {
        for range in &self.0 {
            // SAFETY: the range is still mapped from its file, cannot be written, and has no page
            // that differs from the file, so the kernel reads back the same bytes.
            unsafe { libc::madvise(range.start as *mut libc::c_void, range.len(), libc::MADV_DONTNEED) };
        }
    }
}

/// A mapping that is read-only now may have been written by the loader. Its pages are then anonymous.
fn unwritten_ranges(lines: impl Iterator<Item = String>) -> Vec<Range<usize>> {
    let (mut ranges, mut candidate) = (Vec::new(), None);
    for line in lines {
        let words: Vec<_> = line.split_whitespace().collect();
        match words[..] {
            ["Anonymous:", "0", _] => {}
            ["Swap:", "0", _] => ranges.extend(candidate.take()),
            ["Anonymous:" | "Swap:", ..] => candidate = None,
            [addresses, "r--p" | "r-xp", _, _, _, path, ..] if path.starts_with('/') => {
                let address = |text| usize::from_str_radix(text, 16).ok();
                candidate =
                    addresses.split_once('-').and_then(|(start, end)| Some(address(start)?..address(end)?));
            }
            [first, ..] if !first.ends_with(':') => candidate = None,
            _ => {}
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_pages_that_equal_their_file_are_released() {
        let mappings = [
            ("10-20 r-xp 0 fe:00 7 /bin/program", 0, 0),
            ("20-30 r--p 0 fe:00 7 /bin/relocated", 4, 0),
            ("30-40 r--p 0 fe:00 7 /bin/relocated and swapped", 0, 4),
            ("40-50 rw-p 0 fe:00 7 /bin/data", 0, 0),
            ("50-60 r-xp 0 00:00 0 [vdso]", 0, 0),
            ("60-70 r--p 0 fe:00 8 /lib/constants", 0, 0),
        ];
        let text = mappings.map(|(title, anonymous, swap)| {
            format!("{title}\nRss: 8 kB\nAnonymous: {anonymous} kB\nSwap: {swap} kB\nVmFlags: rd\n")
        });
        assert_eq!(unwritten_ranges(text.concat().lines().map(String::from)), [0x10..0x20, 0x60..0x70]);
    }
}
