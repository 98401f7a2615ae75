//! Proximal Newton on columns in memory, in the data's own units. Its models and slopes are only proposals.

use super::coordinates::{Coordinate, MEMORY, Quadratic};
use crate::certify::{Labelled, MeasuredModel, SparseModel};
use crate::error::Result;
use crate::matrix::WORD_CALLS;
use crate::memory::Buffer;
use crate::problem::{Hazards, Objective, Term, WeightedLoss};
use crate::runtime::in_lanes;
use crate::store::ColumnSet;

const PURPOSE: &str = "the working set";
/// Vectors over the rows, beside those that extrapolation remembers.
const VECTORS: usize = 6;
const MOST_STEPS: usize = 60;
/// One solve may sweep as many entries as so many passes over all the data do. Nearly equal columns, such as a word's
/// and its phrase's, can take hundreds of times that, and do not slow a method that steps rows.
const MOST_PASSES: usize = 8;
/// Or this many, which take no time.
const LEAST_EFFORT: usize = 1 << 26;
/// Each step's quadratic model is solved until its slopes are off by this share of what the problem's were.
const FORCING: f64 = 0.03;
/// A feature whose `mu` was last within this share of its threshold is watched between full scans.
const NEAR: f64 = 0.8;
/// A row counts with at least this share of the usual curvature, which keeps a step finite.
const LEAST_CURVATURE: f64 = 1e-5;
/// The free weights are settled until a step would gain this share of the objective, which leaves their `mu` near 0.
const SETTLED: f64 = 1e-20;

pub(crate) struct ColumnDescent<'a> {
    columns: &'a ColumnSet,
    rows: Labelled<'a>,
    objective: Objective,
    threads: usize,
    terms: Vec<Term>,
    weights: Vec<f64>,
    intercept: f64,
    /// As each was last summed.
    mu: Vec<f64>,
    /// Each column's sum and square by the curvatures, while those stand.
    moments: Vec<Option<(f64, f64)>>,
    /// These are padded to whole words of calls. Scores are without offsets.
    row_weights: Buffer<f64>,
    ones: Buffer<f64>,
    pub scores: Buffer<f64>,
    pub slopes: Buffer<f64>,
    curvatures: Buffer<f64>,
    room: Buffer<f64>,
    loss: f64,
    /// The entries that its sweeps may still visit.
    effort_left: usize,
}

impl<'a> ColumnDescent<'a> {
    /// Beyond what the set counts for each column.
    pub fn bytes_needed(rows: u64, objective: &Objective) -> usize {
        (VECTORS + MEMORY) * Buffer::<f64>::bytes_needed(rows as usize + WORD_CALLS)
            + objective.risk_sets().map_or(0, Hazards::bytes_needed)
    }

    pub fn new(
        columns: &'a ColumnSet,
        rows: Labelled<'a>,
        objective: &Objective,
        threads: usize,
    ) -> Result<Self> {
        let (count, len) = (columns.features.len(), rows.view.rows() as usize);
        let vector = |times: usize| {
            Buffer::<f64>::zeroed(
                &rows.view.workspace.budget,
                times * len.next_multiple_of(WORD_CALLS),
                PURPOSE,
            )
        };
        let (mut row_weights, mut ones) = (vector(1)?, vector(1)?);
        [&mut row_weights, &mut ones].into_iter().for_each(|own| own[..len].fill(1.0));
        if let Some(given) = &rows.view.lens.weights {
            given.read(0, &mut row_weights[..len])?;
        }
        Ok(Self {
            columns,
            rows,
            threads,
            row_weights,
            ones,
            objective: objective.clone(),
            terms: Vec::new(),
            weights: vec![0.0; count],
            intercept: 0.0,
            mu: vec![f64::INFINITY; count],
            moments: vec![None; count],
            scores: vector(1)?,
            slopes: vector(1)?,
            curvatures: vector(1)?,
            room: vector(1 + MEMORY)?,
            loss: 0.0,
            effort_left: 0,
        })
    }

    /// Goes from `start` toward a gap of `tol` on these columns, under the penalty of `objective`. None if that takes
    /// more effort than solving by rows would.
    pub fn solve(
        &mut self,
        objective: &Objective,
        start: &SparseModel,
        tol: f64,
    ) -> Result<Option<MeasuredModel>> {
        self.begin(objective, start)?;
        let view = self.rows.view;
        self.effort_left = (MOST_PASSES * view.entries_of(0..view.chunk_count())).max(LEAST_EFFORT);
        let all: Vec<usize> = (0..self.weights.len()).collect();
        let is_near = |own: &Self, place: usize| {
            own.weights[place] != 0.0 || own.mu[place].abs() >= NEAR * own.terms[place].l1
        };
        let (mut watched, mut is_stuck): (Vec<_>, _) =
            (all.iter().copied().filter(|&place| is_near(self, place)).collect(), false);
        for _ in 0..MOST_STEPS {
            self.settle_free_weights()?;
            self.sum_mu(&watched)?;
            let mut gap = self.gap(&watched);
            if gap <= tol || is_stuck {
                self.sum_mu(
                    &all.iter()
                        .copied()
                        .filter(|place| watched.binary_search(place).is_err())
                        .collect::<Vec<_>>(),
                )?;
                gap = self.gap(&all);
                watched = all.clone();
            }
            if gap <= tol || is_stuck || gap.is_nan() {
                break;
            }
            watched.retain(|&place| is_near(self, place));
            let (active, worst) = self.active_among(&watched);
            // The gap falls about as the worst slope does.
            let enough = 0.5 * worst * tol / gap;
            is_stuck = !self.step(
                &active,
                if self.objective.loss.is_quadratic() {
                    enough.max(FORCING * FORCING * worst)
                } else {
                    enough.max(FORCING * worst)
                },
            )?;
            if self.effort_left == 0 {
                return Ok(None);
            }
        }
        let weights = self
            .columns
            .features
            .iter()
            .copied()
            .zip(self.weights.iter().copied())
            .filter(|own| own.1 != 0.0);
        let model = SparseModel { weights: weights.collect(), intercept: self.intercept };
        let measured = MeasuredModel::on_columns(
            model,
            (self.columns, &self.ones),
            self.rows,
            &self.objective,
            (&mut self.scores, &mut self.slopes),
        )?;
        Ok(Some(measured))
    }

    fn begin(&mut self, objective: &Objective, start: &SparseModel) -> Result<()> {
        let (features, view) = (&self.columns.features, self.rows.view);
        let term = |&feature: &u32| {
            let (Term { l1, l2, lower, upper }, factor) =
                (objective.term(feature as usize), view.lens.units_of(feature as usize).0);
            Term { l1: l1 / factor, l2: l2 / factor / factor, lower: lower * factor, upper: upper * factor }
        };
        (self.terms, self.intercept, self.objective.regularizer.strength) =
            (features.iter().map(term).collect(), start.intercept, objective.regularizer.strength);
        self.weights.fill(0.0);
        start
            .weights
            .iter()
            .filter_map(|own| Some((features.binary_search(&own.0).ok()?, own.1)))
            .for_each(|(place, weight)| self.weights[place] = weight);
        self.weights.iter_mut().zip(&self.terms).for_each(|(weight, term)| *weight = term.clamp(*weight));
        self.rescore()
    }

    fn row(&self, row: usize) -> WeightedLoss<'_> {
        let width = self.rows.view.header.shape.label_width;
        self.objective.loss_at(&self.rows.labels[row * width..][..width], self.row_weights[row])
    }

    fn rescore(&mut self) -> Result<()> {
        self.scores.fill(self.intercept);
        for (place, &weight) in self.weights.iter().enumerate().filter(|own| *own.1 != 0.0) {
            self.columns.add_to(place, weight, &self.ones, &mut self.scores);
        }
        self.differentiate()
    }

    fn differentiate(&mut self) -> Result<()> {
        let (least, mut loss) = (
            LEAST_CURVATURE * self.objective.curvature(1.0) / self.objective.mean_weight,
            twofloat::TwoFloat::default(),
        );
        if let Some(sets) = self.objective.risk_sets() {
            // The rows' own curvatures overstate Cox's, but by little once the columns are centred.
            loss += sets.differentiate(&self.scores, |row, [_, slope, curvature]| {
                (self.slopes[row], self.curvatures[row]) = (slope, curvature)
            })?;
        }
        for row in (0..self.rows.view.rows() as usize).take_while(|_| self.objective.samples.is_none()) {
            let [value, slope, curvature] = self.row(row).derivatives(self.scores[row]);
            (self.slopes[row], self.curvatures[row], loss) =
                (slope, curvature.max(least * self.row_weights[row]), loss + value);
        }
        self.loss = loss.hi();
        if !self.objective.loss.is_quadratic() {
            self.moments.fill(None);
        }
        Ok(())
    }

    fn value(&self) -> f64 {
        self.loss
            + self.terms.iter().zip(&self.weights).map(|(term, &weight)| term.value(weight)).sum::<f64>()
    }

    fn sum_mu(&mut self, places: &[usize]) -> Result<()> {
        let mut sums = vec![0.0; places.len()];
        let share = places.len().div_ceil(self.threads).max(256);
        in_lanes(
            &mut sums.chunks_mut(share).zip(places.chunks(share)).collect::<Vec<_>>(),
            |_, (sums, places)| {
                sums.iter_mut()
                    .zip(*places)
                    .for_each(|(sum, &place)| *sum = self.columns.dot(place, &self.slopes));
                Ok(())
            },
        )?;
        places.iter().zip(sums).for_each(|(&place, sum)| self.mu[place] = sum);
        Ok(())
    }

    /// About what the certifier would say, were there only these features.
    fn gap(&self, places: &[usize]) -> f64 {
        let penalised = || {
            places
                .iter()
                .map(|&place| (self.terms[place], self.mu[place], self.weights[place]))
                .filter(|own| !own.0.is_free())
        };
        let shrink =
            penalised().map(|(term, mu, _)| term.l1 / term.pressure(mu).max(term.l1)).fold(1.0, f64::min);
        let at = |shrink: f64| {
            let of_terms: f64 = penalised()
                .map(|(term, mu, weight)| {
                    term.value(weight) + shrink * mu * weight + term.conjugate(shrink * mu).0
                })
                .sum();
            let lost =
                if self.objective.samples.is_some() { 1.0 - shrink } else { 2.0 * (1.0 - shrink).powi(2) };
            (of_terms + lost * self.loss) / self.value()
        };
        // With terms of their own, features are not shrunk where an l2 term can pay for them.
        at(if self.objective.regularizer.elastic_net().l2 > 0.0 { 1.0 } else { shrink })
    }

    /// Those that have a weight or should get one, and how far off the worst slope is, as a share of its threshold.
    fn active_among(&self, places: &[usize]) -> (Vec<usize>, f64) {
        let offness = |place: usize| {
            let (term, weight, mu) = (self.terms[place], self.weights[place], self.mu[place]);
            // The weight that a step too short to reach 0 or a bound would give, over that step.
            let step = 1e-9 * if weight == 0.0 { 1.0 } else { weight.abs() } / (term.l1 + mu.abs());
            let slope = (term.prox(weight / step - mu - term.l2 * weight, step) - weight).abs() / step;
            if term.l1 > 0.0 { slope / term.l1 } else { 0.0 }
        };
        let (mut active, mut entering): (Vec<_>, Vec<_>) =
            places.iter().partition(|&&place| self.weights[place] != 0.0 || self.terms[place].l1 == 0.0);
        let worst = places.iter().map(|&place| offness(place)).fold(0.0, f64::max);
        entering.retain(|&place| offness(place) > 0.0);
        // Far from the optimum most would enter only to leave again.
        entering.sort_by(|&one, &other| offness(other).total_cmp(&offness(one)));
        active.extend(entering.into_iter().take(active.len() + 64));
        active.sort_unstable();
        (active, worst)
    }

    /// A certificate pays far more for their slopes than for any other's.
    fn settle_free_weights(&mut self) -> Result<()> {
        let free: Vec<usize> = (0..self.terms.len()).filter(|&place| self.terms[place].is_free()).collect();
        for _ in 0..if (self.objective.intercept && self.objective.samples.is_none()) || !free.is_empty() {
            MOST_STEPS
        } else {
            0
        } {
            let before = self.loss;
            if !self.step(&free, 1.0)?
                || self.objective.loss.is_quadratic()
                || before - self.loss <= SETTLED.sqrt() * before
            {
                break;
            }
        }
        Ok(())
    }

    /// One step of Newton's method on the `active` weights. Returns whether the objective fell.
    fn step(&mut self, active: &[usize], target: f64) -> Result<bool> {
        let (before, total, has_intercept) =
            (self.value(), self.curvatures.iter().sum::<f64>(), self.objective.intercept);
        let coordinate = |&place: &usize| {
            let (columns, curvatures, term) = (self.columns, &self.curvatures, self.terms[place]);
            let of_column = || {
                (
                    if has_intercept { columns.dot(place, curvatures) } else { 0.0 },
                    columns.weighted_square(place, curvatures),
                )
            };
            let (sum, square) = *self.moments[place].get_or_insert_with(of_column);
            let square = (square - sum * sum / total).max(1e-12 * square);
            let unit = if term.l1 > 0.0 {
                term.l1
            } else if target == 1.0 {
                (SETTLED * before * square).sqrt()
            } else {
                self.objective.regularizer.elastic_net().l1.max(square.sqrt())
            };
            Coordinate { place, term, weight: self.weights[place], sum, mean: sum / total, square, unit }
        };
        let mut coordinates: Vec<_> = active.iter().map(coordinate).collect();
        let (slopes, history) = self.room.split_at_mut(self.slopes.len());
        slopes.copy_from_slice(&self.slopes);
        let shift = if has_intercept { slopes.iter().sum::<f64>() / total } else { 0.0 };
        let mut quadratic = Quadratic {
            columns: self.columns,
            curvatures: &self.curvatures,
            slopes,
            shift,
            history,
            effort_left: &mut self.effort_left,
        };
        quadratic.minimise(&mut coordinates, target, &self.rows.view.workspace)?;
        let (shift, moves) = (
            quadratic.shift,
            Vec::from_iter(coordinates.iter().map(|own| own.weight - self.weights[own.place])),
        );
        let (start, changes) = self.room.split_at_mut(self.slopes.len());
        start.copy_from_slice(&self.scores);
        changes[..start.len()].fill(-shift);
        active.iter().zip(&moves).filter(|own| *own.1 != 0.0).for_each(|(&place, &change)| {
            self.columns.add_to(place, change, &self.ones, &mut changes[..start.len()])
        });
        let intercept = self.intercept;
        for length in (0..40).map(|halvings| 0.5f64.powi(halvings)).chain([0.0]) {
            let (start, changes) = self.room.split_at(self.slopes.len());
            self.scores
                .iter_mut()
                .zip(start.iter().zip(changes))
                .for_each(|(score, (start, change))| *score = start + length * change);
            coordinates.iter().zip(&moves).for_each(|(own, change)| {
                self.weights[own.place] = own.term.clamp(own.weight - (1.0 - length) * change)
            });
            self.intercept = intercept - length * shift;
            self.differentiate()?;
            if self.value() <= before * (1.0 + 1e-13) {
                return Ok(length > 0.0);
            }
        }
        Ok(false)
    }
}
