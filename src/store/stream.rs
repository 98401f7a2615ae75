//! Passes over the blocks of a store, each block with its dual variables.

use std::sync::mpsc;
use std::thread;

use super::blocks::{BlockPlan, Loader, ResidentBlocks};
use super::{Column, Store};
use crate::error::Result;
use crate::matrix::Rows;
use crate::memory::{Buffer, MIB};
use crate::runtime::{PageCache, Workspace, in_lanes, relay};

/// Below this much data, starting threads costs more than they save.
const THREADED_BYTES: usize = 2 * MIB;

/// More loading threads than this would only wait for the one that solves.
const MAX_PREFETCHERS: usize = 3;

/// How far ahead of the decoder the disk is asked to read.
const READ_AHEAD_BYTES: usize = 16 * MIB;

/// A block as a pass sees it.
pub(crate) struct Block<'a> {
    pub first_row: u64,
    pub rows: &'a Rows,
    /// The rows' numbers in the pass's column. Changes are saved if the pass was asked to.
    pub duals: &'a mut [f64],
}

/// What a pass does with the column of dual variables.
#[derive(Clone, Copy)]
pub(crate) enum Duals<'a> {
    Ignore,
    Read(&'a Column),
    Update(&'a Column),
}

/// Room for one block on its way through.
struct Slot {
    block: usize,
    rows: Rows,
    duals: Buffer<f64>,
}

/// One thread's loader, and two slots so that one can fill while the other is in use.
struct Lane {
    loader: Loader,
    slots: Vec<Slot>,
}

/// What all threads of a pass share.
struct Shelf<'a> {
    plan: BlockPlan<'a>,
    resident: ResidentBlocks,
}

pub(crate) struct BlockStream<'a> {
    shelf: Shelf<'a>,
    lanes: Vec<Lane>,
}

impl<'a> BlockStream<'a> {
    /// The least memory that a stream of this store works in.
    pub fn least_cost(store: &Store, least_blocks: usize) -> usize {
        let plan = BlockPlan::new(store, 1, least_blocks);
        Loader::cost(&plan) + Slot::cost(&plan)
    }

    /// Takes about `room` from the budget at most, with blocks no larger than `block_bytes`.
    pub fn new(store: &'a Store, room: usize, block_bytes: usize, least_blocks: usize) -> Result<Self> {
        let workspace = &store.workspace;
        let plan = BlockPlan::new(store, block_bytes.min(room / (4 * workspace.threads)), least_blocks);
        let threaded = store.decoded_bytes() >= THREADED_BYTES;
        let lanes = if threaded { workspace.lanes(room, Loader::cost(&plan) + 2 * Slot::cost(&plan)) } else { 1 };
        let lane = |_| {
            let slots = (0..lanes.min(2)).map(|_| Slot::new(&plan)).collect::<Result<_>>()?;
            Ok(Lane { loader: Loader::new(&plan)?, slots })
        };
        let lanes = (0..lanes).map(lane).collect::<Result<_>>()?;
        Ok(Self { shelf: Shelf { plan, resident: ResidentBlocks::default() }, lanes })
    }

    pub fn store(&self) -> &'a Store {
        self.shelf.plan.store
    }

    pub fn blocks(&self) -> usize {
        self.shelf.plan.count
    }

    /// The most rows, and the most entries, in any block.
    pub fn largest_block(&self) -> (usize, usize) {
        (self.shelf.plan.most_rows, self.shelf.plan.most_entries)
    }

    /// How many threads a [`scan`](Self::scan) can use.
    pub fn lanes(&self) -> usize {
        self.lanes.len()
    }

    /// Lets blocks stay in whatever memory is free now, as they are next read.
    pub fn keep_resident(&mut self) -> Result<()> {
        self.release_resident();
        let free = self.store().workspace.budget.available();
        self.shelf.resident = ResidentBlocks::new(&self.shelf.plan, free.saturating_sub(MIB / 4))?;
        Ok(())
    }

    pub fn release_resident(&mut self) {
        self.shelf.resident = ResidentBlocks::default();
    }

    /// Hands each block to `solve` on this thread, in the order that `block_at` gives. Meanwhile
    /// other threads read the next blocks and run `prepare` on them.
    pub fn sweep<T: Send>(
        &mut self,
        block_at: impl Fn(usize) -> usize + Sync,
        duals: Duals,
        prepare: impl Fn(&Rows) -> T + Sync,
        mut solve: impl FnMut(Block, T) -> Result<()>,
    ) -> Result<()> {
        let (shelf, count) = (&self.shelf, self.shelf.plan.count);
        let clocks = &shelf.workspace().clocks;
        let mut finish = |slot: &mut Slot, prepared: T| {
            solve(shelf.view(slot), prepared)?;
            shelf.save(slot, duals, 1)
        };
        if let [Lane { loader, slots }] = &mut self.lanes[..] {
            for turn in 0..count {
                clocks.blocking(1, || shelf.fill(loader, &mut slots[0], turn, &block_at, duals))?;
                let prepared = prepare(shelf.view(&mut slots[0]).rows);
                finish(&mut slots[0], prepared)?;
            }
            return shelf.end_pass(duals);
        }

        let prefetchers = (self.lanes.len() - 1).min(MAX_PREFETCHERS);
        let (loaders, slots): (Vec<_>, Vec<_>) = self.lanes.iter_mut().map(|lane| (&mut lane.loader, &mut lane.slots)).unzip();
        let (block_at, prepare) = (&block_at, &prepare);
        thread::scope(|scope| {
            let mut channels = Vec::new();
            for (first_turn, loader) in (0..prefetchers).zip(loaders) {
                let ((give_back, empty), (send, filled)) = (mpsc::channel::<&mut Slot>(), mpsc::channel());
                channels.push((give_back, filled));
                scope.spawn(move || {
                    for (turn, slot) in (first_turn..count).step_by(prefetchers).zip(empty) {
                        let loaded = clocks.io.time(|| shelf.fill(loader, slot, turn, block_at, duals));
                        let prepared = loaded.map(|()| prepare(shelf.view(slot).rows));
                        if send.send((slot, prepared)).is_err() {
                            break;
                        }
                    }
                });
            }
            // A send fails only when a prefetcher has done its last block, and needs no more slots.
            for (slot, (give_back, _)) in slots.into_iter().flatten().zip(channels.iter().cycle()) {
                let _ = give_back.send(slot);
            }
            for (give_back, filled) in channels.iter().cycle().take(count) {
                // A receive fails only when a prefetcher has panicked, which the scope passes on.
                let Ok((slot, prepared)) = clocks.io_wait.time(|| filled.recv()) else { break };
                finish(slot, prepared?)?;
                let _ = give_back.send(slot);
            }
            shelf.end_pass(duals)
        })
    }

    /// Visits all blocks on one thread for each of `states`, of which there are at most
    /// [`lanes`](Self::lanes). Each state always meets the same blocks in the same order.
    pub fn scan<S: Send>(&mut self, states: &mut [S], duals: Duals, visit: impl Fn(&mut S, Block) -> Result<()> + Sync) -> Result<()> {
        let (shelf, stride) = (&self.shelf, states.len());
        assert!(stride <= self.lanes.len());
        let mut lanes: Vec<_> = self.lanes.iter_mut().zip(states).collect();
        in_lanes(&mut lanes, |first, (Lane { loader, slots }, state)| {
            for block in (first..shelf.plan.count).step_by(stride) {
                shelf.workspace().clocks.blocking(stride, || shelf.fill(loader, &mut slots[0], block, |turn| turn, duals))?;
                visit(state, shelf.view(&mut slots[0]))?;
                shelf.save(&slots[0], duals, stride)?;
            }
            Ok(())
        })?;
        shelf.end_pass(duals)
    }

    /// Runs `work` on the blocks side by side, and `finish` on the results in the blocks' order.
    pub fn map_in_order<S: Send>(
        &mut self,
        states: &mut [S],
        work: impl Fn(&mut S, &Rows) -> Result<()> + Sync,
        mut finish: impl FnMut(&mut S) -> Result<()> + Send,
    ) -> Result<()> {
        let shelf = &self.shelf;
        let mut lanes: Vec<_> = self.lanes.iter_mut().zip(states).map(|(lane, state)| (0, lane, state)).collect();
        let (width, mut blocks) = (lanes.len(), 0..shelf.plan.count);
        relay(
            &mut lanes,
            |(block, ..)| Ok(blocks.next().map(|next| *block = next).is_some()),
            |(block, Lane { loader, slots }, state)| {
                let fill = || shelf.fill(loader, &mut slots[0], *block, |turn| turn, Duals::Ignore);
                shelf.workspace().clocks.blocking(width, fill)?;
                work(state, shelf.view(&mut slots[0]).rows)
            },
            |(.., state)| finish(state),
        )?;
        shelf.end_pass(Duals::Ignore)
    }
}

impl Slot {
    fn cost(plan: &BlockPlan) -> usize {
        Rows::cost(plan.store.shape(), plan.most_rows, plan.most_entries) + Buffer::<f64>::cost(plan.most_rows)
    }

    fn new(plan: &BlockPlan) -> Result<Self> {
        let budget = &plan.store.workspace.budget;
        Ok(Self {
            block: 0,
            rows: Rows::with_capacity(budget, plan.store.shape(), plan.most_rows, plan.most_entries)?,
            duals: Buffer::with_capacity(budget, plan.most_rows, "a block of rows")?,
        })
    }
}

impl Shelf<'_> {
    fn workspace(&self) -> &Workspace {
        &self.plan.store.workspace
    }

    fn fill(&self, loader: &mut Loader, slot: &mut Slot, turn: usize, block_at: impl Fn(usize) -> usize, duals: Duals) -> Result<()> {
        self.workspace().check_interrupt()?;
        let (plan, block) = (&self.plan, block_at(turn));
        let rows = plan.rows(block);
        self.read_ahead(turn, block_at);
        if self.resident.get(plan, block).is_none() {
            loader.load(plan.store, rows.clone(), &mut slot.rows)?;
            self.resident.offer(plan, block, &slot.rows)?;
        }
        slot.block = block;
        slot.duals.set_len((rows.end - rows.start) as usize)?;
        match duals {
            Duals::Ignore => Ok(()),
            Duals::Read(column) | Duals::Update(column) => column.read(rows.start, &mut slot.duals),
        }
    }

    /// The kernel's own read-ahead is too short for a disk, and follows only one order.
    fn read_ahead(&self, turn: usize, block_at: impl Fn(usize) -> usize) {
        let plan = &self.plan;
        let size = plan.store.file_bytes() as usize;
        if plan.splits_chunks() || (size < READ_AHEAD_BYTES && self.workspace().page_cache == PageCache::Keep) {
            return;
        }
        let lead = READ_AHEAD_BYTES / (size / plan.count + 1) + 1;
        let turns = if turn == 0 { 0..lead + 1 } else { turn + lead..turn + lead + 1 };
        for block in turns.filter(|&turn| turn < plan.count).map(block_at) {
            if self.resident.get(plan, block).is_none() {
                plan.store.read_ahead(plan.store.chunks_of(&plan.rows(block)));
            }
        }
    }

    fn view<'s>(&'s self, slot: &'s mut Slot) -> Block<'s> {
        let rows = self.resident.get(&self.plan, slot.block).unwrap_or(&slot.rows);
        Block { first_row: self.plan.rows(slot.block).start, rows, duals: &mut slot.duals }
    }

    fn save(&self, slot: &Slot, duals: Duals, lanes: usize) -> Result<()> {
        self.workspace().monitor.advance(slot.duals.len() as u64);
        let Duals::Update(column) = duals else { return Ok(()) };
        self.workspace().clocks.blocking(lanes, || column.write(self.plan.rows(slot.block).start, &slot.duals))
    }

    fn end_pass(&self, duals: Duals) -> Result<()> {
        self.plan.store.end_pass();
        if let Duals::Read(column) | Duals::Update(column) = duals {
            column.end_pass();
        }
        self.workspace().check_interrupt()
    }
}
