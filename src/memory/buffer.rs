//! A vector whose capacity is paid for from the budget.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use bytemuck::Pod;
use memmap2::MmapMut;

use super::{Budget, Reservation};
use crate::error::{IoContext, Result};

/// Where an empty buffer points. No item needs more alignment.
const ALIGNED: usize = 4096;

/// Its pages are an anonymous map, not the allocator's, so that dropping it lowers the resident
/// size at once: an allocator may keep freed memory, and the next phase would then pass the limit.
#[derive(Debug)]
pub(crate) struct Buffer<T> {
    _pages: Option<MmapMut>,
    /// The address of those, or any that is aligned. Loops over rows would spend a tenth of their time finding it.
    start: usize,
    /// At most the capacity.
    len: usize,
    reservation: Reservation,
    purpose: &'static str,
    item: PhantomData<T>,
}

impl<T: Pod> Buffer<T> {
    /// The bytes that a buffer of this capacity takes from the budget.
    pub fn bytes_needed(capacity: usize) -> usize {
        let page = rustix::param::page_size();
        capacity.saturating_mul(size_of::<T>()).div_ceil(page).saturating_mul(page)
    }

    pub fn with_capacity(budget: &Budget, capacity: usize, purpose: &'static str) -> Result<Self> {
        let bytes = Self::bytes_needed(capacity);
        let reservation = budget.reserve(bytes, purpose)?;
        let mut pages =
            (bytes > 0).then(|| map_zeroed(bytes)).transpose().cannot("get memory for", purpose)?;
        let start = pages.as_mut().map_or(ALIGNED, |pages| pages.as_mut_ptr().expose_provenance());
        Ok(Self { _pages: pages, start, len: 0, reservation, purpose, item: PhantomData })
    }

    pub fn zeroed(budget: &Budget, len: usize, purpose: &'static str) -> Result<Self> {
        Ok(Self { len, ..Self::with_capacity(budget, len, purpose)? })
    }

    pub fn capacity(&self) -> usize {
        self.reservation.bytes() / size_of::<T>()
    }

    /// Makes room for `total` items.
    #[inline]
    pub fn reserve(&mut self, total: usize) -> Result<()> {
        if total <= self.capacity() { Ok(()) } else { self.grow(total) }
    }

    #[cold]
    fn grow(&mut self, total: usize) -> Result<()> {
        let capacity = total.max(self.capacity() + self.capacity() / 4);
        let mut larger = Self::with_capacity(self.reservation.budget(), capacity, self.purpose)?;
        larger.extend_from_slice(self)?;
        *self = larger;
        Ok(())
    }

    /// Sets the length. Items past the old length hold whatever was last there.
    #[inline]
    pub fn set_len(&mut self, len: usize) -> Result<()> {
        self.reserve(len)?;
        self.len = len;
        Ok(())
    }

    /// Adds `count` items for the caller to overwrite, and returns them.
    #[inline]
    pub fn append(&mut self, count: usize) -> Result<&mut [T]> {
        let start = self.len;
        self.set_len(start.saturating_add(count))?;
        Ok(&mut self[start..])
    }

    #[inline]
    pub fn push(&mut self, item: T) -> Result<()> {
        self.append(1)?[0] = item;
        Ok(())
    }

    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<()> {
        self.append(items.len())?.copy_from_slice(items);
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }
}

fn map_zeroed(bytes: usize) -> std::io::Result<MmapMut> {
    let pages = MmapMut::map_anon(bytes)?;
    // Fewer faults and TLB misses where the kernel agrees; nothing is lost where it does not.
    #[cfg(target_os = "linux")]
    if bytes >= 2 * super::MIB {
        let _ = pages.advise(memmap2::Advice::HugePage);
    }
    Ok(pages)
}

#[allow(unsafe_code)]
impl<T: Pod> Deref for Buffer<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the map is aligned to a page, holds `len` items and lives as long as `self`; any bytes are a `T`.
        unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(self.start), self.len) }
    }
}

#[allow(unsafe_code)]
impl<T: Pod> DerefMut for Buffer<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and nothing else reaches the map while `self` is borrowed.
        unsafe { std::slice::from_raw_parts_mut(std::ptr::with_exposed_provenance_mut(self.start), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::MIB;

    #[test]
    fn growth_keeps_the_items_and_stops_at_the_limit() {
        let budget = Budget::new(12 * MIB, 1);
        let mut buffer = Buffer::<u64>::with_capacity(&budget, 0, "a test").unwrap();
        let pushed = (0..).take_while(|&item| buffer.push(item).is_ok()).count();
        assert!(pushed > 100_000 && pushed * 8 < 12 * MIB);
        assert!(buffer.iter().copied().eq(0..pushed as u64));
    }
}
