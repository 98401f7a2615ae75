//! Many lambdas, and many folds, on one working set and in shared passes, after BASIL (Qian and others 2020).
//!
//! In a round, one pass copies the features that may soon have a weight, each fold solves its next few lambdas on those,
//! and one pass sums `mu` for all of these. A point that no feature outside the set spoils goes to its trainer, whose
//! certifier has the last word. The others are solved again with the features that they showed.

mod set;
mod track;

use set::{Candidates, PURPOSE, WorkingSet};
use track::{Round, Track};

use super::{Fit, Trainer};
use crate::certify::{Claim, sum_together};
use crate::error::Result;
use crate::memory::{Buffer, MIB};
use crate::problem::Hazards;
use crate::runtime::in_lanes;
use crate::solve::columns::{self, ColumnDescent};
use crate::solve::descent::BlockDescent;
use crate::solve::least_memory;
use crate::store::{Sizes, Store, gathering_bytes};

/// With fewer features, Newton's method on all of them does better.
const LEAST_FEATURES: usize = 2000;
/// The points of one round, over all folds.
const MOST_POINTS: usize = 40;
/// Rounds that one lambda may fail in, before its trainer is left to finish it.
const MOST_FAILURES: usize = 8;

/// A point that has been fitted.
pub(crate) struct Arrival<'a> {
    /// Of its trainer, and of its lambda.
    pub track: usize,
    pub place: usize,
    pub fit: Fit,
    /// Of all rows, where those are known without a pass: their labels, and their scores without offsets.
    pub rows: Option<(&'a [f64], &'a [f64])>,
}

/// Whether it is worth trying on this trainer's problem.
pub(crate) fn suits(trainer: &Trainer) -> bool {
    let ((view, objective), settings) = (trainer.seen(), trainer.settings);
    let is_unlimited = settings.max_passes.is_none()
        && settings.max_time.is_none()
        && settings.polish == crate::Polish::Auto;
    is_unlimited && view.features() >= LEAST_FEATURES && columns::takes(view, objective)
}

/// Goes as far as there is the memory to. Each trainer's next lambda is where it has `reached`, and those places are returned.
pub(crate) fn walk_together(
    store: &Store,
    trainers: &mut [Trainer],
    (lambdas, reached): (&[f64], Vec<usize>),
    mut take: impl FnMut(Arrival) -> Result<()>,
) -> Result<Vec<usize>> {
    let (budget, rows) = (&store.workspace.budget, store.rows() as usize);
    let (lanes, point_bytes) =
        (store.workspace.threads.min(trainers.len()), 2 * Buffer::<f64>::bytes_needed(rows));
    let held = 8 * rows * store.shape().label_width + trainers.len() * point_bytes + 12 * store.features();
    let descent_bytes = lanes * ColumnDescent::bytes_needed(store.rows(), trainers[0].seen().1);
    let descent_bytes = (held + descent_bytes <= budget.available() / 3).then_some(descent_bytes);
    // One trainer would share rows with nobody, and genotypes as rows take sixteen times the room.
    let may_take_rows = trainers.len() > 1 && store.calls.is_none() && held <= budget.available() / 2;
    if descent_bytes.is_none() && !may_take_rows {
        return Ok(reached);
    }
    let (sizes, mut labels) =
        (Sizes::new(store)?, Buffer::with_capacity(budget, rows * store.shape().label_width, PURPOSE)?);
    store.labels_only()?.for_each_chunk(|rows, _| labels.extend_from_slice(&rows.labels))?;
    let mut tracks = Vec::new();
    for (trainer, next) in trainers.iter().zip(reached) {
        let models = Vec::from_iter((next > 0).then(|| trainer.sparse_model()).transpose()?);
        tracks.push(Track { next, models, floor: f64::INFINITY, ..Track::default() });
    }
    let (needs, passes) =
        (Buffer::zeroed(budget, store.features(), PURPOSE)?, 1 + u64::from(sizes.census.is_some()));
    let mut walk =
        Walk { sizes, labels, lambdas, tracks, needs, passes, point_bytes, descent_bytes, may_take_rows };
    while walk.tracks.iter().any(|track| track.next < lambdas.len()) {
        let Some(features) = walk.solve_round(trainers)? else { break };
        walk.check_round(trainers, &features, &mut take)?;
    }
    trainers[0].passes += walk.passes;
    Ok(walk.tracks.iter().map(|track| track.next).collect())
}

struct Walk<'a> {
    sizes: Sizes<'a>,
    labels: Buffer<f64>,
    lambdas: &'a [f64],
    tracks: Vec<Track>,
    /// For each feature, the largest share of its threshold that its `mu` reached in the last round.
    needs: Buffer<f32>,
    /// Those that no point has been charged with.
    passes: u64,
    point_bytes: usize,
    /// What all threads take to solve by columns, if they can.
    descent_bytes: Option<usize>,
    may_take_rows: bool,
}

impl Walk<'_> {
    /// Returns the features of the set, or None if there is no room for one.
    fn solve_round(&mut self, trainers: &mut [Trainer]) -> Result<Option<Buffer<u32>>> {
        self.mark_used_features(trainers);
        let (store, count) = (self.sizes.store, self.tracks.len());
        let (workspace, budget) = (&store.workspace, &store.workspace.budget);
        let points = (MOST_POINTS.min(budget.available() / 6 / self.point_bytes) / count).max(1);
        let mut lanes = workspace.threads.min(count);
        // Measuring a point under Cox's loss takes hazards of its own.
        let measuring = lanes * trainers[0].seen().1.risk_sets().map_or(0, Hazards::bytes_needed);
        let for_points = points * count * self.point_bytes + measuring + MIB;
        let (available, candidates) = (budget.available(), Candidates::rank(&self.sizes, &self.needs)?);
        let descent_bytes = self.descent_bytes.filter(|_| !self.tracks.iter().any(|track| track.is_slow));
        let room = descent_bytes
            .map(|bytes| available.saturating_sub(self.sizes.loading_bytes().max(bytes + for_points)));
        let as_columns = room.and_then(|room| candidates.count_as_columns(room, lanes));
        let size = as_columns.unwrap_or_else(|| candidates.count_as_rows(self.next_fall()));
        if as_columns.is_none() {
            let (view, objective) = trainers[0].seen();
            let least = least_memory(view, objective, BlockDescent::bytes_needed(objective, size))
                + gathering_bytes(view, size);
            lanes = lanes.min(available.saturating_sub(for_points + 4 * store.features()) / least);
            if !self.may_take_rows || lanes == 0 {
                return Ok(None);
            }
        }
        let (features, nearest) = candidates.take(size)?;
        let (set, passes) = WorkingSet::load(&self.sizes, features, as_columns.is_some())?;
        let round = Round { set: &set, labels: &self.labels, lambdas: self.lambdas, points, nearest };
        let share =
            if as_columns.is_some() { 0 } else { budget.available().saturating_sub(for_points) / lanes };
        let mut work = (0..lanes)
            .map(|_| Ok((budget.set_aside(share, PURPOSE)?, Vec::new())))
            .collect::<Result<Vec<_>>>()?;
        for (place, own) in self.tracks.iter_mut().zip(trainers).enumerate() {
            work[place % lanes].1.push(own);
        }
        in_lanes(&mut work, |_, ((budget, _), tracks)| {
            let workspace = workspace.with_share(budget.clone(), workspace.threads / lanes);
            tracks.iter_mut().try_for_each(|(track, trainer)| track.solve(trainer, round, &workspace))
        })?;
        self.passes += passes;
        Ok(Some(set.into_features()))
    }

    fn mark_used_features(&mut self, trainers: &[Trainer]) {
        for (trainer, track) in trainers.iter().zip(&self.tracks) {
            let weights =
                track.models.last().into_iter().chain(&track.attempt).flat_map(|model| &model.weights);
            let forced = trainer.seen().1.regularizer.forced_features(self.needs.len());
            weights
                .map(|own| own.0 as usize)
                .chain(forced)
                .for_each(|feature| self.needs[feature] = f32::INFINITY);
        }
    }

    /// The least share that any track's next lambda is of the one at which it found its needs.
    fn next_fall(&self) -> f64 {
        self.tracks
            .iter()
            .filter_map(|track| Some(self.lambdas.get(track.next)? / track.floor))
            .fold(1.0, f64::min)
    }

    /// Sums `mu` for all the round's points, and hands on those that the `features` of its set were enough for.
    fn check_round(
        &mut self,
        trainers: &mut [Trainer],
        features: &[u32],
        take: &mut impl FnMut(Arrival) -> Result<()>,
    ) -> Result<()> {
        let claims = self.tracks.iter().zip(&*trainers).flat_map(|(track, trainer)| {
            track.points.iter().map(|point| Claim {
                duals: &point.duals,
                view: trainer.seen().0,
                objective: &point.objective,
            })
        });
        let (sums, passes) =
            sum_together(self.sizes.store, self.sizes.census.as_ref(), &Vec::from_iter(claims))?;
        let mut sums = sums.into_iter();
        self.passes += passes;
        self.needs.fill(0.0);
        for (number, (track, trainer)) in self.tracks.iter_mut().zip(trainers).enumerate() {
            let (first, count, mut has_failed) = (track.next, track.points.len(), false);
            for (turn, (point, mu)) in
                std::mem::take(&mut track.points).into_iter().zip(&mut sums).enumerate()
            {
                let is_spoilt = has_failed
                    || (track.failures < MOST_FAILURES
                        && point.is_spoilt(&mu, features, trainer.settings.tol)?);
                if is_spoilt || turn + 1 == count {
                    point.note_needs(&mu, &mut self.needs)?;
                    track.floor = self.lambdas[first + turn];
                }
                if is_spoilt {
                    if !std::mem::replace(&mut has_failed, true) {
                        (track.failures, track.attempt) =
                            (track.failures + 1, Some(point.measured.model().clone()));
                    }
                    continue;
                }
                let (lambda, passes) = (self.lambdas[track.next], std::mem::take(&mut self.passes));
                let (fit, is_as_proposed) = trainer.fit_proposed(
                    lambda,
                    &point.measured,
                    (&point.duals, mu),
                    &self.labels,
                    passes,
                )?;
                let rows = is_as_proposed.then_some((&self.labels[..], &point.scores[..]));
                take(Arrival { track: number, place: track.next, fit, rows })?;
                trainer.restart_clock();
                track.models =
                    track.models.pop().into_iter().chain([point.measured.model().clone()]).collect();
                (track.next, track.failures, track.attempt) = (track.next + 1, 0, None);
            }
        }
        Ok(())
    }
}
