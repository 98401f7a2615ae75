//! Asks for memory before it is needed. With a million features, a sparse kernel otherwise spends
//! most of its time waiting for weights.

/// Entries of a row between the one being fetched and the one being used.
const DISTANCE: usize = 128;

const CACHE_LINE: usize = 64;

/// Enough of a slice for the processor to pick up the rest by itself.
const START_BYTES: usize = 32 * CACHE_LINE;

/// Fetches the item that `ids` will name some way after `place`.
#[inline(always)]
pub(super) fn prefetch_ahead<T>(items: &[T], ids: &[u32], place: usize) {
    if let Some(&id) = ids.get(place + DISTANCE) {
        prefetch(items.as_ptr().wrapping_add(id as usize));
    }
}

#[inline(always)]
pub(super) fn prefetch_start<T>(items: &[T]) {
    for offset in (0..size_of_val(items).min(START_BYTES)).step_by(CACHE_LINE) {
        prefetch(items.as_ptr().wrapping_byte_add(offset));
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
#[allow(unsafe_code)]
fn prefetch<T>(address: *const T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has this instruction, and it cannot fault on any address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn prefetch<T>(_address: *const T) {}
