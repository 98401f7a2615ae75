//! Passes that sum a Hessian and right-hand sides on all threads, and the steps that those give.

use super::quadratic::Quadratic;
use super::{HessianSum, Variables, panels_are_faster};
use crate::certify::MuSum;
use crate::error::Result;
use crate::memory::{Buffer, MIB, Reservation};
use crate::problem::Term;
use crate::run::Task;
use crate::runtime::on_own_thread;
use crate::store::{Archive, BlockStream, Duals, Segment};

const PURPOSE: &str = "the Hessian";

/// The small vectors of a method and of the active-set solver, for each cell.
const CELL_BYTES: usize = 240;

/// What a method keeps on each thread.
#[derive(Clone, Copy)]
pub(crate) struct LaneShape {
    /// Vectors like a model.
    pub sums: usize,
    /// Numbers for each row of a segment.
    pub row_numbers: usize,
}

/// One thread's share of a pass.
pub(crate) struct Lane {
    pub grams: Vec<HessianSum>,
    pub sums: Vec<MuSum>,
    pub scratch: Buffer<f64>,
    pub totals: Vec<Totals>,
}

/// Of one block, over the rows.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub sums: [f64; 4],
    pub largest: f64,
}

/// What a pass does with the Gram matrices.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Grams {
    Leave,
    Update,
    Rebuild,
}

pub(crate) struct System<'a> {
    task: &'a Task<'a>,
    pub variables: Variables,
    stream: BlockStream<'a>,
    /// Between passes the first holds the sums of all.
    lanes: Vec<Lane>,
    /// For a block's factor, and under a joint loss for its Hessian. A second lane's square can serve instead.
    room: Option<Buffer<f64>>,
    _vectors: Reservation,
}

impl<'a> System<'a> {
    fn lane_cost(task: &Task, shape: LaneShape) -> usize {
        let variables = Variables::of(task);
        variables.grams() * HessianSum::cost(variables.size, panels_are_faster(task.store))
            + 2 * shape.sums * Buffer::<f64>::cost(task.cells())
            + Buffer::<f64>::cost(task.streams().largest_segment().0 * shape.row_numbers)
    }

    fn room_len(variables: Variables) -> usize {
        (variables.size * variables.width()).pow(2) * (1 + usize::from(variables.is_joint))
    }

    /// None if the penalty is not one that it takes.
    pub fn least_memory(task: &Task, shape: LaneShape) -> Option<usize> {
        (task.objective.structure.is_none() && task.cells() < 1 << 20).then(|| {
            let least = Self::lane_cost(task, shape)
                + Buffer::<f64>::cost(Self::room_len(Variables::of(task)))
                + task.streams().least_cost()
                + 2 * CELL_BYTES * task.cells()
                + MIB / 2;
            // The columns take a small share of whatever is free.
            least + least / 6
        })
    }

    pub fn new(task: &'a Task<'a>, shape: LaneShape) -> Result<Self> {
        let (budget, variables) = (task.budget(), Variables::of(task));
        let _vectors = budget.reserve(CELL_BYTES * task.cells(), PURPOSE)?;
        let mut room = Some(Buffer::zeroed(budget, Self::room_len(variables), PURPOSE)?);
        let lane_cost = Self::lane_cost(task, shape);
        let spare = 2 * (lane_cost + task.streams().least_cost()) + 2 * MIB;
        if !variables.is_joint && budget.available() + 8 * Self::room_len(variables) > spare {
            room = None;
        }
        let (mut stream, width) =
            task.streams().for_scanning(lane_cost, if room.is_some() { 1 } else { 2 })?;
        let gram =
            |_| HessianSum::new(budget, variables.features, variables.size, panels_are_faster(task.store));
        let lane = |_| {
            Ok(Lane {
                grams: (0..variables.grams()).map(gram).collect::<Result<_>>()?,
                sums: (0..shape.sums)
                    .map(|_| MuSum::new(task.store, task.outputs()))
                    .collect::<Result<_>>()?,
                scratch: Buffer::zeroed(
                    budget,
                    stream.largest_segment().0 * shape.row_numbers,
                    "a block of rows",
                )?,
                totals: vec![Totals::default(); variables.blocks()],
            })
        };
        let lanes = (0..width).map(lane).collect::<Result<_>>()?;
        if width == 1 && room.is_none() {
            room = Some(Buffer::zeroed(budget, Self::room_len(variables), PURPOSE)?);
        }
        stream.keep_resident()?;
        Ok(Self { task, variables, stream, lanes, room, _vectors })
    }

    /// Reads the data once. Returns each block's totals over all threads and ranks.
    pub fn scan(
        &mut self,
        duals: Duals,
        grams: Grams,
        visit: impl Fn(&mut Lane, Segment) -> Result<()> + Sync,
    ) -> Result<Vec<Totals>> {
        let peers = self.task.peers();
        for (place, lane) in self.lanes.iter_mut().enumerate() {
            lane.totals.fill(Totals::default());
            lane.sums.iter_mut().for_each(MuSum::clear);
            // One lane of one rank carries the sum of the earlier passes; the others add only changes.
            if grams == Grams::Rebuild || (grams == Grams::Update && place + peers.rank() > 0) {
                lane.grams.iter_mut().for_each(|gram| gram.cells.fill(0.0));
            }
        }
        // The matrix product keeps its working memory for as long as its thread lives.
        on_own_thread(|| {
            self.stream.scan(&mut self.lanes, duals, &visit)?;
            self.lanes.iter_mut().flat_map(|lane| &mut lane.grams).for_each(HessianSum::flush);
            Ok(())
        })?;
        let (first, others) = self.lanes.split_at_mut(1);
        let first = &mut first[0];
        for other in others {
            first.sums.iter_mut().zip(&mut other.sums).try_for_each(|(sum, other)| sum.absorb(other))?;
            for (gram, other) in first.grams.iter_mut().zip(&other.grams).filter(|_| grams != Grams::Leave) {
                gram.absorb(other);
            }
            for (totals, other) in first.totals.iter_mut().zip(&other.totals) {
                totals.sums.iter_mut().zip(other.sums).for_each(|(sum, other)| *sum += other);
                totals.largest = totals.largest.max(other.largest);
            }
        }
        first.sums.iter_mut().try_for_each(|sum| sum.finish(peers))?;
        for gram in first.grams.iter_mut().filter(|_| grams != Grams::Leave) {
            peers.sum(&mut gram.cells);
            gram.mirror();
        }
        let of_all =
            |own: &Totals| Totals { sums: peers.totals(own.sums), largest: peers.largest(own.largest) };
        Ok(first.totals.iter().map(of_all).collect())
    }

    /// From the last pass.
    pub fn sum(&self, which: usize) -> &MuSum {
        &self.lanes[0].sums[which]
    }

    /// The Hessian's diagonal, like a model.
    pub fn diagonal(&self) -> Vec<f64> {
        let (variables, mut diagonal) = (self.variables, vec![0.0; self.task.cells()]);
        let mut pairs = variables.pairs();
        for (output, gram) in self.lanes[0].grams.iter().enumerate() {
            let pair = pairs.next().filter(|_| variables.is_joint);
            for (feature, own) in gram.cells.iter().step_by(variables.size + 1).enumerate() {
                diagonal[feature * variables.outputs + pair.map_or(output, |pair| pair.0)] += own;
                pair.iter().for_each(|pair| diagonal[feature * variables.outputs + pair.1] += own);
            }
        }
        diagonal
    }

    /// Sets a block's `moves` from `model` to the minimum of the quadratic model with the penalty. They come
    /// in as a guess at it. All the vectors are like a model.
    pub fn minimise(&mut self, block: usize, [model, gradient, damping]: [&[f64]; 3], moves: &mut [f64]) {
        let (variables, (first, others)) = (self.variables, self.lanes.split_at_mut(1));
        let room = self.room.as_mut().map_or_else(|| &mut others[0].grams[0].cells[..], |room| &mut room[..]);
        let (hessian, room) = if variables.is_joint {
            let (hessian, room) = room.split_at_mut(room.len() / 2);
            assemble(variables, &first[0].grams, hessian);
            (&*hessian, room)
        } else {
            (&first[0].grams[block].cells[..], room)
        };
        let of_block = |vector: &[f64]| variables.cells(block).map(|cell| vector[cell]).collect::<Vec<_>>();
        let (mut own, [start, gradient, damping]) =
            (of_block(moves), [model, gradient, damping].map(of_block));
        let penalised = variables.features * variables.width();
        let mut terms: Vec<_> = variables
            .penalised(block)
            .map(|cell| self.task.objective.term(cell / variables.outputs))
            .collect();
        terms.resize(own.len(), Term::FREE);
        Quadratic { hessian, gradient: &gradient, damping: &damping, start: &start, terms: &terms }
            .minimise(&mut own, room);
        if variables.is_joint {
            // A shift of all the intercepts changes nothing, so only rounding would decide it.
            let mean = own[penalised..].iter().sum::<f64>() / variables.outputs as f64;
            own[penalised..].iter_mut().for_each(|intercept| *intercept -= mean);
        }
        variables.cells(block).zip(own).for_each(|(cell, own)| moves[cell] = own);
    }

    /// Saves or loads the Gram matrices.
    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.lanes[0].grams.iter_mut().try_for_each(|gram| archive.items(&mut gram.cells))
    }
}

fn assemble(variables: Variables, grams: &[HessianSum], hessian: &mut [f64]) {
    let (size, classes) = (variables.size, variables.outputs);
    hessian.fill(0.0);
    for (feature, rows) in hessian.chunks_exact_mut((size * classes * classes).max(1)).enumerate() {
        for ((one, other), gram) in variables.pairs().zip(grams) {
            for (column, &entry) in gram.cells[feature * size..][..size].iter().enumerate() {
                let place = |class: usize, of_column: usize| (class * size + column) * classes + of_column;
                rows[place(one, one)] += entry;
                rows[place(other, other)] += entry;
                (rows[place(one, other)], rows[place(other, one)]) = (-entry, -entry);
            }
        }
    }
}
