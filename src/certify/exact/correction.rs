//! A bound where columns are so large that no dual variables in f64 bring their `mu_j` within lambda.
//!
//! Each dual variable has some room `rho_i` inside its domain. With `G = sum rho_i^2 x_i x_i'` over the
//! large columns and the intercept, the change `-rho_i^2 x_i . G^-1 r` removes their residual `r` exactly,
//! and uses at most the share `t = sqrt(r' G^-1 r)` of any room. So feasible dual variables exist that
//! close, and by convexity they cost at most that share of what moving all the way would.
//!
//! A later pass makes the change itself, in twice the precision, which leaves a far smaller residual.
//! That also settles the columns that `G` leaves out because others repeat them.

use twofloat::TwoFloat;

use super::Obstacle;
use super::measure::DOUBLE_EPSILON;
use super::rooms::{RoomSums, Rooms};
use crate::certify::duals::{feasible_slopes, weighted_conjugate};
use crate::certify::{Certificate, Certifier, DualBound, Rounding};
use crate::error::Result;
use crate::gram::{Factor, Gram, GramForm};
use crate::matrix::{Row, Rows, with_values};
use crate::memory::{Buffer, MIB};
use crate::problem::{RowColumns, RowLoss, Term, VectorLoss, WeightedLoss};
use crate::store::{BlockStream, Column, Duals, Segment, Store};

/// A column is large if lambda is below this share of the most that its `mu_j` could be.
const LARGE: f64 = 1e-6;

/// In a square, beyond those of free features. The work on a row grows with the square of them all.
const MOST_VARIABLES: usize = 1024;

/// The small vectors, for each variable.
const VARIABLE_BYTES: usize = 96;

pub(crate) struct Correction<'a> {
    certifier: Certifier<'a>,
    /// The corrected dual variables, rounded.
    corrected: RowColumns,
    /// The large features, ascending, and then the intercept if there is one. Each has a variable for every output.
    large: Vec<usize>,
    /// The variables of the intercept, and then of the features from the largest down.
    order: Vec<usize>,
    form: GramForm,
    /// For each variable, the `mu` at which its weight is best under the l2 term alone.
    centres: Vec<f64>,
    /// For each variable, `G^-1 r` summed over the passes so far.
    shifts: Vec<f64>,
    mean_slope: f64,
    passes: usize,
    /// Whether another pass may do better.
    is_promising: bool,
}

/// How near the dual variables are to some whose large features cost nothing.
pub(super) struct Distance {
    pub rooms: Rooms,
    /// For each variable, the `mu` that those have.
    pub aims: Vec<f64>,
    residuals: Vec<f64>,
    from_centres: Vec<f64>,
    rounding: f64,
    /// The most of any room that the change uses.
    pub share: f64,
    /// The most that each output's sum is from 0.
    intercepts: Vec<f64>,
}

impl Distance {
    /// Takes what the change can cost off a bound.
    pub fn finish(&self, certificate: Certificate) -> Result<DualBound> {
        let of_centres: f64 = self
            .intercepts
            .iter()
            .enumerate()
            .map(|(output, size)| certificate.centre(output).abs() * size)
            .sum();
        certificate.finish_less(if self.share <= 1.0 {
            self.share * self.rooms.full_size + of_centres
        } else {
            f64::INFINITY
        })
    }
}

/// One row's dual variables over its weight.
struct RowState<'a> {
    loss: VectorLoss<'a>,
    slopes: Vec<f64>,
    rooms: Vec<f64>,
    corrected: Vec<TwoFloat>,
    /// Its large features: the first variable of each, and its value.
    entries: Vec<(usize, f64)>,
    /// How one of its dual variables moves the variables, and by how much.
    direction: (Vec<u32>, Vec<f64>),
}

impl<'a> Certifier<'a> {
    /// Whether some column is large beside dual variables of this `length`.
    pub fn has_large_columns(&self, length: f64) -> bool {
        (0..self.norms.len()).any(|feature| self.largeness(feature) * LARGE * length > 1.0)
    }

    /// A column's norm over its penalty, which is infinite for a free feature. Two bounds make any `mu` affordable.
    fn largeness(&self, feature: usize) -> f64 {
        let term = self.objective.regularizer.bound_term(feature);
        if (term.upper - term.lower).is_finite() {
            0.0
        } else {
            self.norms[feature].get() / (term.l1 + term.l2)
        }
    }

    /// The memory that a [`correction`](Self::correction) takes, whose variables have this `form`.
    pub fn correction_bytes(store: &Store, outputs: usize, form: &GramForm) -> usize {
        let core = (form.core() + 1).min(form.size);
        Buffer::<[f64; 3]>::bytes_needed((store.features() + 1) * outputs)
            + 2 * BlockStream::least_bytes(store, outputs)
            + form.bytes_needed()
            + form.pattern_bytes()
            + Factor::bytes_needed(form, core, &store.workspace)
            + Factor::inverting_bytes(core)
            + VARIABLE_BYTES * form.size
            + MIB / 2
    }

    /// How many features and intercepts a correction can take, and whether it can use the data's pattern.
    fn room_for_correction(&self) -> (usize, bool) {
        let (store, outputs, whole) =
            (self.store, self.objective.outputs, self.objective.gram_form(self.store));
        let room = self.peers().least(store.workspace.budget.available() as f64 * 0.9) as usize;
        let fits = |form: &GramForm| self.peers().all(Self::correction_bytes(store, outputs, form) <= room);
        let mut most =
            MOST_VARIABLES / outputs + self.objective.regularizer.free_features(store.features()).count() + 1;
        if outputs == 1 && whole.is_sparse() && whole.core() <= most && fits(&whole) {
            return (store.features() + 1, true);
        }
        most = most.min(store.features() + 1);
        while most > 0 && !fits(&whole.resized(most * outputs, outputs)) {
            most -= most.div_ceil(32);
        }
        (most, false)
    }

    /// For the dual variables that go with `model`. None if there is not the memory.
    pub fn correction(&self, model: &Column) -> Result<Option<Correction<'a>>> {
        let (objective, outputs, features) = (self.objective, self.objective.outputs, self.store.features());
        let (most, has_pattern) = self.room_for_correction();
        if most == 0 {
            return Ok(None);
        }
        let (length, mut by_size) = (self.dual_length()?, Vec::new());
        let keep_largest = |large: &mut Vec<usize>| {
            large.sort_by(|&one, &other| self.largeness(other).total_cmp(&self.largeness(one)));
            large.truncate(most - 1);
        };
        for feature in (0..features).filter(|&feature| self.largeness(feature) * LARGE * length > 1.0) {
            by_size.push(feature);
            if by_size.len() > 2 * most {
                keep_largest(&mut by_size);
            }
        }
        keep_largest(&mut by_size);
        by_size.splice(0..0, objective.intercept.then_some(features));
        let mut large = by_size.clone();
        large.sort_unstable();
        let places = by_size.iter().map(|feature| large.partition_point(|other| other < feature));
        let order = places.flat_map(|place| place * outputs..(place + 1) * outputs).collect();
        let mut centres = vec![0.0; large.len() * outputs];
        for (&feature, centres) in
            large.iter().zip(centres.chunks_mut(outputs)).filter(|own| *own.0 < features)
        {
            model.read(feature as u64, centres)?;
            centres.iter_mut().for_each(|weight| *weight *= -objective.regularizer.bound_term(feature).l2);
        }
        let mut form = objective.gram_form(self.store);
        form = if has_pattern {
            form.of_some(&Vec::from_iter(large.iter().map(|&id| id as u32)), self.store)?
        } else {
            form.resized(centres.len(), outputs)
        };
        Ok(Some(Correction {
            certifier: *self,
            corrected: self.columns.with_other_duals(self.store, self.objective)?,
            shifts: vec![0.0; centres.len()],
            mean_slope: length / (objective.mean_weight * self.all_rows.sqrt()),
            passes: 0,
            is_promising: true,
            large,
            order,
            form,
            centres,
        }))
    }
}

impl Correction<'_> {
    pub fn is_promising(&self) -> bool {
        self.is_promising
    }

    fn term_of(&self, feature: usize) -> Term {
        let Certifier { objective, store, .. } = self.certifier;
        if feature == store.features() { Term::FREE } else { objective.regularizer.bound_term(feature) }
    }

    fn is_intercept(&self, variable: usize) -> bool {
        self.large[variable / self.certifier.objective.outputs] == self.certifier.store.features()
    }

    /// One read of the data, whose values may be off by the share `inexact`.
    pub(super) fn measure(&self, inexact: f64) -> Result<Distance> {
        let Certifier { objective, all_rows, .. } = self.certifier;
        let (rooms, outputs) = (self.sum_rows()?, objective.outputs);
        let rounding = (all_rows + outputs as f64 + 16.0) * DOUBLE_EPSILON + inexact;
        let cell_of = |variable: usize| self.large[variable / outputs] * outputs + variable % outputs;

        // A cell aims at the nearest value that costs nothing. The margin is for the rounding of lambda.
        let (mut aims, mut residuals, mut sizes, mut from_centres) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (variable, &centre) in self.centres.iter().enumerate() {
            let [high, low, size] = rooms.sums[cell_of(variable)];
            let term = self.term_of(self.large[variable / outputs]);
            let [below, above] = [term.upper, term.lower].map(|bound| {
                if bound.is_finite() { f64::INFINITY } else { term.l1 * (1.0 - 8.0 * f64::EPSILON) }
            });
            let aim = centre + (high - centre).max(-below).min(above);
            let residual = (high - aim) + low;
            aims.push(aim);
            residuals.push(residual);
            sizes.push(residual.abs() + f64::EPSILON * (high - aim).abs() + rounding * size);
            from_centres.push((high - centre) + low);
        }
        // Under a joint loss the last intercept's sum follows from the others'.
        let unsettled = (0..aims.len()).filter(|&variable| {
            self.is_intercept(variable) && !rooms.keeps(variable) && rooms.sums[cell_of(variable)][2] != 0.0
        });
        let is_balanced = unsettled.count() <= usize::from(objective.is_joint());
        let share = if is_balanced { rooms.most_share(&sizes)? } else { f64::INFINITY };

        let intercepts = sizes[sizes.len() - outputs * usize::from(objective.intercept)..].to_vec();
        Ok(Distance { rooms, aims, residuals, from_centres, rounding, share, intercepts })
    }

    /// Whether it has all the features of its store.
    pub(super) fn has_all_features(&self) -> bool {
        self.large.len() == self.certifier.store.features() + usize::from(self.certifier.objective.intercept)
    }

    /// One read of the data. Returns its bound, and the large column that spoils it most, if any does.
    pub fn pass(&mut self) -> Result<(DualBound, Option<Obstacle>)> {
        let distance = self.measure(0.0)?;
        let (Certifier { objective, store, .. }, &Distance { ref rooms, ref aims, rounding, share, .. }) =
            (self.certifier, &distance);
        let (outputs, term_of) = (objective.outputs, |feature| self.term_of(feature));
        let mut certificate = Certificate::of_balanced(
            Certifier { columns: &self.corrected, ..self.certifier },
            Rounding::fresh(0, 0),
        )?;
        let (mut mu, mut slack, mut worst) = (vec![0.0; outputs], vec![0.0; outputs], (0.0, None));
        for (feature, sums) in rooms.sums.chunks_exact(outputs).take(store.features()).enumerate() {
            let first = self.first_variable(feature);
            for (output, &[high, _, size]) in sums.iter().enumerate() {
                let variable = first.map(|first| first + output);
                (mu[output], slack[output]) =
                    match variable.filter(|&variable| rooms.keeps(variable) && share <= 1.0) {
                        Some(variable) => (aims[variable], 0.0),
                        None => (high, (rounding + share.min(1.0)) * size),
                    };
                slack[output] += 4.0 * f64::EPSILON * mu[output].abs();
                let excess = variable.map_or(0.0, |variable| {
                    term_of(feature).pressure(mu[output] - self.centres[variable]) + slack[output]
                        - term_of(feature).l1
                });
                if excess
                    > worst.0
                        + self.certifier.tol
                            * (term_of(feature).l1 + objective.regularizer.bound_term(feature).l2)
                {
                    worst = (excess, Some(Obstacle::Column(feature)));
                }
            }
            certificate.add_feature(&mu, &slack);
        }
        let dual_bound = distance.finish(certificate)?;
        // Values within lambda need not add up as their columns do, but their centres always will.
        let next = rooms.solve(if self.passes == 0 { &distance.residuals } else { &distance.from_centres });
        let repeats = (0..aims.len()).any(|variable| !rooms.keeps(variable) && !self.is_intercept(variable));
        self.shifts.iter_mut().zip(&next).for_each(|(shift, next)| *shift += next);
        self.passes += 1;
        // Even the intercept alone can need a second pass, as its residual is multiplied by the labels' mean.
        self.is_promising = !self.large.is_empty()
            && self.passes < if repeats { 4 } else { 2 }
            && self.shifts.iter().all(|shift| shift.is_finite());
        Ok((dual_bound, worst.1))
    }

    pub(super) fn first_variable(&self, feature: usize) -> Option<usize> {
        Some(self.large.binary_search(&feature).ok()? * self.certifier.objective.outputs)
    }

    /// Corrects the dual variables by the shifts, and sums them.
    fn sum_rows(&self) -> Result<Rooms> {
        let Certifier { objective, store, columns, all_rows, .. } = self.certifier;
        let outputs = objective.outputs;
        let start = || RoomSums::new(&self.form, self.certifier.cells(), &store.workspace.budget);
        let sums = self.certifier.unscaled()?.scan(
            Duals::Read(&columns.duals),
            start,
            |(gram, sums), segment| {
                let Segment { first_row, rows, duals } = segment;
                let mut state = RowState {
                    loss: VectorLoss::new(objective),
                    slopes: vec![0.0; outputs],
                    rooms: vec![0.0; outputs],
                    corrected: vec![TwoFloat::default(); outputs],
                    entries: Vec::new(),
                    direction: Default::default(),
                };
                for (row, own) in
                    duals.chunks_exact_mut(outputs).enumerate().filter(|own| rows.weight_of(own.0) > 0.0)
                {
                    sums.full_size += self.correct(rows, row, own, &mut state, gram)?;
                    sums.longest_row.add((state.entries.len() * outputs.min(2)) as f64);
                    self.add_row(rows, row, &state, &mut sums.cells);
                    own.iter_mut().zip(&state.corrected).for_each(|(dual, exact)| *dual = exact.hi());
                }
                self.corrected.duals.write(first_row, duals)
            },
        )?;
        let additions = all_rows * if objective.is_joint() { outputs as f64 } else { 1.0 };
        Rooms::new(sums, &self.order, additions, &store.workspace)
    }

    /// Visits a row's values as the solver sees them, and then the intercept's 1.
    fn for_each_value(
        certifier: &Certifier,
        rows: &Rows,
        row: usize,
        mut visit: impl FnMut(usize, TwoFloat),
    ) {
        let scaling = certifier.store.lens.scaling.as_ref();
        with_values!(&rows.values, |values| rows.row(values, row).for_each(|feature, value| {
            let scaled = scaling
                .map(|scaling| TwoFloat::new_sub(value, scaling.centre(feature)) * scaling.factor(feature));
            visit(feature, scaled.unwrap_or(value.into()))
        }));
        visit(certifier.store.features(), 1.0.into());
    }

    /// Leaves the row's corrected dual variables and their rooms in `state`, and adds it to `gram`. Returns its share of the full cost.
    fn correct(
        &self,
        rows: &Rows,
        row: usize,
        duals: &[f64],
        state: &mut RowState,
        gram: &mut Gram,
    ) -> Result<f64> {
        let (objective, weight) = (self.certifier.objective, rows.weight_of(row));
        let RowState { loss, slopes, rooms, corrected, entries, direction: (ids, values) } = state;
        feasible_slopes(objective, loss.take_row(rows.labels_of(row), weight), duals, weight, slopes);
        entries.clear();
        Self::for_each_value(&self.certifier, rows, row, |feature, value| {
            entries.extend(
                self.first_variable(feature).filter(|_| value != 0.0).map(|first| (first, value.hi())),
            );
        });
        // A joint loss's variables must keep their sum, so each trades with the likeliest class.
        let (class, outputs) = (loss.class(), slopes.len());
        let chance = |output: usize| {
            slopes[output] + if output == class { 1.0 - outputs as f64 * f64::EPSILON } else { 0.0 }
        };
        let partner = objective.is_joint().then(|| {
            (0..outputs).fold(0, |best, other| if chance(other) > chance(best) { other } else { best })
        });
        corrected.iter_mut().zip(&*slopes).for_each(|(exact, &slope)| *exact = slope.into());
        rooms.fill(0.0);
        for output in (0..outputs).filter(|&output| Some(output) != partner) {
            let (least, greatest) = objective.loss.slopes(loss.targets()[output]);
            let inside = (slopes[output] - least).min(greatest - slopes[output]);
            let inside = partner.map_or(inside, |_| chance(output).max(0.0) / outputs as f64);
            // Half is for the shift, and half for what is left after it.
            let room = 0.49 * inside.min(slopes[output].abs() + self.mean_slope);
            ids.clear();
            values.clear();
            for &(first, value) in entries.iter().filter(|_| room > 0.0) {
                let signs = match partner {
                    Some(partner) if partner < output => &[(partner, -1.0), (output, 1.0)][..],
                    Some(partner) => &[(output, 1.0), (partner, -1.0)],
                    None => &[(output, 1.0)],
                };
                ids.extend(signs.iter().map(|own| (first + own.0) as u32));
                values.extend(signs.iter().map(|own| own.1 * weight * room * value));
            }
            let direction = Row::Sparse { ids, values: &values[..] };
            gram.add(direction, 1.0)?;
            let used = direction.dot(&self.shifts);
            let change = if used.is_nan() { 0.0 } else { room * used.clamp(-1.0, 1.0) };
            (corrected[output], rooms[output]) = (corrected[output] - change, room);
            if let Some(partner) = partner {
                (corrected[partner], rooms[partner]) = (corrected[partner] + change, rooms[partner] + room);
            }
        }
        if partner.is_some() {
            corrected[class] = TwoFloat::default();
            corrected[class] = -corrected.iter().fold(TwoFloat::default(), |sum, &other| sum + other);
        }
        let mut full_size = 0.0;
        for (output, exact) in corrected.iter_mut().enumerate() {
            for slope in [-1.0, 0.0, 1.0].map(|side| exact.hi() + side * rooms[output]) {
                let WeightedLoss { target, offset, .. } = loss.of_output(output);
                let plain = match objective.named_loss.joint() {
                    Some(joint) => joint.conjugate(output == class, slope),
                    None => objective.loss.conjugate(target, slope),
                };
                full_size += weighted_conjugate(
                    [plain, objective.loss.conjugate_scale(target)],
                    slope,
                    offset,
                    weight,
                )
                .1;
            }
            (*exact, rooms[output]) = (*exact * weight, rooms[output] * weight);
        }
        Ok(full_size)
    }

    fn add_row(&self, rows: &Rows, row: usize, state: &RowState, sums: &mut [[f64; 3]]) {
        let outputs = state.rooms.len();
        Self::for_each_value(&self.certifier, rows, row, |feature, value| {
            let terms = state.corrected.iter().zip(&state.rooms).filter(|_| value != 0.0);
            for ([high, low, size], (&dual, room)) in sums[feature * outputs..].iter_mut().zip(terms) {
                let sum = TwoFloat::new_add(*high, *low) + dual * value;
                (*high, *low, *size) =
                    (sum.hi(), sum.lo(), *size + (dual.hi().abs() + room) * value.hi().abs() * (1.0 + 1e-6));
            }
        });
    }
}
