//! Passes that sum a Hessian and right-hand sides on all threads, and the steps that those give.

use std::borrow::Cow;

use super::{Quadratic, Variables};
use crate::certify::MuSum;
use crate::error::Result;
use crate::gram::{Complement, Factor, Gram, GramForm};
use crate::memory::{Buffer, MIB, Reservation};
use crate::problem::Term;
use crate::run::Task;
use crate::runtime::Peers;
use crate::store::{Archive, Duals, Largest, Scan, Segment, Sum, sum_of_fields};

const PURPOSE: &str = "the Hessian";

/// The small vectors of the active-set solver, for each cell; and what it adds for one that can come to a stop.
const CELL_BYTES: usize = 36;
const STOP_BYTES: usize = 72;
/// With several blocks, or a square, those are copied.
const COPY_BYTES: usize = 96;

/// What a method keeps on each thread.
#[derive(Clone, Copy)]
pub(crate) struct LaneShape {
    /// Vectors like a model.
    pub sums: usize,
    /// Numbers for each row of a segment.
    pub row_numbers: usize,
    /// Its vectors like a model, on all threads together: those that it keeps, and those that last for a step.
    pub vectors: [usize; 2],
    /// Numbers that are summed beside the Gram matrices.
    pub room: usize,
}

/// One thread's share of a pass.
pub(crate) struct Lane {
    pub grams: Vec<Gram>,
    pub sums: Vec<MuSum>,
    pub scratch: Buffer<f64>,
    pub room: Buffer<f64>,
    pub totals: Vec<Totals>,
    /// False in a pass that leaves the Gram matrices as they are.
    sums_grams: bool,
}

impl Sum for Lane {
    const USES_FAER: bool = true;

    fn flush(&mut self) {
        self.grams.flush();
    }

    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        if self.sums_grams {
            self.grams.absorb(&mut other.grams)?;
            self.room.absorb(&mut other.room)?;
        }
        self.sums.absorb(&mut other.sums)?;
        self.totals.absorb(&mut other.totals)
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        if self.sums_grams {
            self.grams.unite(peers)?;
            if !self.room.is_empty() {
                self.room.unite(peers)?;
            }
        }
        self.sums.unite(peers)?;
        self.totals.unite(peers)
    }
}

/// Of one block, over the rows.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub sums: [f64; 3],
    pub largest: Largest,
}

sum_of_fields!(Totals: sums, largest);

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
    scan: Scan<'a, Lane>,
    /// Of a square.
    factor: Option<Factor>,
    /// Whether every solve since the last pass was exact but for rounding.
    pub is_exact: bool,
    /// Under a joint loss, the Hessian of all classes.
    joint: Option<Gram>,
    _vectors: Reservation,
}

impl<'a> System<'a> {
    /// A joint Hessian is put together from squares.
    pub fn form(task: &Task) -> GramForm {
        let pattern = task.objective.pattern.as_ref().filter(|_| !task.objective.is_joint());
        GramForm::of_store(task.store, task.objective.intercept, pattern)
    }

    /// Whether the problem has its one Hessian already, or will have, so that none is summed.
    pub fn is_given(task: &Task) -> bool {
        task.objective.eliminated().is_some_and(|effects| effects.keeps_gram)
    }

    fn grams<'s>(task: &'s Task, lane: &'s Lane) -> &'s [Gram] {
        let kept = task.objective.eliminated().and_then(|effects| effects.kept.get());
        kept.map_or(&lane.grams, |kept| std::slice::from_ref(&kept.0))
    }

    /// The variables of a block that its factor holds in a square.
    pub fn core(task: &Task) -> usize {
        let form = Self::form(task);
        Complement::widest(&form) * Variables::of(task).width()
    }

    /// What a step takes beyond what a method keeps.
    fn stepping_bytes(task: &Task, shape: LaneShape) -> usize {
        let form = Self::form(task);
        let stops = task.cells() - task.objective.effects.as_ref().map_or(0, |effects| effects.features());
        let copies = if form.is_sparse() && task.outputs() == 1 { 0 } else { COPY_BYTES };
        (CELL_BYTES + copies + 8 * shape.vectors[1]) * task.cells() + STOP_BYTES * stops
    }

    fn solver_bytes(task: &Task) -> usize {
        let (form, workspace) = (Self::form(task), &task.store.workspace);
        if form.is_sparse() {
            Complement::bytes_needed(&form, 1, workspace)
        } else {
            Factor::bytes_needed(&form, Self::core(task), workspace)
        }
    }

    /// None if the penalty is not one that it takes.
    pub fn least_memory(task: &Task, shape: LaneShape) -> Option<usize> {
        let (form, variables, core) = (Self::form(task), Variables::of(task), Self::core(task));
        if !task.objective.regularizer.is_separable() || (!form.is_sparse() && task.cells() >= 1 << 20) {
            return None;
        }
        let model = Buffer::<f64>::bytes_needed(task.cells());
        let lane = variables.grams() * form.bytes_needed()
            + 8 * shape.room
            + shape.sums * MuSum::bytes_needed(task.store, task.outputs())
            + Buffer::<f64>::bytes_needed(task.streams().largest_segment().0 * shape.row_numbers);
        let least = lane
            + Self::solver_bytes(task)
            + if variables.is_joint { Buffer::<f64>::bytes_needed(core * core) } else { 0 }
            + task.streams().least_bytes()
            + Self::stepping_bytes(task, shape)
            + shape.vectors[0] * model
            + MIB / 2;
        // The columns of the rows take a small share of whatever is free, if they fit in that.
        let has_resident_rows = 8 * task.store.rows() as usize <= least / 16;
        Some(least + if has_resident_rows { least / 6 } else { least / 64 })
    }

    pub fn new(task: &'a Task<'a>, shape: LaneShape) -> Result<Self> {
        let (budget, variables, form, core) =
            (task.budget(), Variables::of(task), Self::form(task), Self::core(task));
        let _vectors = budget.reserve(Self::stepping_bytes(task, shape), PURPOSE)?;
        let factor =
            (!form.is_sparse()).then(|| Factor::new(&form, core, &task.store.workspace)).transpose()?;
        // Each solve takes this for itself, so neither threads nor segments may have it.
        let _complement =
            budget.reserve(if form.is_sparse() { Self::solver_bytes(task) } else { 0 }, PURPOSE)?;
        let joint = variables.is_joint.then(|| Gram::to_fill(core, budget)).transpose()?;
        let numbers = task.streams().largest_segment().0 * shape.row_numbers;
        let mut scan = Scan::new(task.streams(), || {
            Ok(Lane {
                grams: (0..variables.grams())
                    .filter(|_| !Self::is_given(task))
                    .map(|_| Gram::new(&form, budget))
                    .collect::<Result<_>>()?,
                sums: (0..shape.sums)
                    .map(|_| MuSum::new(task.store, task.outputs()))
                    .collect::<Result<_>>()?,
                scratch: Buffer::zeroed(budget, numbers, "a block of rows")?,
                room: Buffer::zeroed(budget, shape.room, PURPOSE)?,
                totals: vec![Totals::default(); variables.blocks()],
                sums_grams: true,
            })
        })?;
        scan.keep_resident()?;
        Ok(Self { task, variables, scan, factor, is_exact: false, joint, _vectors })
    }

    /// Reads the data once. Returns each block's totals over all threads and ranks.
    pub fn scan(
        &mut self,
        duals: Duals,
        grams: Grams,
        visit: impl Fn(&mut Lane, Segment) -> Result<()> + Sync,
    ) -> Result<Vec<Totals>> {
        for (place, lane) in self.scan.lanes.iter_mut().enumerate() {
            lane.totals.fill(Totals::default());
            lane.room.fill(0.0);
            lane.sums.iter_mut().for_each(MuSum::clear);
            lane.sums_grams = grams != Grams::Leave;
            // One lane of one rank carries the sum of the earlier passes; the others add only changes.
            if grams == Grams::Rebuild || (grams == Grams::Update && place + self.task.peers().rank() > 0) {
                lane.grams.iter_mut().for_each(|gram| gram.cells.fill(0.0));
            }
        }
        Ok(self.scan.run(duals, visit)?.totals.clone())
    }

    /// The sums of the last pass, for a method that must finish them.
    pub fn sums_mut(&mut self) -> &mut Lane {
        &mut self.scan.lanes[0]
    }

    /// From the last pass.
    pub fn sum(&self, which: usize) -> &MuSum {
        &self.scan.lanes[0].sums[which]
    }

    /// The Hessian's diagonal, like a model.
    pub fn diagonal(&self) -> Vec<f64> {
        let (variables, mut diagonal) = (self.variables, vec![0.0; self.task.cells()]);
        let mut pairs = variables.pairs();
        for (output, gram) in Self::grams(self.task, &self.scan.lanes[0]).iter().enumerate() {
            let pair = pairs.next().filter(|_| variables.is_joint);
            for (feature, own) in
                diagonal.chunks_exact_mut(variables.outputs).take(variables.size).enumerate()
            {
                own[pair.map_or(output, |pair| pair.0)] += gram.diagonal(feature);
                if let Some((_, other)) = pair {
                    own[other] += gram.diagonal(feature);
                }
            }
        }
        diagonal
    }

    /// Sets a block's `moves` from `model` to the minimum of the quadratic model with the penalty. They come
    /// in as a guess at it. All the vectors are like a model, and the `gradient` is by default the first sum.
    pub fn minimise(
        &mut self,
        block: usize,
        model: &[f64],
        gradient: Option<&[f64]>,
        damping: &[f64],
        moves: &mut [f64],
    ) -> Result<()> {
        let (variables, lane, objective) = (self.variables, &self.scan.lanes[0], self.task.objective);
        let workspace = &self.task.store.workspace;
        if let Some(joint) = &mut self.joint {
            assemble(variables, &lane.grams, &mut joint.cells);
        }
        let is_whole = variables.blocks() == 1;
        let of_block = |vector: &[f64]| variables.cells(block).map(|cell| vector[cell]).collect::<Vec<_>>();
        let [start, gradient, damping] = [model, gradient.unwrap_or(&lane.sums[0]), damping].map(|vector| {
            if is_whole {
                Cow::Borrowed(&vector[..variables.size * variables.outputs])
            } else {
                of_block(vector).into()
            }
        });
        let mut copy = if is_whole { Vec::new() } else { of_block(moves) };
        let own = if is_whole { &mut moves[..start.len()] } else { &mut copy[..] };
        let term = |variable: usize| {
            let feature = variable / variables.width();
            if feature < variables.features { objective.term(feature) } else { Term::FREE }
        };
        let hessian = self.joint.as_ref().unwrap_or_else(|| &Self::grams(self.task, lane)[block]);
        let quadratic = Quadratic {
            hessian,
            gradient: &gradient,
            damping: &damping,
            start: &start,
            term: &term,
            workspace,
        };
        let is_exact = workspace.peers.all(quadratic.minimise(own, self.factor.as_mut())?);
        self.is_exact = is_exact && (block == 0 || self.is_exact);
        if variables.is_joint {
            // A shift of all the intercepts changes nothing, so only rounding would decide it.
            let intercepts = &mut own[variables.features * variables.outputs..];
            let mean = intercepts.iter().sum::<f64>() / variables.outputs as f64;
            intercepts.iter_mut().for_each(|intercept| *intercept -= mean);
        }
        // Processors may round a product differently, and all ranks must keep one model.
        workspace.peers.broadcast(0, bytemuck::cast_slice_mut(own));
        variables.cells(block).zip(copy).for_each(|(cell, own)| moves[cell] = own);
        Ok(())
    }

    /// Saves or loads the Gram matrices.
    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.scan.lanes[0].grams.iter_mut().try_for_each(|gram| archive.items(&mut gram.cells))
    }
}

fn assemble(variables: Variables, grams: &[Gram], hessian: &mut [f64]) {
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
