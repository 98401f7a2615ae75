//! Proximal Newton, for smooth losses whose Hessian fits in memory.
//!
//! One pass gives the objective, gradient and Hessian at a model, and with them a certificate. The next
//! tries the full step. If that was far too long or too short, the best length is found from the rows'
//! saved scores, without reading the features.

mod derivatives;
mod line_search;

use derivatives::{CURVATURE_TOLERANCE, RowState, Trial, curving};
use line_search::Line;
use serde::{Deserialize, Serialize};

use super::expansion::Expansion;
use super::hessian::{Grams, System};
use super::phase::{Phase, Trail, Turn};
use crate::certify::Proof;
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::{Curving, RowLoss, SampleState, Samples};
use crate::run::{PhaseName, Progress, Task};
use crate::store::{Archive, Duals};

/// Levenberg and Marquardt's damping, as a share of the most that the Hessian's diagonal has been. The
/// least is what collinear features need; it grows while full steps fail.
const DAMPING: std::ops::Range<f64> = 1e-13..1e-2;

/// Keeps a step finite along a feature on which no row has any curvature.
const LEAST_DAMPING: f64 = 1e-200;

/// A diagonal that updates have brought down to this share of its peak has too few digits left.
const CANCELLED: f64 = 1e-10;

/// Armijo's condition: a full step is taken if it gains this share of what its slope promised.
const SUFFICIENT_GAIN: f64 = 0.01;

/// A full step that ends with this share of its slope left may be far too short, as on an exponential tail.
const STILL_FALLING: f64 = 0.3;

/// Tied rows keep their Hessian, which only secants can mend, while a step leaves less than this share of the gain.
const LEFT_BY_A_GOOD_STEP: f64 = 0.003;

/// A start whose objective is so many times the best model's is given up for that.
const FAR_BEHIND: f64 = 1.1;

/// Differences of this share of the objective are rounding.
const ROUNDING: f64 = 1e-13;

/// Passes without a gain that end a turn: once steps promise nothing but rounding, and otherwise.
const PATIENCE: [u64; 2] = [2, 16];

/// A whole step that moves no score by more than this has settled the predictions. What is left is less by the
/// tolerance of the curvatures, so under a log link it is well below 1%.
const SETTLED: f64 = 0.02;

pub(super) struct Newton<'a> {
    task: &'a Task<'a>,
    system: System<'a>,
    rows: RowState,
    model: Buffer<f64>,
    /// What the next pass measures.
    trial: Buffer<f64>,
    /// The most that each cell of the diagonal has been since the Hessian was last built whole. Empty if that is given.
    peaks: Buffer<f64>,
    /// The gradient at `model`, if the rows are tied.
    gradient: Buffer<f64>,
    blocks: Vec<Block>,
    needs_rebuild: bool,
    turn: Turn,
    /// The losses at `trial`, if the last pass was there and the rows are tied.
    loss_at_trial: Option<f64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Block {
    /// Its part of the objective at `model`.
    value: f64,
    /// The gain that the slope promises at `trial`.
    promised: f64,
    /// Whether `trial` is known to be better.
    is_searched: bool,
    damping: f64,
}

impl Block {
    /// Armijo's condition, for a trial with this `value`.
    fn has_gained(self, value: f64) -> bool {
        self.value - value >= SUFFICIENT_GAIN * self.promised - ROUNDING * self.value
    }
}

impl<'a> Newton<'a> {
    /// None for a problem that it does not take.
    pub fn least_memory(task: &Task) -> Option<usize> {
        let is_smooth = task.objective.loss.smoothness().is_finite();
        is_smooth.then(|| System::least_memory(task, RowState::lane_shape(task))).flatten()
    }

    pub fn new(progress: &Progress<'a>, trial: Buffer<f64>, known: Option<Expansion>) -> Result<Self> {
        let task = progress.task;
        let (rows, model) = (RowState::new(task)?, task.zero_model()?);
        let peaks = Buffer::zeroed(
            task.budget(),
            if System::is_given(task) { 0 } else { task.cells() },
            "the weights",
        )?;
        let gradient = Buffer::zeroed(
            task.budget(),
            task.objective.samples.as_ref().map_or(0, |_| task.cells()),
            "the weights",
        )?;
        let system = System::new(task, RowState::lane_shape(task))?;
        let block = Block { value: 0.0, promised: f64::INFINITY, is_searched: true, damping: DAMPING.start };
        let blocks = vec![block; system.variables.blocks()];
        let mut newton = Self {
            task,
            system,
            rows,
            model,
            trial,
            peaks,
            gradient,
            blocks,
            needs_rebuild: true,
            turn: Turn::begin(progress),
            loss_at_trial: None,
        };
        if let Some(known) = known
            && known.is_at(&newton.trial)?
        {
            known.restore(newton.system.sums_mut())?;
            newton.watch_diagonal();
            let penalty = newton.system.variables.penalty_of(task.objective, 0, &newton.trial);
            newton.propose(0, known.loss + penalty)?;
        }
        Ok(newton)
    }

    /// The pass. Returns each block's losses.
    fn measure_trial(&mut self, progress: &mut Progress) -> Result<Vec<f64>> {
        let (task, certifier) = (self.task, self.task.certifier());
        if let Some((samples, curving)) = certifier.samples().zip(curving(task)) {
            return self.measure_samples(progress, samples, curving);
        }
        let grams = if self.needs_rebuild { Grams::Rebuild } else { Grams::Update };
        let foresees = RowState::can_foresee(task) && grams == Grams::Update && !self.blocks[0].is_searched;
        let compares = progress.is_refining() && self.blocks.iter().all(|block| !block.is_searched);
        let meter = certifier.meter(&self.trial);
        let trial = Trial { meter: &meter, grams, compares, foresees };
        let totals = self.system.scan(Duals::Update(&task.columns.duals), grams, |lane, segment| {
            self.rows.differentiate(task, trial, lane, segment)
        })?;
        task.columns.mark_filled();
        let losses: Vec<f64> = totals.iter().map(|totals| totals.sums[0]).collect();
        progress.offer_model(&self.trial, meter.finish()?)?;
        if compares && self.has_settled(totals[0].largest.0, losses.iter().sum()) {
            progress.settle();
        }
        if task.objective.eliminated().is_some() {
            let can_be_certified = matches!(certifier.proof(), Proof::Forest(_));
            progress.offer_expected_gain(self.expected_gain(losses[0], can_be_certified), can_be_certified);
        // The first slopes prove little, and on many short rows a bound costs much of a pass.
        } else if self.blocks[0].promised.is_infinite()
            && task.columns.lanes() > 1
            && progress.passes_left() > 1
        {
            progress.offer_zero_bound();
        } else {
            progress.offer_bound(certifier.dual_bound(self.system.sum(usize::from(foresees)))?);
        }
        progress.end_pass(PhaseName::Newton)?;
        Ok(losses)
    }

    /// The same where a sample is several rows.
    fn measure_samples(
        &mut self,
        progress: &mut Progress,
        samples: (&Samples, &SampleState),
        curving: Curving,
    ) -> Result<Vec<f64>> {
        let (task, certifier) = (self.task, self.task.certifier());
        let grams = if self.needs_rebuild { Grams::Rebuild } else { Grams::Leave };
        let measure = |_| {
            let meter = certifier.meter(&self.trial);
            self.system.scan(Duals::Ignore, Grams::Leave, |_, segment| {
                meter.add(&segment);
                Ok(())
            })?;
            meter.finish()
        };
        let measured = task.objective.risk_sets().map(measure).transpose()?;
        let (_, primal) = certifier.take_tangents(&self.trial, measured, |meter| {
            self.system.scan(Duals::Update(&task.columns.duals), grams, |lane, mut segment| {
                let scores = meter.add_tangents(samples, &mut segment)?;
                lane.sums[0].add(segment.rows, segment.duals)?;
                if grams == Grams::Leave {
                    return Ok(());
                }
                curving.add(
                    &samples.1.hazards(),
                    (segment.rows, segment.first_row),
                    &scores,
                    &mut lane.grams[0],
                    &mut lane.room,
                )
            })
        })?;
        let lane = self.system.sums_mut();
        if grams == Grams::Rebuild {
            curving.finish(
                &samples.1.hazards(),
                &mut lane.grams[0],
                &mut lane.room,
                task.objective.intercept,
            );
        } else if self.blocks[0].promised > ROUNDING * self.blocks[0].value {
            // On the benchmark's Cox path this saves a sixth of the passes, and a quarter of the time.
            let moves = Vec::from_iter(self.trial.iter().zip(&*self.model).map(|(to, from)| to - from));
            let rises = Vec::from_iter(lane.sums[0].iter().zip(&*self.gradient).map(|(to, from)| to - from));
            lane.grams[0].meet_secant(&moves, &rises);
        }
        progress.offer_model(&self.trial, primal)?;
        if !self.blocks[0].is_searched
            && self.blocks[0].promised <= SETTLED.powi(2) * task.objective.mean_weight
        {
            progress.settle();
        }
        progress.offer_bound(certifier.dual_bound(self.system.sum(0))?);
        progress.count_scoring_pass();
        progress.end_pass(PhaseName::Newton)?;
        Ok(vec![primal.value() - self.system.variables.penalty_of(task.objective, 0, &self.trial)])
    }

    /// The share of the objective that further steps should gain, once the last has left this `loss`. A whole step leaves
    /// far less than it promised, and on a quadratic nothing, which is believed only if an audit `will_check` it.
    fn expected_gain(&self, loss: f64, will_check: bool) -> f64 {
        let block = self.blocks[0];
        let value = loss + self.system.variables.penalty_of(self.task.objective, 0, &self.trial);
        if block.promised.is_infinite() {
            return 1.0;
        }
        let share_left = match () {
            () if block.is_searched || !block.has_gained(value) || !self.system.is_exact || !will_check => {
                1.0
            }
            () if self.task.objective.loss.is_quadratic() => 0.0,
            () => CURVATURE_TOLERANCE,
        };
        share_left * block.promised.max(0.0) / value.max(f64::MIN_POSITIVE)
    }

    /// Whether the trial, with this `loss`, is far worse than the best model. Tied rows have no line search, so their way
    /// back from a start that DA-BCD has overshot to would take many passes.
    fn is_far_behind(&self, progress: &Progress, loss: f64) -> bool {
        let (best, penalty) = (
            progress.primal().value(),
            self.system.variables.penalty_of(self.task.objective, 0, &self.trial),
        );
        best.is_finite() && !(..=FAR_BEHIND * best).contains(&(loss + penalty))
    }

    /// After a whole step that moved no score `further`, and left this `loss`.
    fn has_settled(&self, further: f64, loss: f64) -> bool {
        let (task, objective) = (self.task, self.task.objective);
        let unit = if objective.has_units() {
            (loss / (task.all_rows * objective.mean_weight * task.outputs() as f64)).sqrt() / 10.0
        } else {
            1.0
        };
        // One step solves a quadratic, unless conjugate gradients were cut short.
        (objective.loss.is_quadratic() && self.system.is_exact) || further <= SETTLED * unit
    }

    fn watch_diagonal(&mut self) {
        let was_rebuilt = std::mem::take(&mut self.needs_rebuild);
        for ((peak, now), slope) in
            self.peaks.iter_mut().zip(self.system.diagonal()).zip(self.system.sum(0).iter())
        {
            *peak = if !now.is_finite() {
                *peak
            } else if was_rebuilt && now > 0.0 {
                now
            } else {
                peak.max(now)
            };
            self.needs_rebuild |= !now.is_finite() || (*slope != 0.0 && now < CANCELLED * *peak);
        }
    }

    /// The share of a block's way to `trial` that should be gone, if that is not all of it.
    fn better_length(&self, number: usize, value: f64) -> Result<Option<f64>> {
        let block = self.blocks[number];
        let line =
            Line { task: self.task, rows: &self.rows, block: number, ends: [&self.model, &self.trial] };
        let (rounding, has_gained) = (ROUNDING * block.value, block.has_gained(value));
        if block.is_searched {
            Ok(None)
        } else if self.task.objective.samples.is_some() {
            // Tied rows are not searched by their scores, so the next pass tries the least of a parabola.
            let least = block.promised / (2.0 * (value - block.value + block.promised));
            Ok((!has_gained).then_some(if least > 0.1 { least.min(0.5) } else { 0.1 }))
        } else if has_gained {
            let is_falling =
                line.slope_at_trial(self.system.sum(0)) < -STILL_FALLING * block.promised - rounding;
            if is_falling { line.longer() } else { Ok(None) }
        } else {
            line.shorter(block.promised).map(Some)
        }
    }

    /// Moves a block to `trial`, where it has this `value`, and puts that at the minimum of the quadratic model.
    fn propose(&mut self, number: usize, value: f64) -> Result<()> {
        let (variables, objective, block) =
            (self.system.variables, self.task.objective, &mut self.blocks[number]);
        if !block.is_searched {
            block.damping = (block.damping / 10.0).max(DAMPING.start);
        }
        variables.cells(number).for_each(|cell| self.model[cell] = self.trial[cell]);
        self.gradient.iter_mut().zip(self.system.sum(0).iter()).for_each(|(own, slope)| *own = *slope);
        let mut damping = if self.peaks.is_empty() { self.system.diagonal() } else { self.peaks.to_vec() };
        damping.iter_mut().for_each(|own| *own = (block.damping * *own).max(LEAST_DAMPING));
        let mut moves = vec![0.0; self.model.len()];
        self.system.minimise(number, &self.model, None, &damping, &mut moves)?;
        if !moves.iter().all(|step| step.is_finite()) {
            moves.fill(0.0);
        }
        variables.cells(number).for_each(|cell| self.trial[cell] += moves[cell]);
        objective.regularizer.clamp(0, &mut self.trial);
        let linear: f64 = variables.cells(number).map(|cell| self.system.sum(0)[cell] * moves[cell]).sum();
        let [before, after] =
            [&self.model, &self.trial].map(|model| variables.penalty_of(objective, number, model));
        *block = Block { value, promised: before - after - linear, is_searched: false, ..*block };
        Ok(())
    }
}

impl Phase for Newton<'_> {
    fn step(&mut self, progress: &mut Progress) -> Result<()> {
        let (losses, variables) = (self.measure_trial(progress)?, self.system.variables);
        self.turn.note(progress);
        self.watch_diagonal();
        let (mut moved, promised) = (Vec::new(), self.blocks[0].promised);
        let is_tied = self.task.objective.samples.is_some();
        if is_tied
            && promised.is_infinite()
            && progress.is_running()
            && self.is_far_behind(progress, losses[0])
        {
            self.needs_rebuild = true;
            return progress.best.read(0, &mut self.trial);
        }
        self.loss_at_trial = (is_tied && !progress.is_running()).then_some(losses[0]);
        for (number, loss) in losses.into_iter().enumerate().filter(|_| progress.is_running()) {
            let value = loss + variables.penalty_of(self.task.objective, number, &self.trial);
            let Some(length) = self.better_length(number, value)? else {
                self.propose(number, value)?;
                moved.push(number);
                continue;
            };
            for cell in variables.cells(number) {
                self.trial[cell] = self.model[cell] + length * (self.trial[cell] - self.model[cell]);
            }
            self.task.objective.regularizer.clamp(0, &mut self.trial);
            let block = &mut self.blocks[number];
            block.damping = (block.damping / length.max(1e-4)).clamp(DAMPING.start, DAMPING.end);
            block.is_searched = !is_tied;
            block.promised *= if block.is_searched { 1.0 } else { length };
        }
        let Block { promised: left, value, .. } = self.blocks[0];
        let was_good = !moved.is_empty() && promised.is_finite() && left <= LEFT_BY_A_GOOD_STEP * promised;
        self.needs_rebuild |= is_tied && !was_good && left > ROUNDING * value;
        self.rows.keep_trial_scores(variables, &moved)
    }

    fn is_paying(&self) -> bool {
        let promises = self.blocks.iter().any(|block| block.promised > ROUNDING * block.value);
        self.turn.has_gained_within(PATIENCE[usize::from(promises || self.needs_rebuild)])
    }

    fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.system.persist(archive)?;
        self.rows.persist(archive)?;
        [&mut self.model, &mut self.trial, &mut self.peaks, &mut self.gradient]
            .into_iter()
            .try_for_each(|vector| archive.items(vector))?;
        archive.value(&mut self.blocks)?;
        archive.value(&mut self.needs_rebuild)?;
        archive.value(&mut self.system.is_exact)?;
        archive.value(&mut self.turn)
    }

    fn finish(mut self: Box<Self>, trail: &mut Trail) -> Result<()> {
        let keep = |loss| Expansion::keep(self.task, &self.trial, loss, self.system.sums_mut());
        trail.expansion = self.loss_at_trial.map(keep).transpose()?;
        Ok(())
    }
}
