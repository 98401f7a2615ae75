//! Scored rows, sorted on disk.

use bytemuck::{Pod, Zeroable};

use crate::error::Result;
use crate::runtime::Workspace;
use crate::store::{Merger, RunWriter, sort_key};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Item {
    /// Its query or its stratum.
    pub group: u64,
    pub time: f64,
    pub label: f64,
    pub score: f64,
    pub weight: f64,
    /// Of its score, once that is known.
    pub rank: u64,
}

/// Rows on their way to being sorted.
pub(super) struct Items {
    runs: RunWriter,
    pub len: u64,
}

impl Items {
    pub fn new(workspace: &Workspace) -> Result<Self> {
        Ok(Self { runs: RunWriter::new(workspace, workspace.budget.available() / 8)?, len: 0 })
    }

    pub fn push(&mut self, key: u64, item: Item) -> Result<()> {
        self.len += 1;
        self.runs.push_item(key, &item)
    }

    pub fn push_by(&mut self, number: f64, item: Item) -> Result<()> {
        self.push(sort_key(number), item)
    }

    /// By ascending key.
    pub fn drain(self, workspace: &Workspace, mut visit: impl FnMut(u64, Item) -> Result<()>) -> Result<()> {
        let (mut merger, mut done) =
            (Merger::new(self.runs.finish()?, workspace, workspace.budget.available() / 4)?, 0u16);
        while let Some((key, item)) = merger.peek() {
            visit(key, bytemuck::pod_read_unaligned(item))?;
            merger.advance()?;
            done = done.wrapping_add(1);
            if done == 0 {
                workspace.check_interrupt()?;
            }
        }
        Ok(())
    }
}
