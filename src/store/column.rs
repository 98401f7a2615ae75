//! A long vector that is only ever read and written in ranges: a number for each row, such as its
//! dual variable, or a per-feature vector that is needed once a pass.

use std::sync::Mutex;

use crate::error::Result;
use crate::memory::Buffer;
use crate::runtime::{DiskFile, PageCache, Workspace, lock};

/// It is kept in memory if it is at most this share of what is free.
const RESIDENT_SHARE: usize = 32;

const WINDOW: u64 = 8192;

pub(crate) struct Column {
    place: Place,
    len: u64,
    workspace: Workspace,
}

enum Place {
    Memory(Mutex<Buffer<f64>>),
    Disk(DiskFile),
}

impl Column {
    pub fn zeroed(len: u64, workspace: &Workspace) -> Result<Self> {
        if len > (workspace.budget.available() / RESIDENT_SHARE / 8) as u64 {
            return Self::on_disk(len, workspace);
        }
        let items = Buffer::zeroed(&workspace.budget, len as usize, "a column")?;
        Ok(Self { place: Place::Memory(Mutex::new(items)), len, workspace: workspace.clone() })
    }

    fn on_disk(len: u64, workspace: &Workspace) -> Result<Self> {
        let file = workspace.scratch_file()?;
        file.resize(8 * len)?;
        Ok(Self { place: Place::Disk(file), len, workspace: workspace.clone() })
    }

    pub fn copy_to_disk(&self) -> Result<Self> {
        let copy = Self::on_disk(self.len, &self.workspace)?;
        self.for_each_window(|start, items| copy.write(start, items)).map(|()| copy)
    }

    pub fn read(&self, start: u64, items: &mut [f64]) -> Result<()> {
        match &self.place {
            Place::Memory(all) => items.copy_from_slice(&lock(all)[start as usize..][..items.len()]),
            Place::Disk(file) => file.read_at(8 * start, bytemuck::cast_slice_mut(items))?,
        }
        Ok(())
    }

    pub fn write(&self, start: u64, items: &[f64]) -> Result<()> {
        match &self.place {
            Place::Memory(all) => lock(all)[start as usize..][..items.len()].copy_from_slice(items),
            Place::Disk(file) => file.write_at(8 * start, bytemuck::cast_slice(items))?,
        }
        Ok(())
    }

    /// Calls `visit` with the start and the items of each window in turn.
    pub fn for_each_window(&self, mut visit: impl FnMut(u64, &mut [f64]) -> Result<()>) -> Result<()> {
        let mut window = vec![0.0; self.len.min(WINDOW) as usize];
        for start in (0..self.len).step_by(WINDOW as usize) {
            let items = &mut window[..(self.len - start).min(WINDOW) as usize];
            self.timed(|| self.read(start, items))?;
            visit(start, items)?;
        }
        Ok(())
    }

    /// Like [`for_each_window`](Self::for_each_window), and saves the changes.
    pub fn update_windows(&self, mut update: impl FnMut(u64, &mut [f64]) -> Result<()>) -> Result<()> {
        self.for_each_window(|start, items| {
            update(start, items)?;
            self.timed(|| self.write(start, items))
        })
    }

    /// Calls `visit` with the same window of this column and of another that is as long.
    pub fn zip_windows(&self, other: &Column, mut visit: impl FnMut(&[f64], &[f64])) -> Result<()> {
        let mut others = Vec::new();
        self.for_each_window(|start, items| {
            others.resize(items.len(), 0.0);
            other.timed(|| other.read(start, &mut others))?;
            visit(items, &others);
            Ok(())
        })
    }

    /// Runs a read or write of this column that the solver waits for, on the I/O clocks.
    pub fn timed<T>(&self, transfer: impl FnOnce() -> T) -> T {
        match self.place {
            Place::Memory(_) => transfer(),
            Place::Disk(_) => self.workspace.clocks.blocking(1, transfer),
        }
    }

    /// Under `--page-cache drop`, makes the next pass read the disk.
    pub fn end_pass(&self) {
        if let (Place::Disk(file), PageCache::Drop) = (&self.place, self.workspace.page_cache) {
            self.timed(|| file.evict());
        }
    }
}
