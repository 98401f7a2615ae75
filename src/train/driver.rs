//! Runs the chosen solver, and keeps what lets the next solve on the same rows start where it ended.

use std::time::Instant;

use crate::baselines::constrained::robust_svm;
use crate::baselines::{admm, dist_sdca, feature_admm, online_md, primal_dual, sdca_admm};
use crate::error::{Error, ErrorKind, Result};
use crate::problem::{ElasticNet, Objective, RowColumns};
use crate::run::{Checkpoint, Extras, Limits, OnPass, Progress, Settings, Solver, Status, Task};
use crate::solve::da_bcd::{DaBcd, Steps};
use crate::solve::plan::{self, Trail};
use crate::solve::sums::sum_mu;
use crate::solve::warm_start::WarmStart;
use crate::solve::{gather, least_memory};
use crate::store::{Column, Store};

/// The tolerance, and the most passes over the labels, for a model of intercepts alone.
const INTERCEPTS_ALONE: (f64, u64) = (1e-9, 60);

/// What is particular to one solve.
pub(crate) struct Run<'a> {
    /// When the time limit began to count.
    pub started: Instant,
    /// Reads of the data that were made for it already.
    pub passes: u64,
    /// Tells the problem from others in a checkpoint.
    pub checksum: u32,
    pub on_pass: OnPass<'a>,
}

/// How a solve ended.
pub(crate) struct Outcome {
    pub status: Status,
    pub primal: f64,
    pub dual: Option<f64>,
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

/// A method's memory for the features, and the method itself unless it is block descent.
type Method = (fn(&Objective, usize) -> usize, Option<fn(&Task, &mut Progress) -> Result<Status>>);

fn method(solver: Solver) -> Method {
    match solver {
        Solver::DaBcd | Solver::DaBcdPublished | Solver::DBcd => (DaBcd::cost, None),
        Solver::Admm | Solver::BcAdmm | Solver::SampledAdmm => (admm::cost, Some(admm::solve)),
        Solver::Cocoa
        | Solver::ConsensusPd
        | Solver::LinConsensusPd
        | Solver::Proximal1Pd
        | Solver::Proximal2Pd => (primal_dual::cost, Some(primal_dual::solve)),
        Solver::SdcaAdmm => (sdca_admm::cost, Some(sdca_admm::solve)),
        Solver::DistSdca => (dist_sdca::cost, Some(dist_sdca::solve)),
        Solver::FeatureAdmm => (feature_admm::cost, Some(feature_admm::solve)),
        Solver::ConstrainedAdmm | Solver::NestedAdmm => (robust_svm::cost, Some(robust_svm::solve)),
        Solver::OnlineMd => (online_md::cost, Some(online_md::solve)),
    }
}

impl Driver {
    pub fn new(store: &Store, objective: &Objective, solver: Solver) -> Result<Self> {
        solver.accept_checked(objective, store.workspace.peers.ranks())?;
        let (features, outputs) = (store.features(), objective.outputs);
        let each = if outputs > 1 { format!(" for each of {outputs} outputs") } else { String::new() };
        let least = least_memory(store, objective, method(solver).0(objective, features));
        store.workspace.budget.require(least, &format!("the weights of {features} features{each}"))?;
        Ok(Self { columns: RowColumns::new(store, outputs)?, model: None, warm: WarmStart::default() })
    }

    /// Starts from the best model without weights, in two passes. Returns the dual norm of its `mu`:
    /// under a norm for a penalty, it is the optimum from that lambda up.
    pub fn start_without_weights(
        &mut self,
        store: &Store,
        objective: &Objective,
        settings: &Settings,
    ) -> Result<f64> {
        let task = Task::new(store, objective, settings, &self.columns)?;
        let labels = gather(&task, &[])?;
        let plain =
            Objective { structure: None, penalty: ElasticNet { l1: 1.0, l2: 0.0 }, ..objective.clone() };
        let (part, mut ignore) =
            (Task::new(&labels, &plain, settings, &self.columns)?, |_: &_, _: &_| Ok(()));
        let (tol, max_passes) = INTERCEPTS_ALONE;
        let limits = Limits {
            tol,
            max_passes: Some(max_passes),
            max_time: None,
            started: Instant::now(),
            can_stall: false,
        };
        let mut progress = Progress::new(&part, limits, &mut ignore)?;
        plan::solve(&part, &mut progress, part.zero_model()?, Trail::new(Steps::initial(&part), None))?;

        let (model, mu, sums) = (task.zero_column()?, task.zero_column()?, sum_mu(&task)?);
        model.write(store.features() as u64, &part.load_model(&progress.best)?)?;
        mu.write(0, &sums)?;
        (self.model, self.warm.loss) = (Some(model), Some(progress.primal));
        self.warm.trail = Some(Trail::new(Steps::initial(&task), Some(mu)));
        Ok(task.certify(&sums)?.dual_norm())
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
        let mut progress = Progress::new(&task, Limits::new(settings, run.started), run.on_pass)?;
        progress.passes = run.passes;
        progress.checkpoint = settings
            .checkpoint
            .as_ref()
            .map(|folder| Checkpoint::new(folder, &task, run.checksum))
            .transpose()?;
        let start = self.model.take().filter(|_| progress.resuming().is_none());
        let status = match method(settings.solver).1 {
            Some(solve) => solve(&task, &mut progress),
            None => self.warm.descend(&task, &mut progress, start),
        };
        let status = match status {
            // Other ranks may be anywhere in their pass, so with them there is no orderly end.
            Err(error)
                if error.kind() == ErrorKind::Interrupted
                    && progress.primal.is_finite()
                    && task.peers().ranks() == 1 =>
            {
                Status::Interrupted
            }
            status => status?,
        };
        if !progress.primal.is_finite() {
            return Err(Error::input(format!(
                "the objective on {} is too large for a number; scale the labels down",
                store.name()
            )));
        }
        let (Progress { primal, passes, working_set_passes, blocks, .. }, dual) =
            (&progress, progress.bound());
        let outcome = Outcome {
            status,
            primal: *primal,
            dual,
            passes: *passes,
            working_set_passes: *working_set_passes,
            blocks: *blocks,
            extras: progress.extras,
        };
        self.warm.loss = Some(outcome.primal - objective.penalty_of(&task.load_model(&progress.best)?));
        self.model = Some(progress.best);
        Ok(outcome)
    }
}
