//! Dual-Augmented Block Minimization (Yen, Lin and Lin 2015, Algorithm 2 with section 4.3).
//!
//! Each pass takes one proximal-point step on the primal problem by block descent on its dual.
//! The proximal term makes that dual smooth, which plain block descent lacks under an l1 penalty.
//! Blocks are drawn afresh from the store's segments in every pass: rows that always met in the
//! same block would settle among themselves, and the blocks would agree only very slowly.
//! Memory: two blocks, and [`DaBcd::cost`] for the features.
//!
//! Two baselines share this loop, with large blocks that keep their rows and none of the tuning.
//! `da-bcd-published` is the paper's Algorithm 2. `d-bcd` is its Algorithm 1, whose sub-problem has
//! no proximal term: moving the centre after every sweep solves that sub-problem within the block.

mod averages;
mod centre;
mod drift;
mod mean_bound;
mod steps;

use averages::Averages;
use centre::{Centre, Survey};
use mean_bound::MeanBound;
use rand_pcg::Pcg64Mcg;
pub(crate) use steps::Steps;
use steps::{Momentum, Observed};

use super::subproblem::Subproblem;
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::{Objective, RowLoss};
use crate::run::{Progress, Solver, Task};
use crate::store::{Archive, BlockOrder, BlockStream, Column, Duals};

/// `mu` is summed afresh this often, before rounding in its updates could falsify the bound.
const PASSES_BETWEEN_REBUILDS: u64 = 200;

pub(crate) struct DaBcd<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    subproblem: Subproblem<'a>,
    /// The model that the last pass ended on. The next pass measures it.
    latest: Buffer<f64>,
    centre: Centre<'a>,
    steps: Steps,
    momentum: Momentum,
    averages: Option<Averages>,
    mean_bound: Option<MeanBound>,
    /// The Lagrangian and the bound at the end of the last pass.
    last_values: Option<(f64, f64)>,
    passes_to_rebuild: u64,
    order: BlockOrder,
    random: Pcg64Mcg,
    used_features: usize,
}

/// What DA-BCD leaves for a polish to start from.
pub(crate) struct Handover {
    pub model: Buffer<f64>,
    /// The rows summed by their dual variables.
    pub mu: Column,
    pub steps: Steps,
}

impl<'a> DaBcd<'a> {
    pub fn cost(objective: &Objective, features: usize) -> usize {
        Subproblem::cost(objective, features)
            + Buffer::<f64>::cost((features + 1) * objective.outputs)
            + Buffer::<i8>::cost(features + 1)
    }

    /// Starts with its centre at `model`, and with whatever dual variables the task holds.
    pub fn new(task: &'a Task<'a>, model: Buffer<f64>, steps: Steps, turn: u64) -> Result<Self> {
        let centre = Centre::new(task)?;
        let circles = task.objective.loss.smoothness().is_infinite() && task.objective.penalty.l2 == 0.0;
        let averages =
            (circles && task.settings.solver == Solver::DaBcd).then(|| Averages::new(task)).transpose()?;
        // A working set is checked by its last dual variables, so only their bound counts there.
        let mean_bound =
            (averages.is_some() && !task.is_working_set).then(|| MeanBound::new(task)).transpose()?;
        let kept = Subproblem::cost(task.objective, task.features());
        let stream = if task.settings.solver == Solver::DaBcd {
            task.streams().of_small_blocks(kept)
        } else {
            task.streams().of_large_blocks(kept)
        }?;
        let order = stream.order()?;
        let mut solver = Self {
            subproblem: Subproblem::new(task, stream.block_rows())?,
            passes_to_rebuild: if task.columns.are_filled() { 0 } else { PASSES_BETWEEN_REBUILDS },
            random: task.random(turn),
            momentum: Momentum::new(),
            last_values: None,
            used_features: task.features() + 1,
            latest: model,
            task,
            stream,
            centre,
            steps,
            averages,
            mean_bound,
            order,
        };
        solver.stream.keep_resident()?;
        solver.centre.place(&solver.latest, &steps, &mut solver.subproblem).map(|()| solver)
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.subproblem.persist(archive)?;
        self.centre.drift.persist(archive)?;
        self.averages.iter_mut().try_for_each(|averages| averages.persist(archive))?;
        self.mean_bound.iter_mut().try_for_each(|mean| mean.persist(archive))?;
        self.order.persist(archive)?;
        archive.items(&mut self.latest)?;
        archive.column(&self.centre.pulls)?;
        archive.value(&mut self.steps)?;
        archive.value(&mut self.momentum)?;
        archive.value(&mut self.last_values)?;
        archive.value(&mut self.passes_to_rebuild)?;
        archive.value(&mut self.random)?;
        archive.value(&mut self.used_features)
    }

    pub fn used_features(&self) -> usize {
        self.used_features
    }

    pub fn pass(&mut self, progress: &mut Progress) -> Result<()> {
        progress.blocks = progress.blocks.max(self.task.all_blocks(self.stream.blocks()));
        if let Some(averages) = self.averages.as_mut().filter(|_| self.passes_to_rebuild > 0)
            && averages.add(&mut self.latest, &self.task.columns.duals)?
        {
            self.centre.place(&self.latest, &self.steps, &mut self.subproblem)?;
            self.passes_to_rebuild = 0;
        }
        if self.passes_to_rebuild == 0 {
            self.rebuild(progress)?;
            self.passes_to_rebuild = PASSES_BETWEEN_REBUILDS;
        } else {
            self.descend(progress)?;
            self.passes_to_rebuild -= 1;
        }
        progress.end_pass(self.task.settings.solver.into())
    }

    fn descend(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, latest) = (self.task, &self.latest[..]);
        let solver = task.settings.solver;
        match solver {
            Solver::DaBcd => self.order.mix_segments(&mut self.random),
            _ => self.order.shuffle_blocks(&mut self.random)?,
        }
        let loss = self.stream.sweep(
            &self.order,
            Duals::Update(&task.columns.duals),
            |rows| task.objective.loss_of(latest, rows),
            |_, block| {
                task.columns.note_labels(block)?;
                self.subproblem.solve(block, task.settings.sweeps(), &mut self.random, |subproblem| {
                    match solver {
                        Solver::DBcd => self.centre.follow(&self.steps, subproblem),
                        _ => Ok(()),
                    }
                })
            },
        )?;
        task.columns.mark_filled();
        let primal = task.primal(latest, loss);
        progress.offer_model(latest, primal)?;
        let survey = self.survey()?;
        progress.offer_bound(survey.bound);
        if let Some(mean) = &mut self.mean_bound
            && let Some(bound) = mean.add(task, &self.centre, &self.subproblem)?
        {
            progress.offer_bound(bound);
        }

        if solver != Solver::DaBcd {
            self.subproblem.take_movement(task);
            return self.centre.advance(&mut self.latest, 0.0, (None, &self.steps), &mut self.subproblem);
        }
        // At a kink the iterates circle the optimum, and momentum would widen the circle.
        let smooth = task.objective.loss.smoothness().is_finite();
        let overshot = smooth && self.momentum.overshot(primal, progress.gap() * progress.primal);
        if overshot {
            self.centre.drift.restrain();
        }
        let momentum = if smooth { self.momentum.next(primal) } else { 0.0 };
        let gap_balance = if smooth { None } else { Some(self.gap_balance(primal, &survey)?) };
        let steps_taken =
            (smooth && !task.has_one_step() && task.settings.eta.is_none()).then_some(self.steps);
        self.steps.adapt(&Observed {
            movement: self.subproblem.take_movement(task),
            distance: survey.distance,
            overshot,
            gap: progress.gap(),
            gap_balance,
        });
        self.used_features = survey.used_features;
        self.centre.advance(&mut self.latest, momentum, (steps_taken, &self.steps), &mut self.subproblem)
    }

    /// A pass that sums `mu` from the dual variables, and changes none of them.
    fn rebuild(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, latest) = (self.task, &self.latest[..]);
        self.centre.clear_levels(&self.steps, &mut self.subproblem)?;
        let loss = self.stream.sweep(
            &self.order,
            Duals::Read(&task.columns.duals),
            |rows| task.objective.loss_of(latest, rows),
            |_, block| {
                block.iter().for_each(|segment| self.subproblem.subtract_duals(segment));
                Ok(())
            },
        )?;
        progress.offer_model(latest, task.primal(latest, loss))?;
        progress.offer_bound(self.survey()?.bound);
        Ok(())
    }

    fn survey(&mut self) -> Result<Survey> {
        self.subproblem.average_over(self.task);
        self.subproblem.settle();
        self.centre.survey(&self.steps, &self.subproblem)
    }

    /// The Lagrangian lies between the bound and the objective, and splits the gap into the
    /// penalty's part and the rows'. `primal` belongs to the pass before, so that pass's gap is split.
    fn gap_balance(&mut self, primal: f64, survey: &Survey) -> Result<f64> {
        let lagrangian = survey.coupling - self.task.total_conjugate()?;
        let before = self.last_values.replace((lagrangian, survey.bound));
        Ok(before.map_or(10.0, |(lagrangian, bound)| ((lagrangian - bound) / (primal - lagrangian)).abs()))
    }

    /// Gives up its memory, but for the latest model.
    pub fn hand_over(self) -> Result<Handover> {
        Ok(Handover { model: self.latest, mu: self.centre.into_mu(&self.subproblem)?, steps: self.steps })
    }
}
