//! Gives large blocks their own pages, which go back to the kernel when they are freed.
//!
//! Arrow and Parquet allocate a block for each batch, on one thread after another. glibc keeps such blocks in each
//! thread's arena, where they stay resident beside the buffers of the next phase. The program tunes glibc against
//! that, but a library must leave its host's allocator alone, and this one serves only this module.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;

const LARGE_BYTES: usize = 128 << 10;
const LEAST_PAGE: usize = 4096;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn is_mapped(layout: Layout) -> bool {
    layout.size() >= LARGE_BYTES && layout.align() <= LEAST_PAGE
}

/// Zeroed pages, or null.
fn map(size: usize) -> *mut u8 {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new anonymous map overlaps nothing.
    or_null(unsafe { libc::mmap(null_mut(), size, access, kind, -1, 0) })
}

fn or_null(start: *mut libc::c_void) -> *mut u8 {
    if start == libc::MAP_FAILED { null_mut() } else { start.cast() }
}

// SAFETY: a block is freed with the layout that it was made with, so it goes back to where it came from. A map is aligned
// to a page. Every other call is passed on as it came.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout) { map(layout.size()) } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout) { map(layout.size()) } else { unsafe { System.alloc_zeroed(layout) } }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Ok(wanted) = Layout::from_size_align(size, layout.align()) else { return null_mut() };
        match (is_mapped(layout), is_mapped(wanted)) {
            (false, false) => unsafe { System.realloc(start, layout, size) },
            // A copy would hold the block twice.
            #[cfg(target_os = "linux")]
            (true, true) => {
                or_null(unsafe { libc::mremap(start.cast(), layout.size(), size, libc::MREMAP_MAYMOVE) })
            }
            _ => unsafe {
                let moved = self.alloc(wanted);
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(start, layout.size().min(size));
                    self.dealloc(start, layout);
                }
                moved
            },
        }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        if is_mapped(layout) {
            unsafe { libc::munmap(start.cast(), layout.size()) };
        } else {
            unsafe { System.dealloc(start, layout) }
        }
    }
}
