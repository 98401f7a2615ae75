//! From a data set and a problem to a model and its report.

use std::time::{Duration, Instant};

use super::driver::{Driver, Outcome, Run};
use super::{Dataset, PhaseTally, Report, Seconds};
use crate::error::{Error, Result};
use crate::memory::{Budget, peak_resident_bytes};
use crate::model::{About, Model, Training};
use crate::problem::{HeldOut, Objective, OutputKind, Problem, weigh};
use crate::run::{OnPass, Polish, ProblemChecksums, Settings, Solver};
use crate::store::{Column, NormBound, Scaling, Spread, Store};

/// With this many, Newton's method fits all but the least limits.
const FEW_FEATURES: usize = 1000;

/// How many standard deviations from 0 a column must lie to slow DA-BCD, and to cost a Hessian six digits.
const OFF_CENTRE: [f64; 2] = [4.0, 1e3];

/// A trained model, and how the training went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// The best model that was found.
    pub model: Model,
    /// Check its `status`: a run that stalls or meets a limit still gives a model.
    pub report: Report,
}

/// Fits one problem for any number of lambdas, each from where the last ended.
pub(crate) struct Trainer<'a> {
    data: &'a Dataset,
    problem: &'a Problem,
    settings: &'a Settings,
    /// The data as the solver sees it, if that differs.
    view: Option<Store>,
    objective: Objective,
    driver: Driver,
    /// Those of [`ProblemChecksums`].
    checksums: [crc32fast::Hasher; 2],
    /// What the next fit's report begins with: its clocks, and the passes made for it.
    since: Stopwatch,
    passes: u64,
}

struct Stopwatch {
    started: Instant,
    convert: f64,
    io: f64,
    io_wait: f64,
    communication: f64,
    bytes: u64,
    io_bytes: u64,
}

impl Stopwatch {
    fn start(store: &Store, converting: Duration) -> Self {
        let (clocks, started) =
            (&store.workspace.clocks, Instant::now().checked_sub(converting).unwrap_or_else(Instant::now));
        Self {
            started,
            convert: started.elapsed().as_secs_f64(),
            io: clocks.io.seconds(),
            io_wait: clocks.io_wait.seconds(),
            communication: store.workspace.peers.traffic.time.seconds(),
            bytes: store.workspace.peers.traffic.bytes(),
            io_bytes: clocks.bytes(),
        }
    }

    fn read(&self, store: &Store) -> Seconds {
        let (clocks, total, convert) =
            (&store.workspace.clocks, self.started.elapsed().as_secs_f64(), self.convert);
        let io = clocks.io.seconds() - self.io;
        // The solver also waits while a prefetcher measures the objective, which is computation.
        let io_wait = (clocks.io_wait.seconds() - self.io_wait).min(io);
        let communication = store.workspace.peers.traffic.time.seconds() - self.communication;
        Seconds {
            total,
            convert,
            io,
            io_wait,
            communication,
            compute: total - convert - io_wait - communication,
        }
    }
}

impl<'a> Trainer<'a> {
    pub fn new(
        data: &'a Dataset,
        problem: &'a Problem,
        settings: &'a Settings,
        held_out: Option<HeldOut>,
    ) -> Result<Self> {
        problem.validate()?;
        settings.validate()?;
        settings.solver.accept(problem)?;
        let (store, since) = (&data.store, Stopwatch::start(&data.store, data.converting));
        let loss = problem.loss_for(store)?;
        let mut objective = Objective::new(problem, loss, store)?;
        let (mut view, mut passes) = (None, 0);
        if let Some((weighted, mean)) =
            weigh(store, objective.targets.kind(), &problem.class_weights, held_out)?
        {
            (view, objective.mean_weight, passes) = (Some(weighted), mean, passes + 1);
        }
        let rows = view.as_ref().unwrap_or(store);
        if problem.standardize || gains_by_centring(rows, &objective, settings)? {
            let spread = if problem.standardize { Spread::Own } else { Spread::Kept };
            (view, passes) = (Some(rows.scaled(problem.intercept, spread)?), passes + 1);
        }
        let mut checksums = [problem.checksum(loss)?, problem.checksum(loss)?];
        checksums[1].update(b"centred");
        let driver = Driver::new(view.as_ref().unwrap_or(store), &objective, settings.solver)?;
        Ok(Self { data, problem, settings, view, objective, driver, checksums, since, passes })
    }

    pub fn budget(&self) -> &'a Budget {
        &self.data.store.workspace.budget
    }

    /// Begins the next fit's time.
    pub fn restart_clock(&mut self) {
        self.since = Stopwatch::start(&self.data.store, Duration::ZERO);
    }

    fn scaling(&self) -> Option<&Scaling> {
        self.view.as_ref()?.lens.scaling.as_ref()
    }

    /// Starts from `weights`, which are those of a model with this `about`, on the data's features.
    pub fn start_from(&mut self, weights: Column, about: &About) -> Result<()> {
        if !self.settings.solver.is_block_descent() {
            return Err(Error::usage(format!(
                "{} cannot start from a model; da-bcd can",
                self.settings.solver.name()
            )));
        }
        let (places, features) = (about.places_in(&self.about())?, self.data.features());
        weights.update_entries(|feature, weights| {
            let own: Vec<f64> = places.iter().map(|&(place, sign)| sign * weights[place]).collect();
            weights.copy_from_slice(&own);
            if feature == features && !self.problem.intercept {
                weights.fill(0.0);
            }
            self.checksums.iter_mut().for_each(|checksum| checksum.update(bytemuck::cast_slice(weights)));
        })?;
        self.scaling().map_or(Ok(()), |scaling| scaling.to_standard(&weights))?;
        self.driver.model = Some(weights);
        Ok(())
    }

    /// Starts from the best model without weights. Returns the lambda that a path begins at: the
    /// least that gives no weights, or under l2 one at which the penalty outweighs all the curvature.
    pub fn start_without_weights(&mut self) -> Result<f64> {
        let store = self.view.as_ref().unwrap_or(&self.data.store);
        let dual_norm = self.driver.start_without_weights(store, &self.objective, self.settings)?;
        self.passes += 2;
        Ok(match self.problem.penalty.l1_ratio() {
            0.0 => self.objective.curvature(1.0) * NormBound::sum_of_squares(&store.column_norms()?),
            ratio => dual_norm / ratio,
        })
    }

    pub fn fit(&mut self, lambda: f64, on_pass: OnPass) -> Result<Fit> {
        self.objective.set_lambda(self.problem.penalty, lambda);
        let store = self.view.as_ref().unwrap_or(&self.data.store);
        let mut checksums = self.checksums.clone();
        if !store.workspace.peers.agree_on(checksums[0].clone().finalize()) {
            return Err(Error::input(
                "the ranks differ in their problem, their groups or the model that they start from",
            ));
        }
        if let Some(noise) = self.problem.noise.as_ref().filter(|_| self.settings.checkpoint.is_some()) {
            checksums.iter_mut().try_for_each(|checksum| noise.add_file_to(checksum))?;
        }
        let [plain, scaled] = checksums.map(crc32fast::Hasher::finalize);
        let mut phases = PhaseTally::starting_at(self.since.convert);
        let run = Run {
            started: self.since.started,
            passes: std::mem::take(&mut self.passes),
            checksums: ProblemChecksums { plain, scaled },
            on_pass: &mut |record, best| {
                phases.add(record);
                on_pass(record, best)
            },
        };
        let Outcome { status, cost, dual, obstacle, passes, working_set_passes, blocks, extras } =
            self.driver.solve(store, &self.objective, self.settings, run)?;
        let (peers, rows, primal) = (&store.workspace.peers, store.all_rows(), cost.value);
        let Problem { penalty, standardize, .. } = *self.problem;
        let training =
            Training { penalty, lambda, standardize, rows, features: store.features() as u64, primal, dual };
        let about = About { training: Some(training), ..self.about() };
        let model = match self.driver.model.as_ref().filter(|_| self.scaling().is_none()) {
            Some(weights) => Model::from_column(store, about, weights)?,
            None => Model::from_column(store, about, &self.weights()?)?,
        };
        let report = Report {
            status,
            solver: self.settings.solver,
            primal,
            dual,
            gap: dual.map(|dual| cost.gap(dual)),
            obstacle: obstacle.map(|obstacle| obstacle.describe(store)).transpose()?,
            passes,
            working_set_passes,
            blocks,
            relaxed_objective: extras.relaxed_objective,
            max_violation: extras.max_violation,
            ranks: peers.ranks(),
            exchanged_bytes: peers.traffic.bytes() - self.since.bytes,
            io_bytes: store.workspace.clocks.bytes() - self.since.io_bytes,
            rows,
            features: store.features(),
            outputs: self.objective.outputs,
            nonzero_weights: model.nonzero_weights(),
            peak_rss_bytes: Some(peers.largest(peak_resident_bytes().unwrap_or(0) as f64) as u64)
                .filter(|&peak| peak > 0),
            seconds: self.since.read(store),
            phases: phases.totals,
        };
        Ok(Fit { model, report })
    }

    /// A copy on disk of the last fit's weights, in the data's own units.
    pub fn weights(&self) -> Result<Column> {
        let weights = self
            .driver
            .model
            .as_ref()
            .ok_or_else(|| Error::usage("no model has been fitted"))?
            .copy_to_disk()?;
        self.to_original_units(&weights).map(|()| weights)
    }

    /// For a model as the solver holds it.
    pub fn to_original_units(&self, model: &Column) -> Result<()> {
        self.scaling().map_or(Ok(()), |scaling| scaling.to_original(model))
    }

    /// The models that it gives, but for how their training went.
    pub fn about(&self) -> About {
        let (header, kind, outputs) =
            (&self.data.store.header, self.objective.targets.kind(), self.objective.outputs);
        About {
            loss: self.objective.named_loss,
            kind,
            outputs: outputs as u32,
            classes: if kind == OutputKind::Amounts { Vec::new() } else { header.labels.classes.clone() },
            intercepts: self.problem.intercept.then(|| vec![0.0; outputs]),
            fourier: header.fourier,
            training: None,
        }
    }
}

/// Whether a pass to centre the features is likely to repay itself. It changes no optimum.
fn gains_by_centring(store: &Store, objective: &Objective, settings: &Settings) -> Result<bool> {
    let has_newton =
        objective.is_scalar() && settings.polish == Polish::Auto && store.features() <= FEW_FEATURES;
    let is_brief = settings.max_passes.is_some_and(|most| most <= 3) && settings.checkpoint.is_none();
    let may_gain = settings.solver == Solver::DaBcd && objective.intercept && !is_brief;
    Ok(may_gain && store.is_off_centre(OFF_CENTRE[usize::from(has_newton)])?)
}
