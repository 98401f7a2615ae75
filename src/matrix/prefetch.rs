//! Asks for memory before it is needed. With a million features, a sparse kernel otherwise spends
//! most of its time waiting for weights.

/// Entries of a row between the one being fetched and the one being used.
pub(super) const DISTANCE: usize = 128;

/// A vector up to this size stays in the processor's own cache, and fetching ahead only costs time.
const CACHED_BYTES: usize = 512 << 10;

const CACHE_LINE: usize = 64;

/// Enough of a slice for the processor to pick up the rest by itself.
const START_BYTES: usize = 32 * CACHE_LINE;

/// Walks ahead of a kernel that takes a row's ids in groups of `N`.
pub(super) struct Lookahead<'a, T, const N: usize> {
    items: *const T,
    groups: std::slice::Iter<'a, [u32; N]>,
}

impl<'a, T, const N: usize> Lookahead<'a, T, N> {
    #[inline(always)]
    pub fn new(items: &[T], ids: &'a [u32]) -> Self {
        let ahead = ids.get(DISTANCE..).filter(|_| size_of_val(items) > CACHED_BYTES).unwrap_or(&[]);
        Self { items: items.as_ptr(), groups: ahead.as_chunks().0.iter() }
    }

    #[inline(always)]
    pub fn advance(&mut self) {
        if let Some(ids) = self.groups.next() {
            for &id in ids {
                prefetch(self.items.wrapping_add(id as usize));
            }
        }
    }
}

/// Starts loading the items of a row's first ids, which its own [`Lookahead`] would come too late for.
#[inline(always)]
pub(crate) fn prefetch_first<T>(items: &[T], ids: &[u32]) {
    if size_of_val(items) > CACHED_BYTES {
        let (groups, rest) = ids[..ids.len().min(DISTANCE)].as_chunks::<8>();
        for group in groups {
            group.iter().for_each(|&id| prefetch_item(items, id as usize));
        }
        rest.iter().for_each(|&id| prefetch_item(items, id as usize));
    }
}

#[inline(always)]
pub(crate) fn prefetch_start<T>(items: &[T]) {
    for offset in (0..size_of_val(items).min(START_BYTES)).step_by(CACHE_LINE) {
        prefetch(items.as_ptr().wrapping_byte_add(offset));
    }
}

/// Does nothing useful, and no harm, if `index` is out of range.
#[inline(always)]
pub(crate) fn prefetch_item<T>(items: &[T], index: usize) {
    prefetch(items.as_ptr().wrapping_add(index));
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
#[allow(unsafe_code)]
fn prefetch<T>(address: *const T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has this instruction, and it cannot fault on any address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(target_arch = "aarch64")]
#[inline(always)]
#[allow(unsafe_code)]
fn prefetch<T>(address: *const T) {
    // SAFETY: every such processor has this instruction, which changes nothing and cannot fault on any address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address.addr(), options(nomem, nostack, preserves_flags))
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
#[inline(always)]
fn prefetch<T>(_address: *const T) {}
