//! The program's own code and constants count as resident too, once they have been read.

use std::ops::Range;

#[cfg(target_os = "linux")]
const STRIPE: usize = 8 << 10;

/// The parts of the program that are only ever read. Those of its libraries are left alone, as MPI libraries
/// write hooks into libc's code, and letting go of a page would undo them.
pub(crate) struct CodePages(Vec<Range<usize>>);

impl CodePages {
    /// Call it first in `main`: what is mapped then stays mapped for the life of the process.
    pub fn at_start() -> Self {
        let maps = std::fs::read("/proc/self/smaps").unwrap_or_default();
        let pages = Self(own_ranges(&String::from_utf8_lossy(&maps), Self::at_start as *const () as usize));
        pages.cut_into_stripes();
        pages
    }

    /// A fault maps its neighbours too, up to a whole folio of the page cache, which can be 2 MiB; but it stops at
    /// the end of its mapping. Marking every other stripe makes each a mapping of its own.
    #[allow(unsafe_code)]
    fn cut_into_stripes(&self) {
        #[cfg(target_os = "linux")]
        for range in &self.0 {
            let stripe = STRIPE.max(rustix::param::page_size());
            for start in range.clone().step_by(2 * stripe) {
                // SAFETY: the mark changes no byte, and core dumps leave out unchanged code anyway.
                unsafe {
                    libc::madvise(
                        start as *mut libc::c_void,
                        stripe.min(range.end - start),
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
            // SAFETY: the range is still mapped from its file, cannot be written, and is the program's
            // own, which nothing patches. No page differs from the file, so the kernel reads back the same bytes.
            unsafe { libc::madvise(range.start as *mut libc::c_void, range.len(), libc::MADV_DONTNEED) };
        }
    }
}

/// Of the file that has code at `own_code`, and of a Python that was started only to run that.
fn own_ranges(maps: &str, own_code: usize) -> Vec<Range<usize>> {
    let mappings = unwritten_mappings(maps);
    let own_file = mappings.iter().find(|mapping| mapping.0.contains(&own_code)).map(|mapping| mapping.1);
    let is_own = |path: &str| {
        let name = path.rsplit('/').next().unwrap_or_default();
        Some(path) == own_file || name.starts_with("python3") || name.starts_with("libpython3")
    };
    mappings.into_iter().filter(|mapping| is_own(mapping.1)).map(|mapping| mapping.0).collect()
}

/// With their files. A mapping that is read-only now may have been written by the loader. Its pages are then anonymous.
fn unwritten_mappings(maps: &str) -> Vec<(Range<usize>, &str)> {
    let (mut mappings, mut candidate) = (Vec::new(), None);
    for line in maps.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        match words[..] {
            ["Anonymous:", "0", _] => {}
            ["Swap:", "0", _] => mappings.extend(candidate.take()),
            ["Anonymous:" | "Swap:", ..] => candidate = None,
            [addresses, "r--p" | "r-xp", ..] => {
                let address = |text| usize::from_str_radix(text, 16).ok();
                let range =
                    addresses.split_once('-').and_then(|(start, end)| Some(address(start)?..address(end)?));
                candidate = range.zip(line.find('/').map(|start| &line[start..]));
            }
            [first, ..] if !first.ends_with(':') => candidate = None,
            _ => {}
        }
    }
    mappings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_programs_own_pages_that_equal_their_file_are_released() {
        let mappings = [
            ("10-20 r-xp 0 fe:00 7 /my tools/program", 0, 0),
            ("20-30 r--p 0 fe:00 7 /my tools/program", 4, 0),
            ("30-40 r--p 0 fe:00 7 /my tools/program", 0, 4),
            ("40-50 rw-p 0 fe:00 7 /my tools/program", 0, 0),
            ("50-60 r-xp 0 00:00 0 [vdso]", 0, 0),
            ("60-70 r--p 0 fe:00 7 /my tools/program", 0, 0),
            ("70-80 r-xp 0 fe:00 8 /my tools/libc.so.6", 0, 0),
            ("80-90 r-xp 0 fe:00 9 /lib/libpython3.11.so.1.0", 0, 0),
        ];
        let text = mappings.map(|(title, anonymous, swap)| {
            format!("{title}\nRss: 8 kB\nAnonymous: {anonymous} kB\nSwap: {swap} kB\nVmFlags: rd\n")
        });
        assert_eq!(own_ranges(&text.concat(), 0x18), [0x10..0x20, 0x60..0x70, 0x80..0x90]);
    }
}
