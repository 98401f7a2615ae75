//! What the kernel says about memory.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

/// For systems that do not say how much memory is free.
const ASSUMED_AVAILABLE: u64 = 2 << 30;

/// What `ulimit -v` counts of code, stacks and the allocator's arenas, though it is not resident.
const IDLE_ADDRESSES: u64 = 160 << 20;

/// A library leaves the allocator of its host alone.
static OWNS_THE_ALLOCATOR: AtomicBool = AtomicBool::new(false);

/// Half of the memory that this process could use, container limits and `ulimit` included.
pub(crate) fn default_limit() -> usize {
    let machine = kilobyte_field("/proc/meminfo", "MemAvailable:")
        .or_else(half_of_installed)
        .unwrap_or(ASSUMED_AVAILABLE);
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let container = container_limit(Path::new("/sys/fs/cgroup"), &groups).unwrap_or(u64::MAX);
    let ulimits =
        [Resource::As, Resource::Data].into_iter().filter_map(|resource| getrlimit(resource).current);
    let own = ulimits.min().map_or(u64::MAX, |most| most.saturating_sub(IDLE_ADDRESSES).max(most / 2));
    let half = usize::try_from(machine.min(container).min(own) / 2).unwrap_or(usize::MAX);
    half >> 20 << 20
}

/// macOS compresses and evicts as it needs to, so what it calls free says little.
#[allow(unsafe_code)]
fn half_of_installed() -> Option<u64> {
    // SAFETY: the call takes no pointer, and gives -1 if it has no answer.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    Some(u64::try_from(pages).ok()? * rustix::param::page_size() as u64 / 2)
}

/// The most memory that this process has had resident.
#[cfg(target_os = "macos")]
#[allow(unsafe_code)]
pub(crate) fn peak_resident_bytes() -> Option<u64> {
    // SAFETY: zeros are a valid `rusage`, and the call writes only within it.
    let (status, usage) = unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        (libc::getrusage(libc::RUSAGE_SELF, &raw mut usage), usage)
    };
    // Here it is in bytes, where Linux has kilobytes.
    u64::try_from(usage.ru_maxrss).ok().filter(|_| status == 0)
}

/// The most memory that this process has had resident, where the kernel reports it.
#[cfg(not(target_os = "macos"))]
pub(crate) fn peak_resident_bytes() -> Option<u64> {
    kilobyte_field("/proc/self/status", "VmHWM:")
}

/// The memory that is resident now.
pub(crate) fn resident_bytes() -> Option<u64> {
    kilobyte_field("/proc/self/status", "VmRSS:")
}

/// Makes the allocator give large blocks back to the kernel when they are freed. By default glibc
/// starts to keep them after the first, and a decompressor's window would stay resident for good.
/// It affects the whole process, so only the program calls it.
#[allow(unsafe_code)]
pub(crate) fn return_freed_memory() {
    OWNS_THE_ALLOCATOR.store(true, Relaxed);
    // SAFETY: this only sets a number in the allocator, and is called before there is a second thread.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// Gives the kernel back the pages of small allocations that have been freed, such as a wide table's names.
#[allow(unsafe_code)]
pub(crate) fn trim_heap() {
    if !OWNS_THE_ALLOCATOR.load(Relaxed) {
        return;
    }
    // SAFETY: the allocator takes its own locks, and touches only memory that is free.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}

fn kilobyte_field(file: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// The tightest limit on the process's control groups and their ancestors, in either version.
fn container_limit(root: &Path, groups: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        Path::new(group.trim_start_matches('/'))
            .ancestors()
            .filter_map(|group| {
                fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse::<u64>().ok()
            })
            .min()
    };
    groups.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_ancestor_limits_a_container() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "4096\n"),
            ("memory/memory.limit_in_bytes", "512\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        assert_eq!(container_limit(root.path(), "0::/a/b\n"), Some(4096));
        assert_eq!(container_limit(root.path(), "3:cpu:/a\n4:memory:/hidden\n"), Some(512));
        assert_eq!(container_limit(root.path(), "0::/\n"), None);
    }
}
