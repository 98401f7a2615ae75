//! From a data set and a problem to a model and its report.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use super::driver::{Driver, Outcome, Run};
use super::free::Errors;
use super::view::View;
use super::{Dataset, LambdaRange, PhaseTally, Report, Seconds, free};
use crate::certify::{MeasuredModel, SavedSums, SparseModel};
use crate::error::{Error, ErrorKind, Result};
use crate::memory::{Budget, Buffer, peak_resident_bytes};
use crate::model::{About, Groups, Model, Training};
use crate::problem::{HeldOut, Objective, OutputKind, Problem};
use crate::run::{OnPass, PhaseName, ProblemChecksums, Settings, Solver, Status};
use crate::store::{Column, Scaling, Store};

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
    problem: Cow<'a, Problem>,
    pub(super) settings: &'a Settings,
    /// The data as the solver sees it, if that differs.
    view: Option<Store>,
    objective: Objective,
    pub(super) driver: Driver,
    /// Those of [`ProblemChecksums`].
    checksums: [crc32fast::Hasher; 2],
    /// What the next fit's report begins with: its clocks, and the passes made for it.
    since: Stopwatch,
    pub(super) passes: u64,
    /// The one that is held out.
    fold: Option<usize>,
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
        let mut owned = Cow::Borrowed(problem);
        if problem.intercept && data.store.schema.as_ref().is_some_and(|schema| schema.lacks_intercept()) {
            owned.to_mut().intercept = false;
        }
        if data.store.absorbed_terms() > 0 {
            // It is the effects' mean, which the model keeps apart so that an unseen level counts as an average one.
            (owned.to_mut().intercept, owned.to_mut().has_effects) = (true, true);
        }
        let problem = &*owned;
        problem.validate()?;
        settings.validate()?;
        settings.solver.accept(problem)?;
        settings.check_checkpoint(problem)?;
        data.store.workspace.observer.begin("training", Some(data.rows()));
        let (store, since) = (&data.store, Stopwatch::start(&data.store, data.converting));
        let View { store: view, objective, passes } = View::new(store, problem, settings, held_out)?;
        let mut checksums =
            [problem.checksum(objective.named_loss)?, problem.checksum(objective.named_loss)?];
        checksums[1].update(b"centred");
        let driver = Driver::new(view.as_ref().unwrap_or(store), &objective)?;
        Ok(Self {
            data,
            problem: owned,
            settings,
            view,
            objective,
            driver,
            checksums,
            since,
            passes,
            fold: held_out.map(|held_out| held_out.fold),
        })
    }

    /// For one of many fits, none of which answers for the conversion.
    pub fn without_conversion(mut self) -> Self {
        self.since.started += Duration::from_secs_f64(std::mem::take(&mut self.since.convert));
        self
    }

    /// Tells its points from those of other folds, in a checkpoint.
    pub fn name(&self) -> String {
        self.fold.map_or_else(|| "path".into(), |fold| format!("fold-{}", fold + 1))
    }

    /// The model that it starts from, where there is one score.
    pub(super) fn sparse_model(&self) -> Result<SparseModel> {
        let mut model = SparseModel::default();
        self.weights()?.for_each_entry(|feature, weight| {
            if feature == self.data.features() {
                model.intercept = weight[0];
            } else if weight[0] != 0.0 {
                model.weights.push((feature as u32, weight[0]));
            }
        })?;
        Ok(model)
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

    /// Starts from the best model without penalised weights.
    pub fn start_without_weights(&mut self) -> Result<LambdaRange> {
        let store = self.view.as_ref().unwrap_or(&self.data.store);
        self.passes += 2;
        self.driver.start_without_weights(
            store,
            &self.objective,
            self.settings,
            self.problem.penalty.l1_ratio(),
        )
    }

    /// The rows and the problem as the solver sees them.
    pub(super) fn seen(&self) -> (&Store, &Objective) {
        (self.view.as_ref().unwrap_or(&self.data.store), &self.objective)
    }

    pub(super) fn objective_at(&self, lambda: f64) -> Objective {
        let mut objective = self.objective.clone();
        objective.regularizer.strength = self.problem.penalty.scaled(lambda);
        objective
    }

    /// Fits from a model that was found in so many shared `passes`. Says whether that needed no change.
    pub(super) fn fit_proposed(
        &mut self,
        lambda: f64,
        measured: &MeasuredModel,
        duals: (&[f64], SavedSums),
        labels: &[f64],
        passes: u64,
    ) -> Result<(Fit, bool)> {
        let (start, mut is_unchanged) = (measured.in_units(self.seen().0, &self.objective)?, true);
        self.driver.start_with(start, duals, measured.minorant(), labels)?;
        self.passes += passes;
        let fit = self.fit(lambda, &mut |record, _| {
            is_unchanged &= record.phase == PhaseName::Audit;
            Ok(())
        })?;
        Ok((fit, is_unchanged))
    }

    /// What weights without a penalty call for once they are fitted: that there is an optimum, and their errors.
    fn examine_free_weights(&self, outcome: &mut Outcome) -> Result<Option<Errors>> {
        let (store, objective) = (self.view.as_ref().unwrap_or(&self.data.store), &self.objective);
        let may_run_off = objective.named_loss.has_tails()
            && objective.regularizer.free_features(store.features()).next().is_some();
        let is_suspect = may_run_off
            && (outcome.status != Status::Converged
                || outcome.dual.is_none() && (objective.effects.is_some() || objective.samples.is_some())
                || self.driver.has_flat_rows()?);
        let is_wanted =
            outcome.status != Status::Interrupted && (is_suspect || self.problem.standard_errors.is_some());
        let Some(column) = self.driver.model.as_ref().filter(|_| is_wanted) else { return Ok(None) };
        let mut model =
            Buffer::zeroed(self.budget(), (store.features() + 1) * objective.outputs, "the weights")?;
        column.read(0, &mut model)?;
        if is_suspect {
            free::rule_out_separation(store, objective, &model)?;
        }
        let errors = self
            .problem
            .standard_errors
            .map(|kind| free::standard_errors(kind, store, objective, &model))
            .transpose()?;
        let passes = u64::from(is_suspect) * 2 * objective.outputs as u64
            + errors.as_ref().map_or(0, |own| own.passes);
        outcome.passes =
            (outcome.passes + passes).min(self.settings.max_passes.unwrap_or(u64::MAX)).max(outcome.passes);
        Ok(errors)
    }

    /// The same, but that a signal or the time limit costs only the errors, and not the model.
    fn examine_in_time(&self, outcome: &mut Outcome) -> Result<Option<Errors>> {
        let workspace = &self.data.store.workspace;
        let errors = match self.examine_free_weights(outcome) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {
                let is_signal = workspace.peers.any(workspace.observer.interrupted());
                outcome.status = if is_signal { Status::Interrupted } else { Status::MaxTime };
                None
            }
            errors => errors?,
        };
        if errors.is_none() && self.problem.standard_errors.is_some() {
            workspace.warn_once("the run was stopped, so the model has no standard errors");
        }
        Ok(errors)
    }

    pub fn fit(&mut self, lambda: f64, on_pass: OnPass) -> Result<Fit> {
        self.objective.regularizer.strength = self.problem.penalty.scaled(lambda);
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
                store.workspace.observer.pass(&record.into());
                on_pass(record, best)
            },
        };
        let solved = self.driver.solve(store, &self.objective, self.settings, run);
        let examined = solved.and_then(|mut outcome| Ok((self.examine_in_time(&mut outcome)?, outcome)));
        store.workspace.set_orderly_stop(None);
        let (errors, outcome) = examined?;
        let is_tuned = self.settings.solver == Solver::DaBcd
            && (self.settings.eta.is_some() || self.settings.sweeps.is_some());
        let has_descended = phases.totals.iter().any(|total| total.phase == Solver::DaBcd.into());
        if is_tuned && !has_descended && self.settings.checkpoint.is_none() {
            store.workspace.warn_once(
                "an exact method made every pass, so --eta and --sweeps did nothing; give --polish off",
            );
        }
        let Outcome {
            status,
            has_settled,
            primal,
            dual,
            obstacle,
            passes,
            working_set_passes,
            blocks,
            extras,
        } = outcome;
        let effects = self.objective.effects.as_deref();
        let [singletons, separated] = effects.map_or([0; 2], |own| own.left_out);
        let (peers, rows) = (&store.workspace.peers, store.all_rows() - singletons - separated);
        let Problem { penalty, standardize, .. } = *self.problem;
        let training = Training {
            penalty,
            lambda,
            standardize,
            rows,
            features: store.features() as u64,
            primal: primal.value(),
            dual,
        };
        let about = About { training: Some(training), ..self.about() };
        let mut model =
            match self.driver.model.as_ref().filter(|_| self.scaling().is_none() && effects.is_none()) {
                Some(weights) => Model::from_column(store, about, weights)?,
                None => Model::from_column(store, about, &self.weights()?)?,
            };
        if let Some((kind, errors)) = self.problem.standard_errors.zip(errors.as_ref()) {
            model.take_errors(kind, store, &errors.column)?;
        }
        let (clusters, r2_within) = errors.map(|own| (own.clusters, own.r2_within)).unwrap_or_default();
        let levels = effects.iter().flat_map(|own| &own.levels).map(|&count| count as u64).collect();
        model.groups = Groups { levels, singletons, separated, clusters, r2_within };
        if let Some(effects) = effects.filter(|_| self.fold.is_none()) {
            model.forget_levels(store, |feature| effects.is_left_out(feature))?;
        }
        let report = Report {
            status,
            settled: has_settled && status == Status::Converged,
            solver: self.settings.solver,
            primal: primal.value(),
            dual,
            gap: dual.map(|dual| primal.gap(dual)),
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
            singletons,
            separated,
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
        self.to_original_units(&weights)?;
        Ok(weights)
    }

    /// For a model as the solver holds it.
    pub fn to_original_units(&self, model: &Column) -> Result<()> {
        if let Some(effects) = &self.objective.effects {
            effects.centre(model)?;
        }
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
            intercepts: (self.problem.intercept && !self.objective.named_loss.ties_rows())
                .then(|| vec![0.0; outputs]),
            fourier: header.fourier,
            training: None,
            code: self.problem.custom_loss.clone(),
            sample_code: self.problem.custom_sample_loss.clone(),
        }
    }
}
