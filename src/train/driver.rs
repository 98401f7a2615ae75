//! Runs the chosen solver, and keeps what lets the next solve on the same rows start where it ended.

use std::time::Instant;

use super::lambda_range::{AtRest, LambdaRange};

use crate::baselines::{admm, block_descent, dist_sdca, feature_admm, online_md, primal_dual, sdca_admm};
use crate::certify::{Certifier, LossSum, Obstacle, Primal, SavedSums};
use crate::convex::robust_svm;
use crate::error::{Error, ErrorKind, Result};
use crate::problem::{Objective, RowColumns};
use crate::run::{
    Checkpoint, Extras, Limits, OnPass, ProblemChecksums, Progress, Settings, Solver, Status, Task, audit,
    conclude,
};
use crate::solve::descent::BlockDescent;
use crate::solve::warm_start::WarmStart;
use crate::solve::{is_quick_to_refine, least_memory};
use crate::store::{Column, Store, gather};

/// The tolerance, and the most passes over its few columns, for the model without penalised weights.
const AT_REST: (f64, u64) = (1e-9, 60);
/// The share of the tolerance, and the most passes, for a solve on a working set. The features outside it take the rest.
const ON_A_SET: (f64, u64) = (0.75, 200);
/// A slope below this has no square.
const FLAT: f64 = 1e-140;

/// What is particular to one solve.
pub(crate) struct Run<'a> {
    /// When the time limit began to count.
    pub started: Instant,
    /// Reads of the data that were made for it already.
    pub passes: u64,
    /// Tells the problem from others in a checkpoint.
    pub checksums: ProblemChecksums,
    pub on_pass: OnPass<'a>,
}

/// How a solve ended.
pub(crate) struct Outcome {
    pub status: Status,
    pub has_settled: bool,
    pub primal: Primal,
    pub dual: Option<f64>,
    pub obstacle: Option<Obstacle>,
    pub passes: u64,
    pub working_set_passes: u64,
    pub blocks: usize,
    pub extras: Extras,
}

pub(crate) struct Driver {
    columns: RowColumns,
    /// The best model of the last solve, or the one to start from.
    pub model: Option<Column>,
    warm: WarmStart,
}

/// Solves from the best model so far and the task's dual variables, whose `mu` it may be given.
type Baseline = fn(&Task, &mut Progress, Option<SavedSums>) -> Result<()>;

/// A method's memory for the features, and the method itself unless it is the default.
type Method = (fn(&Objective, usize) -> usize, Option<Baseline>);

fn method(solver: Solver) -> Method {
    match solver {
        Solver::DaBcd => (BlockDescent::bytes_needed, None),
        Solver::DaBcdPublished => (BlockDescent::bytes_needed, Some(block_descent::solve_augmented)),
        Solver::DBcd => (BlockDescent::bytes_needed, Some(block_descent::solve_plain)),
        Solver::Admm | Solver::BcAdmm | Solver::SampledAdmm => (admm::bytes_needed, Some(admm::solve)),
        Solver::Cocoa
        | Solver::ConsensusPd
        | Solver::LinConsensusPd
        | Solver::Proximal1Pd
        | Solver::Proximal2Pd => (primal_dual::bytes_needed, Some(primal_dual::solve)),
        Solver::SdcaAdmm => (sdca_admm::bytes_needed, Some(sdca_admm::solve)),
        Solver::DistSdca => (dist_sdca::bytes_needed, Some(dist_sdca::solve)),
        Solver::FeatureAdmm => (feature_admm::bytes_needed, Some(feature_admm::solve)),
        Solver::ConstrainedAdmm | Solver::NestedAdmm => (robust_svm::bytes_needed, Some(robust_svm::solve)),
        Solver::OnlineMd => (online_md::bytes_needed, Some(online_md::solve)),
    }
}

impl Driver {
    /// The least memory that it solves in.
    pub fn least_memory(store: &Store, objective: &Objective, solver: Solver) -> usize {
        least_memory(store, objective, method(solver).0(objective, store.features()))
    }

    pub fn new(store: &Store, objective: &Objective) -> Result<Self> {
        Ok(Self { columns: RowColumns::new(store, objective)?, model: None, warm: WarmStart::default() })
    }

    /// Starts from the best model without penalised weights, in two passes.
    pub fn start_without_weights(
        &mut self,
        store: &Store,
        objective: &Objective,
        settings: &Settings,
        l1_ratio: f64,
    ) -> Result<LambdaRange> {
        let task = Task::new(store, objective, settings, &self.columns)?;
        // Absorbed effects are most of the features, and need their pattern.
        let is_whole = objective.eliminated().is_some();
        let kept: Vec<u32> = match is_whole {
            true => (0..store.features() as u32).collect(),
            false => objective.regularizer.forced_features(store.features()).map(|id| id as u32).collect(),
        };
        let copy = (!is_whole).then(|| gather(store, &task.norms, &kept)).transpose()?;
        let small = copy.as_ref().unwrap_or(store);
        let regularizer = objective.regularizer.at_rest_on(&kept, &store.workspace.budget)?;
        let plain = Objective {
            regularizer,
            ..if is_whole { objective.clone() } else { objective.on_some(&kept, small)? }
        };
        let (tol, max_passes) = AT_REST;
        let settings =
            Settings { max_passes: Some(max_passes), max_time: None, ..settings.clone() }.with_tol(tol);
        let (part, mut ignore) = (Task::new(small, &plain, &settings, &self.columns)?, |_: &_, _: &_| Ok(()));
        let mut progress = Progress::new(&part, Limits::new(&settings, Instant::now()), &mut ignore)?;
        let solved = WarmStart::default().descend(&mut progress);
        store.workspace.set_orderly_stop(None);
        solved?;
        let (column, room) = (task.zero_column()?, task.zero_column()?);
        let (mut model, outputs) = (task.zero_model()?, task.outputs());
        let ids = kept.iter().map(|&id| id as usize).chain([store.features()]);
        for (id, weights) in ids.zip(part.load_model(&progress.best)?.chunks_exact(outputs)) {
            model[id * outputs..][..outputs].copy_from_slice(weights);
        }
        column.write(0, &model)?;
        let (sums, primal) = if objective.samples.is_some() {
            task.certifier().take_slopes(&model)
        } else {
            task.certifier().sum_and_measure(&model)
        }?;
        let noise = task.certifier().dual_length()? / (task.all_rows * task.outputs() as f64).sqrt();
        // Under so large a lambda, no weight reaches a bound that is away from 0.
        let mut heavy = objective.clone();
        heavy.regularizer.strength.l1 = 1e50;
        let dual_norm = Certifier { objective: &heavy, ..task.certifier() }.dual_norm(&sums)?;
        let rest = AtRest { mu: &sums, dual_norm, noise, norms: &task.norms };
        let range = LambdaRange::new(objective, l1_ratio, rest);
        (self.model, self.warm.loss) = (Some(column), Some(primal.loss()));
        self.warm.mu = Some(sums.save_in(room)?);
        Ok(range)
    }

    /// Starts from a model that was found elsewhere, with its loss, its dual variables and their `mu`.
    pub fn start_with(
        &mut self,
        (model, loss): (Column, LossSum),
        (duals, mu): (&[f64], SavedSums),
        minorant: Option<f64>,
        labels: &[f64],
    ) -> Result<()> {
        if !self.columns.are_filled() {
            self.columns.labels.write(0, labels)?;
            self.columns.mark_filled();
        }
        (self.model, self.warm.loss, self.warm.mu) = (Some(model), Some(loss), Some(mu));
        self.columns
            .samples
            .iter()
            .zip(minorant)
            .try_for_each(|(state, minorant)| state.take_tangent(minorant))?;
        self.columns.duals.write(0, duals)
    }

    /// Solves on a working `set` of the same rows, from the `weights` and in place, and fills in the `duals` that it ends with.
    pub fn solve_on_set(
        &mut self,
        (set, objective): (&Store, &Objective),
        settings: &Settings,
        weights: &mut [f64],
        duals: &mut [f64],
    ) -> Result<()> {
        let (task, mut ignore) =
            (Task::of_part(set, objective, settings, &self.columns)?, |_: &_, _: &_| Ok(()));
        let (tol, max_passes) = (ON_A_SET.0 * settings.tol, Some(ON_A_SET.1));
        let limits = Limits { tol, max_passes, ..Limits::new(settings, Instant::now()) };
        let mut progress = Progress::new(&task, limits, &mut ignore)?;
        progress.best.write(0, weights)?;
        self.warm.change_features();
        let solved = self.warm.descend(&mut progress);
        self.warm.change_features();
        solved?;
        progress.best.read(0, weights)?;
        self.columns.duals.read(0, duals)
    }

    /// Whether a row that has a weight is fitted so well that its slope underflows.
    pub fn has_flat_rows(&self) -> Result<bool> {
        let mut found = false;
        self.columns.for_each_row(|duals, _, weight| {
            found |= weight > 0.0 && duals.iter().any(|dual| dual.abs() < FLAT * weight)
        })?;
        Ok(self.columns.peers.any(found))
    }

    /// Minimises `objective`, and leaves the best model in `self.model`.
    pub fn solve(
        &mut self,
        store: &Store,
        objective: &Objective,
        settings: &Settings,
        run: Run,
    ) -> Result<Outcome> {
        let task = Task::new(store, objective, settings, &self.columns)?;
        let mut on_pass = |record: &_, best: &_| (run.on_pass)(record, best);
        let mut progress = Progress::new(&task, Limits::new(settings, run.started), &mut on_pass)?;
        progress.passes = run.passes;
        let mut has_start =
            self.model.take().map(|model| progress.best.copy_from(&model)).transpose()?.is_some();
        progress.clamp_start()?;
        if let Some(folder) = &settings.checkpoint {
            has_start |= progress.continue_from(Checkpoint::new(folder, &task, run.checksums)?)?;
        }
        let status = match minimise(&mut progress, &mut self.warm, has_start) {
            Err(error) if error.kind() == ErrorKind::Interrupted && progress.may_stop() => {
                progress.end_as(Status::MaxTime);
                let is_signal = task.peers().any(store.workspace.observer.interrupted());
                progress.status().filter(|_| !is_signal).unwrap_or(Status::Interrupted)
            }
            status => status?,
        };
        if !progress.primal().value().is_finite() {
            return Err(Error::input(format!(
                "the objective on {} is too large for a number; scale the labels down, or loosen any bounds",
                store.name()
            )));
        }
        let outcome = Outcome {
            status,
            has_settled: progress.has_settled(),
            primal: progress.primal(),
            dual: progress.bound(),
            obstacle: progress.obstacle(),
            passes: progress.passes,
            working_set_passes: progress.working_set_passes,
            blocks: progress.blocks.max(task.peers().ranks()),
            extras: progress.extras,
        };
        (self.model, self.warm.loss) = (Some(progress.best), Some(outcome.primal.loss()));
        Ok(outcome)
    }
}

fn minimise(progress: &mut Progress, warm: &mut WarmStart, has_start: bool) -> Result<Status> {
    let (task, solver) = (progress.task, progress.task.settings.solver);
    if solver == Solver::DaBcd && is_quick_to_refine(task) {
        progress.begin_refining();
    }
    if has_start && solver.has_plain_bound() && progress.resuming().is_none() {
        warm.measure(progress)?;
    }
    while progress.status().is_none() {
        match method(solver).1 {
            None => warm.descend(progress)?,
            Some(solve) if progress.is_running() => solve(task, progress, warm.mu.take())?,
            Some(_) => warm.mu = audit(progress, None, None)?,
        }
    }
    conclude(progress)?;
    Ok(progress.status().unwrap_or(Status::Stalled))
}
