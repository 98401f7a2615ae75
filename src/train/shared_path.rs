//! Many lambdas, and many folds, on one working set and in shared passes, after BASIL (Qian and others 2020).
//!
//! In a round, one pass brings the columns that may soon have a weight into memory, each fold solves its next few
//! lambdas on those, and one pass sums `mu` for all of these. A point that no feature outside the set spoils goes to
//! its trainer, whose certifier has the last word. The others are solved again with the features that they showed.

use super::{Fit, Trainer};
use crate::certify::{Claim, MeasuredModel, SavedSums, SparseModel, sum_together};
use crate::error::Result;
use crate::memory::{Buffer, MIB};
use crate::problem::Objective;
use crate::runtime::in_lanes;
use crate::solve::columns::{self, ColumnDescent, Labelled};
use crate::store::{ColumnSet, Sizes, Store, sort_key};

const PURPOSE: &str = "the working set";
/// With fewer features, Newton's method on all of them does better.
const LEAST_FEATURES: usize = 2000;
/// The points of one round, over all folds.
const MOST_POINTS: usize = 40;
/// A fold's round ends once its weights have grown by this factor, and this many more. Beyond that, the `mu` that
/// chose the set says little.
const GROWTH: (usize, usize) = (6, 300);
/// A set takes this share of the data, or this many times what its weights need if that is more.
const SET_SIZE: (f64, usize) = (0.33, 3);
/// A feature whose `mu` is below this share of its threshold is in no set.
const FAR: f32 = 0.1;
/// A feature outside the set is taken to be safe until lambda has fallen by its need to this power. With 1, its `mu`
/// would have to stay as it is, but most fall along with lambda.
const SAFE_FALL: i32 = 2;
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

/// One trainer's way along the lambdas.
#[derive(Default)]
struct Track {
    /// The place of its next lambda.
    next: usize,
    /// The models of its last two lambdas, the later one last; and the next one's so far.
    models: Vec<SparseModel>,
    attempt: Option<SparseModel>,
    failures: usize,
    /// It solves no lambda below this in the next round, but for the next one.
    floor: f64,
    /// Whether solving by columns has proved too slow.
    is_slow: bool,
    points: Vec<Point>,
}

struct Point {
    objective: Objective,
    measured: MeasuredModel,
    duals: Buffer<f64>,
    scores: Buffer<f64>,
}

/// Whether it is worth trying on this trainer's problem.
pub(crate) fn suits(trainer: &Trainer) -> bool {
    let ((view, objective), settings) = (trainer.seen(), trainer.settings);
    let is_unlimited = settings.max_passes.is_none()
        && settings.max_time.is_none()
        && settings.polish == crate::Polish::Auto;
    is_unlimited && view.features() >= LEAST_FEATURES && columns::takes(view, objective)
}

/// Goes as far as the columns fit in memory, and are quick to solve. Each trainer's next lambda is
/// where it has `reached`, and those places are returned.
pub(crate) fn walk_together(
    store: &Store,
    trainers: &mut [Trainer],
    (lambdas, reached): (&[f64], Vec<usize>),
    mut take: impl FnMut(Arrival) -> Result<()>,
) -> Result<Vec<usize>> {
    let (budget, rows) = (&store.workspace.budget, store.rows() as usize);
    let (lanes, point_bytes) =
        (store.workspace.threads.min(trainers.len()), 2 * Buffer::<f64>::bytes_needed(rows));
    let descent_bytes = ColumnDescent::bytes_needed(store.rows(), trainers[0].seen().1);
    let of_rows = 8 * rows * store.shape().label_width + lanes * descent_bytes + trainers.len() * point_bytes;
    if of_rows + 12 * store.features() > budget.available() / 3 {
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
    let (mut needs, mut passes) =
        (Buffer::<f32>::zeroed(budget, store.features(), PURPOSE)?, 1 + u64::from(sizes.census.is_some()));
    while tracks.iter().any(|track| track.next < lambdas.len()) && !tracks.iter().any(|track| track.is_slow) {
        let each = (MOST_POINTS.min(budget.available() / 6 / point_bytes) / tracks.len()).max(1);
        let kept = sizes.loading_bytes().max(lanes * descent_bytes + each * tracks.len() * point_bytes + MIB);
        let room = budget.available().saturating_sub(kept);
        let Some((features, nearest)) = choose(&sizes, &mut needs, (trainers, &tracks), (room, lanes))?
        else {
            break;
        };
        let (set, reads) = ColumnSet::load(&sizes, features)?;
        let mut work: Vec<Vec<_>> = (0..lanes).map(|_| Vec::new()).collect();
        tracks.iter_mut().zip(&*trainers).enumerate().for_each(|(place, (track, trainer))| {
            let objectives =
                lambdas[track.next..].iter().take(each).map(|&lambda| (lambda, trainer.objective_at(lambda)));
            work[place % lanes].push((
                track,
                trainer.seen().0,
                objectives.collect::<Vec<_>>(),
                trainer.settings.tol,
            ));
        });
        in_lanes(&mut work, |_, work| {
            work.drain(..).try_for_each(|(track, view, objectives, tol)| {
                let rows = Labelled { view, labels: &labels };
                track.solve(&set, rows, objectives, (lambdas, nearest, tol), store.workspace.threads / lanes)
            })
        })?;
        let features = set.into_features();
        let claims = tracks.iter().zip(&*trainers).flat_map(|(track, trainer)| {
            track.points.iter().map(|point| Claim {
                duals: &point.duals,
                view: trainer.seen().0,
                objective: &point.objective,
            })
        });
        let (sums, checks) = sum_together(store, sizes.census.as_ref(), &claims.collect::<Vec<_>>())?;
        let mut sums = sums.into_iter();
        passes += reads + checks;
        needs.fill(0.0);
        for (number, (track, trainer)) in tracks.iter_mut().zip(&mut *trainers).enumerate() {
            let (first, count, mut has_failed) = (track.next, track.points.len(), false);
            for (turn, (point, mu)) in
                std::mem::take(&mut track.points).into_iter().zip(&mut sums).enumerate()
            {
                let is_spoilt = has_failed
                    || (track.failures < MOST_FAILURES
                        && point.is_spoilt(&mu, &features, trainer.settings.tol)?);
                if is_spoilt || turn + 1 == count {
                    point.note_needs(&mu, &mut needs)?;
                    track.floor = lambdas[first + turn];
                }
                if is_spoilt {
                    track.failures += usize::from(!has_failed);
                    track.attempt = if std::mem::replace(&mut has_failed, true) {
                        track.attempt.take()
                    } else {
                        Some(point.measured.model().clone())
                    };
                    continue;
                }
                let (fit, is_as_proposed) = trainer.fit_proposed(
                    lambdas[track.next],
                    &point.measured,
                    (&point.duals, mu),
                    &labels,
                    std::mem::take(&mut passes),
                )?;
                take(Arrival {
                    track: number,
                    place: track.next,
                    fit,
                    rows: is_as_proposed.then_some((&labels, &point.scores)),
                })?;
                trainer.restart_clock();
                track.models =
                    track.models.pop().into_iter().chain([point.measured.model().clone()]).collect();
                (track.next, track.failures, track.attempt) = (track.next + 1, 0, None);
            }
        }
    }
    trainers[0].passes += passes;
    Ok(tracks.iter().map(|track| track.next).collect())
}

/// The next set, and the largest need outside it. None if there is no `room` for the features that are pressing.
fn choose(
    sizes: &Sizes,
    needs: &mut [f32],
    (trainers, tracks): (&[Trainer], &[Track]),
    (room, lanes): (usize, usize),
) -> Result<Option<(Buffer<u32>, f64)>> {
    let budget = &sizes.store.workspace.budget;
    for (trainer, track) in trainers.iter().zip(tracks) {
        let (objective, models) = (trainer.seen().1, track.models.last().into_iter().chain(&track.attempt));
        models.flat_map(|model| &model.weights).for_each(|own| needs[own.0 as usize] = f32::INFINITY);
        for feature in objective.regularizer.forced_features(needs.len()) {
            needs[feature] = f32::INFINITY;
        }
    }
    let mut ranked =
        Buffer::<u64>::with_capacity(budget, needs.iter().filter(|&&need| need > FAR).count(), PURPOSE)?;
    needs
        .iter()
        .zip(0..)
        .filter(|own| *own.0 > FAR)
        .try_for_each(|(&need, feature)| ranked.push(sort_key(-f64::from(need)) >> 32 << 32 | feature))?;
    ranked.sort_unstable();
    let (cost, need) = (
        |&rank: &u64| sizes.bytes_needed(rank as u32 as usize, lanes) + 4,
        |&rank: &u64| needs[rank as u32 as usize],
    );
    let used: usize = ranked.iter().take_while(|rank| need(rank).is_infinite()).map(cost).sum();
    let all: usize = (0..needs.len()).map(|feature| sizes.bytes_needed(feature, 0)).sum();
    let mut left = room.min(((SET_SIZE.0 * all as f64) as usize).max(SET_SIZE.1 * used).max(4 * MIB));
    let count = ranked
        .iter()
        .take_while(|rank| left.checked_sub(cost(rank)).map(|rest| left = rest).is_some())
        .count();
    if used + used / 8 > room {
        return Ok(None);
    }
    let mut features = Buffer::with_capacity(budget, count, PURPOSE)?;
    ranked[..count].iter().try_for_each(|&rank| features.push(rank as u32))?;
    features.sort_unstable();
    Ok(Some((features, ranked.get(count).map_or(FAR, need).into())))
}

impl Track {
    /// Solves its next lambdas, while the features outside the set, the `nearest` of which had this need, seem safe.
    fn solve(
        &mut self,
        set: &ColumnSet,
        rows: Labelled,
        objectives: Vec<(f64, Objective)>,
        (lambdas, nearest, tol): (&[f64], f64, f64),
        threads: usize,
    ) -> Result<()> {
        let Some((_, first)) = objectives.first() else { return Ok(()) };
        let intercept = first.log_labels.as_ref().map_or(0.0, |labels| labels.intercepts[0]);
        let (mut descent, mut models) = (ColumnDescent::new(set, rows, first, threads)?, self.models.clone());
        let most = GROWTH.0
            * self.attempt.iter().chain(models.last()).map(|model| model.weights.len()).max().unwrap_or(0)
            + GROWTH.1;
        for (place, (lambda, objective)) in (self.next..).zip(objectives) {
            if place > self.next
                && (lambda < nearest.powi(SAFE_FALL) * self.floor
                    || models.last().is_some_and(|model| model.weights.len() > most))
            {
                break;
            }
            let start = match (&models[..], self.attempt.as_ref().filter(|_| place == self.next)) {
                (_, Some(attempt)) | ([attempt], _) => attempt.clone(),
                // Between its kinks, the lasso's path is straight.
                ([.., earlier, last], _) => last.extrapolated(
                    earlier,
                    ((lambdas[place - 1] - lambda) / (lambdas[place - 2] - lambdas[place - 1])).min(1.0),
                ),
                _ => SparseModel { intercept, ..SparseModel::default() },
            };
            let Some(measured) = descent.solve(&objective, &start, tol / 2.0)? else {
                self.is_slow = true;
                break;
            };
            let copy = |vector: &[f64]| {
                let mut copy = Buffer::with_capacity(&rows.view.workspace.budget, vector.len(), PURPOSE)?;
                copy.extend_from_slice(&vector[..rows.view.rows() as usize]).map(|()| copy)
            };
            models = models.pop().into_iter().chain([measured.model().clone()]).collect();
            self.points.push(Point {
                objective,
                measured,
                duals: copy(&descent.slopes)?,
                scores: copy(&descent.scores)?,
            });
        }
        Ok(())
    }
}

impl Point {
    /// Visits each feature whose `mu` is not 0, with the share of its threshold that it reaches.
    fn for_each_need(&self, mu: &SavedSums, mut visit: impl FnMut(usize, f64)) -> Result<()> {
        mu.column().for_each_entry(|feature, mu| {
            if mu[0] != 0.0 {
                let term = self.objective.term(feature);
                visit(feature, term.pressure_at_zero(mu[0]) / term.l1);
            }
        })
    }

    /// Whether a feature outside the set presses hard enough to take much of the gap that is allowed.
    fn is_spoilt(&self, mu: &SavedSums, set: &[u32], tol: f64) -> Result<bool> {
        let mut is_spoilt = false;
        self.for_each_need(mu, |feature, need| {
            is_spoilt |= need > 1.0 + tol / 4.0 && set.binary_search(&(feature as u32)).is_err()
        })?;
        Ok(is_spoilt)
    }

    fn note_needs(&self, mu: &SavedSums, needs: &mut [f32]) -> Result<()> {
        self.for_each_need(mu, |feature, need| {
            needs[feature] = needs[feature].max((need as f32).min(f32::MAX))
        })
    }
}
