//! Block descent on the dual of one proximal-point step (Yen, Lin and Lin 2015, section 4).
//!
//! The proximal term makes that dual smooth, which it is not under an l1 penalty alone. How the
//! centre moves, and the steps change, is left to the caller. Memory: two blocks, and [`BlockDescent::bytes_needed`].

mod centre;
mod drift;
mod steps;

pub(crate) use centre::{Centre, Survey};
use rand_pcg::Pcg64Mcg;
pub(crate) use steps::Steps;
pub(super) use steps::{Momentum, Observed};

use super::replicas::Replicas;
use super::subproblem::{Movement, Subproblem};
use crate::certify::{Primal, Rounding, RunningError, SavedSums};
use crate::error::Result;
use crate::matrix::Layout;
use crate::memory::Buffer;
use crate::problem::{Loss, Objective};
use crate::run::{Progress, Solver, Task};
use crate::store::{Archive, BlockOrder, BlockStream, Segment};

/// `mu` is summed again this often, so that the allowance for its rounding stays small.
const PASSES_BETWEEN_REBUILDS: u64 = 200;

pub(crate) struct BlockDescent<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    pub replicas: Replicas<'a>,
    /// The model that the last pass ended on. The next pass measures it.
    pub latest: Buffer<f64>,
    pub centre: Centre<'a>,
    pub steps: Steps,
    pub order: BlockOrder,
    pub random: Pcg64Mcg,
    error: RunningError,
    passes_to_rebuild: u64,
    /// Whether `latest` has been measured.
    is_held: bool,
}

/// What a pass found.
pub(crate) struct Sweep {
    /// Of the model that it began with.
    pub primal: Primal,
    pub survey: Survey,
    pub movement: Movement,
}

impl<'a> BlockDescent<'a> {
    pub fn bytes_needed(objective: &Objective, features: usize) -> usize {
        Subproblem::bytes_needed(objective, features)
            + Buffer::<f64>::bytes_needed((features + 1) * objective.outputs)
            + Buffer::<i8>::bytes_needed(features + 1)
    }

    /// Starts with its centre at `model`, and with whatever dual variables the task holds.
    /// `open` is told how much memory its stream must leave, and for short rows how many threads will step them.
    pub fn new(
        progress: &Progress<'a>,
        (model, mu): (Buffer<f64>, Option<SavedSums>),
        steps: Steps,
        open: impl FnOnce(usize, Option<usize>) -> Result<BlockStream<'a>>,
    ) -> Result<Self> {
        let task = progress.task;
        // On disk, so that the blocks are the same with it and without.
        let mu = mu.filter(SavedSums::is_fresh).map(|mu| mu.column().copy_to_disk()).transpose()?;
        let centre = Centre::new(task)?;
        let (replicas, stream) = Replicas::new(task, open)?;
        let mut descent = Self {
            replicas,
            order: stream.order()?,
            passes_to_rebuild: if task.columns.are_filled() && mu.is_none() {
                0
            } else {
                PASSES_BETWEEN_REBUILDS
            },
            random: task.random(progress.passes + progress.working_set_passes),
            error: RunningError::default(),
            is_held: false,
            latest: model,
            task,
            stream,
            centre,
            steps,
        };
        descent.stream.keep_resident()?;
        descent.centre.place(&descent.latest, mu.as_ref(), &steps, &mut descent.replicas.first)?;
        if mu.is_some() {
            descent.restart_error()?;
        }
        Ok(descent)
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.replicas.persist(archive)?;
        self.centre.persist(archive)?;
        self.order.persist(archive)?;
        archive.items(&mut self.latest)?;
        archive.value(&mut self.steps)?;
        archive.value(&mut self.error)?;
        archive.value(&mut self.is_held)?;
        archive.value(&mut self.passes_to_rebuild)?;
        archive.value(&mut self.random)
    }

    pub fn needs_rebuild(&self) -> bool {
        self.passes_to_rebuild == 0
    }

    /// A pass that sums `mu` from the dual variables, and changes none of them.
    pub fn rebuild(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, latest) = (self.task, &self.latest[..]);
        self.centre.clear_mu(&self.steps, &mut self.replicas.first)?;
        let meter = task.certifier().meter(latest);
        self.replicas.subtract_duals(&mut self.stream, &self.order, |segment| meter.add(segment))?;
        let primal = meter.finish()?;
        self.passes_to_rebuild = PASSES_BETWEEN_REBUILDS;
        self.restart_error()?;
        self.offer(progress, primal).map(drop)
    }

    /// A pass that solves each block in turn. `after_sweep` may move the centre meanwhile.
    pub fn descend(
        &mut self,
        progress: &mut Progress,
        after_sweep: impl Fn(&mut Centre, &Steps, &mut Subproblem) -> Result<()>,
    ) -> Result<Sweep> {
        let (task, latest, sweeps) = (self.task, &self.latest[..], self.task.settings.sweeps());
        let is_held = self.is_held;
        self.replicas.first.may_skip_classes = self.may_skip_classes();
        let meter = task.certifier().meter(latest);
        let measure = |segment: &Segment| {
            if !is_held {
                meter.add(segment);
            }
        };
        let after_sweep =
            |subproblem: &mut Subproblem| after_sweep(&mut self.centre, &self.steps, subproblem);
        let movement =
            self.replicas.sweep(&mut self.stream, &self.order, &mut self.random, measure, after_sweep)?;
        let primal = meter.finish()?;
        task.columns.mark_filled();
        task.columns.samples.iter().for_each(|state| state.note_sweeps(sweeps));
        self.passes_to_rebuild -= 1;
        self.error.add_pass(&task.certifier(), sweeps, movement.weighted_squares, self.replicas.count());
        let survey = self.offer(progress, primal)?;
        Ok(Sweep { primal, survey, movement })
    }

    /// Under l1 each class of a dense row costs a threshold of every feature, and most of its chances are nearly 0.
    /// Leaving those alone halves the time of the benchmark's ten classes, in as many passes. Elsewhere it costs passes.
    fn may_skip_classes(&self) -> bool {
        let Task { objective, store, settings, columns, .. } = self.task;
        objective.named_loss == Loss::Multinomial
            && objective.regularizer.is_sparse()
            && store.shape().layout == Layout::Dense
            && settings.solver == Solver::DaBcd
            && columns.are_filled()
    }

    fn restart_error(&mut self) -> Result<()> {
        self.error = RunningError::of_plain_sum(&self.task.certifier(), self.replicas.count())?;
        Ok(())
    }

    /// The most that rounding can have moved `mu`.
    pub fn rounding(&self) -> Rounding {
        self.error.rounding(&self.task.certifier(), self.centre.peak)
    }

    fn offer(&mut self, progress: &mut Progress, primal: Primal) -> Result<Survey> {
        progress.blocks = progress.blocks.max(self.task.all_blocks(self.stream.blocks()));
        progress.offer_model(&self.latest, primal)?;
        self.replicas.first.settle();
        let (survey, dual_bound) = self.centre.survey(&self.steps, &self.replicas.first, self.rounding())?;
        progress.offer_bound(dual_bound);
        Ok(survey)
    }

    /// Moves the centre to the weights, and on by `momentum`. Given the steps that the pass took, it watches for drift.
    pub fn advance(&mut self, momentum: f64, steps_taken: Option<Steps>) -> Result<()> {
        self.is_held = false;
        self.centre.advance(
            &mut self.latest,
            Some(momentum),
            (steps_taken, &self.steps),
            &mut self.replicas.first,
        )
    }

    /// Puts the centre at the model that was last measured, which the next pass need not measure again.
    pub fn hold(&mut self) -> Result<()> {
        self.is_held = true;
        self.centre.advance(&mut self.latest, None, (None, &self.steps), &mut self.replicas.first)
    }

    /// Gives up its memory, but for the latest model and `mu`.
    pub fn into_iterate(self) -> Result<(Buffer<f64>, SavedSums)> {
        Ok((self.latest, SavedSums::guess(self.centre.into_mu(&self.replicas.first)?)))
    }
}
