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

mod drift;
mod steps;

use drift::Drift;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
pub(super) use steps::Steps;
use steps::{Momentum, Observed};

use super::Solver;
use super::progress::Progress;
use super::subproblem::Subproblem;
use super::task::Task;
use crate::error::Result;
use crate::memory::Buffer;
use crate::objective::RowLoss;
use crate::store::{Archive, BlockOrder, BlockStream, Column, Duals};

/// `mu` is summed afresh this often, before rounding in its updates could falsify the bound.
const PASSES_BETWEEN_REBUILDS: u64 = 200;

pub(super) struct DaBcd<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    subproblem: Subproblem,
    /// The model that the last pass ended on. The next pass measures it.
    latest: Buffer<f64>,
    /// `centre_j / eta_j`. It is needed only between passes, so it can live on disk.
    pulls: Column,
    steps: Steps,
    drift: Drift,
    momentum: Momentum,
    /// The Lagrangian and the bound at the end of the last pass.
    last_values: Option<(f64, f64)>,
    passes_to_rebuild: u64,
    order: BlockOrder,
    random: Pcg64Mcg,
    nonzero_weights: usize,
}

/// What DA-BCD leaves for a polish to start from.
pub(super) struct Handover {
    pub model: Buffer<f64>,
    /// The rows summed by their dual variables.
    pub mu: Column,
    pub steps: Steps,
}

impl Handover {
    pub fn into_model(self) -> Buffer<f64> {
        self.model
    }
}

/// What one look at all the features after a pass gives.
#[derive(Default)]
struct Survey {
    bound: f64,
    distance: f64,
    /// `mu . w + penalty(w)`
    coupling: f64,
    nonzero_weights: usize,
}

impl<'a> DaBcd<'a> {
    pub fn cost(features: usize) -> usize {
        Subproblem::cost(features) + Buffer::<f64>::cost(features + 1) + Buffer::<i8>::cost(features + 1)
    }

    /// Starts with its centre at `model`, and with whatever dual variables the task holds.
    pub fn new(task: &'a Task<'a>, model: Buffer<f64>, steps: Steps, seed: u64) -> Result<Self> {
        let pulls = Column::zeroed(model.len() as u64, &task.store.workspace)?;
        let drift = Drift::new(task.budget(), model.len())?;
        let kept = Subproblem::cost(task.features());
        let stream = if task.settings.solver == Solver::DaBcd {
            task.stream(kept)
        } else {
            task.stream_of_large_blocks(kept)
        }?;
        let order = BlockOrder::new(&stream)?;
        let mut solver = Self {
            subproblem: Subproblem::new(task, task.objective.penalty, stream.block_rows())?,
            passes_to_rebuild: if task.columns.are_filled() { 0 } else { PASSES_BETWEEN_REBUILDS },
            random: Pcg64Mcg::seed_from_u64(seed),
            momentum: Momentum::new(),
            last_values: None,
            nonzero_weights: model.len(),
            latest: model,
            task,
            stream,
            pulls,
            steps,
            drift,
            order,
        };
        solver.stream.keep_resident()?;
        solver.pulls.update_windows(|start, pulls| {
            for (feature, pull) in (start as usize..).zip(pulls) {
                let grip = steps.grip(task, feature);
                *pull = grip * solver.latest[feature];
                solver.subproblem.set(feature, *pull, grip);
            }
            Ok(())
        })?;
        Ok(solver)
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.subproblem.persist(archive)?;
        self.drift.persist(archive)?;
        self.order.persist(archive)?;
        archive.items(&mut self.latest)?;
        archive.column(&self.pulls)?;
        archive.value(&mut self.steps)?;
        archive.value(&mut self.momentum)?;
        archive.value(&mut self.last_values)?;
        archive.value(&mut self.passes_to_rebuild)?;
        archive.value(&mut self.random)?;
        archive.value(&mut self.nonzero_weights)
    }

    pub fn steps(&self) -> Steps {
        self.steps
    }

    pub fn nonzero_weights(&self) -> usize {
        self.nonzero_weights
    }

    pub fn pass(&mut self, progress: &mut Progress) -> Result<()> {
        progress.blocks = progress.blocks.max(self.stream.blocks());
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
            _ => self.order.shuffle_blocks(&mut self.random),
        }
        let loss = self.stream.sweep(
            &self.order,
            Duals::Update(&task.columns.duals),
            |rows| task.objective.loss_of(latest, rows),
            |_, block| {
                task.note_targets(block)?;
                self.subproblem.solve(block, task.settings.sweeps(), &mut self.random, |subproblem| {
                    match solver {
                        Solver::DBcd => recentre(task, &self.steps, &self.pulls, subproblem),
                        _ => Ok(()),
                    }
                })
            },
        )?;
        task.columns.mark_filled();
        let primal = loss + task.objective.penalty_of(latest);
        progress.offer_model(latest, primal)?;
        let survey = self.survey()?;
        progress.offer_bound(survey.bound);

        if solver != Solver::DaBcd {
            self.subproblem.take_movement();
            return self.move_centre(0.0, None);
        }
        // At a kink the iterates circle the optimum, and momentum would widen the circle.
        let smooth = task.objective.loss.smoothness().is_finite();
        let overshot = smooth && self.momentum.overshot(primal, progress.gap() * progress.primal);
        if overshot {
            self.drift.restrain();
        }
        let momentum = if smooth { self.momentum.next(primal) } else { 0.0 };
        let gap_balance = if smooth { None } else { Some(self.gap_balance(primal, &survey)?) };
        let steps_taken = self.steps;
        self.steps.adapt(&Observed {
            movement: self.subproblem.take_movement(),
            distance: survey.distance,
            overshot,
            gap_balance,
        });
        self.nonzero_weights = survey.nonzero_weights;
        self.move_centre(momentum, (smooth && task.settings.eta.is_none()).then_some(steps_taken))
    }

    /// A pass that sums `mu` from the dual variables, and changes none of them.
    fn rebuild(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, latest) = (self.task, &self.latest[..]);
        self.pulls.for_each_window(|start, pulls| {
            for (feature, &pull) in (start as usize..).zip(&*pulls) {
                self.subproblem.set(
                    feature,
                    pull,
                    self.steps.grip(task, feature) * self.drift.loosening(feature),
                );
            }
            Ok(())
        })?;
        let loss = self.stream.sweep(
            &self.order,
            Duals::Read(&task.columns.duals),
            |rows| task.objective.loss_of(latest, rows),
            |_, block| {
                block.iter().for_each(|segment| self.subproblem.subtract_duals(segment));
                Ok(())
            },
        )?;
        progress.offer_model(latest, loss + task.objective.penalty_of(latest))?;
        progress.offer_bound(self.survey()?.bound);
        Ok(())
    }

    fn survey(&self) -> Result<Survey> {
        let (task, mut survey) = (self.task, Survey::default());
        let mut certificate = task.certificate()?;
        self.pulls.for_each_window(|start, pulls| {
            for (feature, &pull) in (start as usize..).zip(&*pulls) {
                let ((level, weight), grip) = (
                    self.subproblem.get(feature),
                    self.steps.grip(task, feature) * self.drift.loosening(feature),
                );
                let mu = pull - level;
                survey.distance += (grip * weight - pull) * (weight - pull / grip);
                survey.coupling += mu * weight;
                if let Some(&norm) = task.norms.get(feature) {
                    certificate.add_feature(mu, norm);
                    survey.coupling += task.objective.penalty.value(&[weight]);
                    survey.nonzero_weights += usize::from(weight != 0.0);
                }
            }
            Ok(())
        })?;
        Ok(Survey { bound: certificate.finish(&task.columns.targets)?, ..survey })
    }

    /// The Lagrangian lies between the bound and the objective, and splits the gap into the
    /// penalty's part and the rows'. `primal` belongs to the pass before, so that pass's gap is split.
    fn gap_balance(&mut self, primal: f64, survey: &Survey) -> Result<f64> {
        let columns = self.task.columns;
        let lagrangian =
            survey.coupling - self.task.objective.conjugates(&columns.duals, &columns.targets, [1.0; 2])?;
        let before = self.last_values.replace((lagrangian, survey.bound));
        Ok(before.map_or(10.0, |(lagrangian, bound)| ((lagrangian - bound) / (primal - lagrangian)).abs()))
    }

    /// Moves the centre to the weights, and on by `momentum` times their last move. Given the steps
    /// that the pass took, it also watches for drift.
    fn move_centre(&mut self, momentum: f64, steps_taken: Option<Steps>) -> Result<()> {
        self.pulls.update_windows(|start, pulls| {
            for ((feature, pull), latest) in
                (start as usize..).zip(pulls).zip(&mut self.latest[start as usize..])
            {
                let (level, weight) = self.subproblem.get(feature);
                if let Some(steps) = steps_taken {
                    let grip = steps.grip(self.task, feature) * self.drift.loosening(feature);
                    self.drift.observe(feature, if weight == 0.0 { 0.0 } else { grip * weight - *pull });
                }
                let (mu, grip) =
                    (*pull - level, self.steps.grip(self.task, feature) * self.drift.loosening(feature));
                *pull = grip * (weight + momentum * (weight - *latest));
                *latest = weight;
                self.subproblem.set(feature, *pull - mu, grip);
            }
            Ok(())
        })
    }

    /// Gives up its memory, but for the latest model.
    pub fn hand_over(self) -> Result<Handover> {
        self.pulls.update_windows(|start, pulls| {
            (start as usize..).zip(pulls).for_each(|(feature, pull)| *pull -= self.subproblem.get(feature).0);
            Ok(())
        })?;
        Ok(Handover { model: self.latest, mu: self.pulls, steps: self.steps })
    }
}

/// Moves the centre to the weights in the middle of a pass.
fn recentre(task: &Task, steps: &Steps, pulls: &Column, subproblem: &mut Subproblem) -> Result<()> {
    pulls.update_windows(|start, pulls| {
        for (feature, pull) in (start as usize..).zip(pulls) {
            let ((level, weight), grip) = (subproblem.get(feature), steps.grip(task, feature));
            subproblem.set(feature, level + grip * weight - *pull, grip);
            *pull = grip * weight;
        }
        Ok(())
    })
}
