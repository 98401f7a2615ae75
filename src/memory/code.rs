//! The program's own code counts as resident too, once it has run.

/// Lets go of the pages of code that have run, so that each stage of a job holds only its own. They
/// stay in the page cache, and come back when they are next needed.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(crate) fn release_code_pages() {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    for (start, end) in maps.lines().filter_map(code_range) {
        // SAFETY: the range is a file's code, which is mapped for the life of the process and never
        // written, so the kernel reads back the same bytes.
        unsafe { libc::madvise(start as *mut libc::c_void, end - start, libc::MADV_DONTNEED) };
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn release_code_pages() {}

/// The addresses in a line of the memory map, if it is the code of this program or of the C library.
#[cfg(target_os = "linux")]
fn code_range(line: &str) -> Option<(usize, usize)> {
    let (range, rest) = line.split_once(' ')?;
    let (start, end) = range.split_once('-')?;
    let (start, end) = (usize::from_str_radix(start, 16).ok()?, usize::from_str_radix(end, 16).ok()?);
    let known = [code_range as *const () as usize, libc::madvise as *const () as usize];
    (rest.starts_with("r-xp")
        && rest.contains('/')
        && known.iter().any(|address| (start..end).contains(address)))
    .then_some((start, end))
}
