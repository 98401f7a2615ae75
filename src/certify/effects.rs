//! A bound where absorbed effects have millions of free weights, each of whose `mu_j` must be exactly 0.
//!
//! Each row takes about the slope `a_i` of its loss at the model, and some room `rho_i` around that. With
//! `G = sum rho_i^2 x_i x_i'` over the free features, a change that removes their residual `r` uses the rooms by a
//! vector of length `t = sqrt(r' G^-1 r)`, and a [spanning forest](crate::gram::Forest) bounds that. The cost is in
//! Fenchel and Young's gap `psi_i(a) = L_i(z_i) + L_i*(a) - a z_i`, which is convex and nearly 0 at `a_i`:
//!
//! ```text
//! optimum >= sum L_i(z_i) - sum psi_i(a_i) - t |psi(a +- rho)| - w . mu - R*(-mu)
//! ```
//!
//! That change also moves every other `mu_j`, by far more than lambda if the column is raw. So it *steers* the `mu_j` of
//! the longest columns that have a weight too, each to where its penalty wants it.

use twofloat::TwoFloat;

use super::certificate::CONJUGATE_ROUNDING;
use super::duals::weighted_conjugate;
use super::{Certifier, DualBound, Primal};
use crate::error::Result;
use crate::gram::{Factor, Gram, Within};
use crate::matrix::{prefetch_item, vectorized, with_values};
use crate::memory::Buffer;
use crate::problem::{Conjugate, Effects, RowLoss, WeightedLoss};
use crate::runtime::Peers;
use crate::store::{Duals, Largest, Segment, Sum};

const PURPOSE: &str = "the certificate";
/// Below this, underflow could cost a square more than rounding does.
const LEAST_ROOM: f64 = 1e-140;
/// A bound is made for at least this gap, since larger rooms would cost more than they need.
const LOOSEST: f64 = 1e-6;
/// Each penalised feature that is steered costs a solve.
const MOST_STEERED: usize = 128;

/// What a pass adds up.
struct Sums {
    /// None where that of the rows' own weights will do.
    gram: Vec<Gram>,
    /// For each feature, `mu` as two numbers.
    mu: Buffer<[f64; 2]>,
    totals: Totals,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    /// Of the losses; of what the rounding of the scores can have moved them; and of the gaps at the slopes.
    values: [f64; 3],
    /// The squares of the gaps at the ends of the rooms; of the slopes over their rooms; and of the slopes over the roots of the weights.
    squares: [f64; 3],
    /// The largest slope over its room, and room over the root of its weight.
    slope: Largest,
    room: Largest,
    /// The rows that have a slope and no room, or not one level of each effect.
    faults: [f64; 1],
}

crate::store::sum_of_fields!(Totals: values, squares, slope, room, faults);

fn add_exactly(sum: &mut [f64; 2], term: f64) {
    let exact = TwoFloat::new_add(sum[0], term);
    *sum = [exact.hi(), sum[1] + exact.lo()];
}

impl Sum for Sums {
    const USES_FAER: bool = true;

    fn flush(&mut self) {
        self.gram.flush();
    }

    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        for (own, other) in self.mu.iter_mut().zip(other.mu.iter()) {
            other.iter().for_each(|&term| add_exactly(own, term));
        }
        self.gram.absorb(&mut other.gram)?;
        self.totals.absorb(&mut other.totals)
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        peers.fold(&mut self.mu, |own, other| other.iter().for_each(|&term| add_exactly(own, term)));
        self.gram.unite(peers)?;
        self.totals.unite(peers)
    }
}

/// One pass at one model.
struct Tangents<'a> {
    certifier: Certifier<'a>,
    effects: &'a Effects,
    model: &'a [f64],
    /// A room is at most this times the root of its row's curvature.
    reach: f64,
    /// The share by which slopes are moved in from the ends of their domain, and the loss below which one is taken as 0.
    inward: f64,
    negligible: f64,
    /// The most that the written model adds to the terms of a score, by moving means and centres into its intercept.
    moved: f64,
}

impl Tangents<'_> {
    /// A row's slope and room, both over its weight.
    #[inline(always)]
    fn slope_and_room(&self, row: WeightedLoss, [value, slope, curvature]: [f64; 3]) -> (f64, f64) {
        let (least, greatest) = row.loss.slopes(row.target);
        // Where the loss has tails, a small slope may be all that shows that there is no optimum.
        let has_straight_pieces =
            !self.certifier.objective.named_loss.has_tails() && !row.loss.is_quadratic();
        if has_straight_pieces && value <= self.negligible {
            return (0.0, 0.0);
        }
        // All rows move alike, so that a level's slopes still cancel even if none of them has room of its own.
        let slope = if has_straight_pieces || curvature == 0.0 { (1.0 - self.inward) * slope } else { slope };
        let slope = slope.max(least).min(greatest);
        let curvature = if curvature > 0.0 { curvature } else { row.loss.smoothness() };
        (
            slope,
            (self.reach * (curvature / row.weight).sqrt()).min(0.49 * (slope - least).min(greatest - slope)),
        )
    }

    /// At least `psi`, for a row whose loss over its weight is `value`.
    #[inline(always)]
    fn gap(row: WeightedLoss, score: f64, value: f64, slope: f64) -> f64 {
        let plain = [row.loss.conjugate(row.target, slope), row.loss.conjugate_scale(row.target)];
        let (conjugate, size) = weighted_conjugate(plain, slope, row.offset, row.weight);
        let (value, linear) = (row.weight * value, row.weight * slope * score);
        value + conjugate - linear + CONJUGATE_ROUNDING * (value + size + linear.abs())
    }

    fn add(&self, sums: &mut Sums, Segment { rows, .. }: Segment) -> Result<()> {
        let (objective, model, intercept) =
            (self.certifier.objective, self.model, self.model[self.model.len() - 1]);
        let (mut totals, mut squared_rooms) = (Totals::default(), vec![0.0; rows.len()]);
        // A loss under a log link subtracts the logarithm of the label, which is at most this.
        let of_link = |target: f64| {
            if objective.log_labels.is_some() && target > 0.0 { target.ln().abs() } else { 0.0 }
        };
        with_values!(&rows.values, |values| vectorized!(|| {
            for index in (0..rows.len()).filter(|&index| rows.weight_of(index) > 0.0) {
                for id in rows.ids_of(index + 8).iter().map(|&id| id as usize) {
                    prefetch_item(model, id);
                    prefetch_item(&sums.mu, id);
                }
                let (row, loss) = (rows.row(values, index), objective.loss_of_row(rows, index));
                let (mut score, mut size, mut levels) =
                    (intercept, intercept.abs() + loss.offset.abs() + self.moved, 0.0);
                row.for_each(|feature, value| {
                    (score, size) = (score + model[feature] * value, size + (model[feature] * value).abs());
                    levels += if self.effects.is_level(feature) { value } else { 0.0 };
                });
                let derivatives = objective.loss.value_and_derivatives(loss.target, score + loss.offset);
                let (slope, room) = self.slope_and_room(loss, derivatives);
                let (dual, reach) = (loss.weight * slope, loss.weight * room);
                row.for_each(|feature, value| add_exactly(&mut sums.mu[feature], dual * value));
                squared_rooms[index] = if reach > LEAST_ROOM { reach * reach } else { 0.0 };

                let error = (row.values().len() + 8) as f64 * f64::EPSILON * (size + of_link(loss.target));
                let gap = |slope: f64| Self::gap(loss, score, derivatives[0], slope);
                totals.values[0] += loss.weight * derivatives[0];
                totals.values[1] +=
                    loss.weight * error * (derivatives[1].abs() + room + error * derivatives[2]);
                totals.values[2] += gap(slope);
                totals.faults[0] += f64::from(
                    levels != self.effects.levels.len() as f64
                        || (dual != 0.0 && squared_rooms[index] == 0.0),
                );
                if squared_rooms[index] > 0.0 {
                    let (below, above) = (gap(slope - room), gap(slope + room));
                    totals.squares[0] += (below.max(above) + 0.0 * (below + above)).powi(2);
                    totals.squares[1] += (slope / room).powi(2);
                    totals.squares[2] += dual * slope;
                    totals.slope.add(slope.abs() / room);
                    totals.room.add(room * loss.weight.sqrt());
                }
            }
        }));
        sums.gram.iter_mut().try_for_each(|gram| gram.add_rows(rows, &squared_rooms))?;
        sums.totals.absorb(&mut totals)
    }
}

impl Certifier<'_> {
    /// One pass. Returns the objective at `model`, which is about `value`, and a bound that is 0 if none can be proved.
    pub fn bound_around_effects(
        &self,
        effects: &Effects,
        model: &[f64],
        value: f64,
    ) -> Result<(Primal, DualBound)> {
        let (store, objective, budget) = (self.store, self.objective, &self.store.workspace.budget);
        let (features, allowed) = (store.features(), self.tol.min(LOOSEST) * value);
        let largest = (0..features)
            .filter(|&feature| effects.is_level(feature))
            .fold(0.0, |most, level| model[level].abs().max(most));
        let centres = (0..features).map(|feature| (store.lens.units_of(feature), model[feature]));
        let tangents = Tangents {
            certifier: *self,
            effects,
            model,
            reach: (allowed / 2.0 / self.all_rows.sqrt()).sqrt(),
            inward: self.tol.min(LOOSEST) / 8.0,
            negligible: allowed / 8.0 / (self.all_rows * objective.mean_weight),
            moved: effects.levels.len() as f64 * largest
                + centres.map(|((factor, centre), weight)| (weight * factor * centre).abs()).sum::<f64>(),
        };
        let (form, known) = (objective.gram_form(store), effects.kept.get());
        let start = || {
            let gram = Vec::from_iter(known.is_none().then(|| Gram::new(&form, budget)).transpose()?);
            Ok(Sums { gram, mu: Buffer::zeroed(budget, features + 1, PURPOSE)?, totals: Totals::default() })
        };
        let Sums { gram, mut mu, totals } =
            store.scan(Duals::Ignore, start, |sums, segment| tangents.add(sums, segment))?;
        mu.iter_mut().for_each(|own| *own = [own[0] + own[1], 0.0]);

        let mut primal = self.primal(model, totals.values[0]);
        let rounding = self.rounding_of_losses(features - effects.features()) * primal.value;
        primal.doubt = primal.doubt.min(2.0 * totals.values[1] + rounding);
        let steered = self.steered(model);
        let found;
        let within = match known {
            Some((_, within)) if steered.is_empty() => within,
            _ => {
                let free =
                    objective.regularizer.free_features(features).filter(|&own| !effects.is_in_base(own));
                let (variables, whole) =
                    (free.chain(steered).collect(), known.map_or_else(|| &gram[0], |kept| &kept.0));
                found = effects.take_base_out(whole, variables, self.all_rows, &store.workspace)?;
                &found
            }
        };
        let unit = if known.is_some() { tangents.reach } else { 1.0 };
        drop(gram);
        let bound =
            self.bound_from(&tangents, &totals, &mut mu, (within, unit))? - 2.0 * totals.values[1] - rounding;
        // Processors may round differently, and all ranks must get one number.
        let bound =
            self.peers().take_from(0, if bound > 0.0 && totals.faults == [0.0] { bound } else { 0.0 });
        Ok((primal, DualBound { length: 1.0, ..DualBound::of_fresh(bound) }))
    }

    /// The penalised features whose `mu` is steered, the longest columns first.
    fn steered(&self, model: &[f64]) -> Vec<usize> {
        let term = |feature: usize| self.objective.term(feature);
        let length = |feature: usize| self.norms[feature].get() / (term(feature).l1 + term(feature).l2);
        let mut steered = Vec::new();
        for feature in (0..self.norms.len()).filter(|&own| model[own] != 0.0 && length(own).is_finite()) {
            steered.insert(steered.partition_point(|&other| length(other) >= length(feature)), feature);
            steered.truncate(MOST_STEERED);
        }
        steered
    }

    /// `G` is the square of `unit` times the matrix that `within` was made from.
    fn bound_from(
        &self,
        tangents: &Tangents,
        totals: &Totals,
        mu: &mut [[f64; 2]],
        (within, unit): (&Within, f64),
    ) -> Result<f64> {
        let (objective, effects, model) = (self.objective, tangents.effects, tangents.model);
        let Some((forest, share)) = &within.proof else { return Ok(0.0) };
        let [gaps, slopes, duals] = totals.squares.map(|squares| squares.sqrt() * (1.0 + 1e-6));
        // Each term is rounded a few times on its way, and the sums hardly at all.
        let of_sums = (self.all_rows * f64::EPSILON).powi(2);
        let error = |feature: usize, mu: f64| {
            (of_sums + 4.0 * f64::EPSILON) * duals * objective.mean_weight.sqrt() * self.norms[feature].get()
                + f64::EPSILON * mu.abs()
        };
        let of_others: Vec<f64> = (0..self.norms.len())
            .filter(|&feature| !effects.is_level(feature))
            .map(|feature| mu[feature][0])
            .collect();
        let wanted = |feature: usize| {
            let (term, weight) = (objective.term(feature), model[feature]);
            -(term.l1 * weight.signum() + term.l2 * weight)
        };
        let residual = |&feature: &usize| {
            let (own, wanted) = (mu[feature][0], wanted(feature));
            (own - wanted).abs() + error(feature, own.abs() + wanted.abs())
        };
        let residuals: Vec<f64> = within.variables.iter().map(residual).collect();
        let noise = (of_sums + 4.0 * f64::EPSILON) * 2.0 * slopes * unit;
        let [of_levels, _] = forest.most_lengths(mu, [noise, 0.0]);

        // A weight at its bound needs no change, as long as it is pressed against that.
        let is_inside = |&place: &usize| {
            let (term, weight) = (objective.term(within.variables[place]), model[within.variables[place]]);
            term.lower < weight && weight < term.upper
        };
        let (inside, workspace) =
            (Vec::from_iter((0..residuals.len()).filter(is_inside)), &self.store.workspace);
        let pivot = |place: usize, explained: f64| {
            let margin = share * within.squares[place];
            Some(within.gram.diagonal(place) - margin - explained).filter(|&left| left > margin)
        };
        let factor = Factor::of(&within.gram, &inside, |_| true, &pivot, workspace)?;
        let sizes: Vec<f64> = residuals
            .iter()
            .zip(&within.squares)
            .map(|(residual, square)| residual + 1.01 * square.sqrt() * of_levels)
            .collect();
        // The 2 is for the rounding of the inverse, which the least pivot keeps far smaller.
        let used = (of_levels + 2.0 * factor.most_length(&within.gram, &sizes, workspace)?) / unit;
        // A penalised feature that others span goes unsteered.
        let is_free = |&place: &usize| objective.term(within.variables[place]).is_free();
        if factor.spanned.iter().any(is_free) || !(..=1.0).contains(&used) {
            return Ok(0.0);
        }

        let (mut conjugate, mut of_others, mut coupling) =
            (Conjugate::new(&objective.regularizer, false), of_others.into_iter(), 0.0);
        let mut settled = Vec::from_iter(
            inside
                .iter()
                .filter(|place| !factor.spanned.contains(place))
                .map(|&place| within.variables[place]),
        );
        settled.sort_unstable();
        let moved = used * totals.room.0 * objective.mean_weight.sqrt() * 1.01;
        for (feature, norm) in self.norms.iter().enumerate() {
            let own = if effects.is_level(feature) { None } else { of_others.next() };
            let (mu, slack) = match own {
                None => (0.0, 0.0),
                Some(_) if settled.binary_search(&feature).is_ok() => (wanted(feature), 0.0),
                Some(mu) => (mu, error(feature, mu) + moved * norm.get()),
            };
            coupling += model[feature] * mu
                + model[feature].abs() * (slack + self.norms.len() as f64 * f64::EPSILON * mu.abs());
            conjugate.add_feature(&[mu], &[slack], norm.get());
        }
        let [losses, _, at_slopes] = totals.values;
        let prices = conjugate.prices((self.norms.len() + 8) as f64 * f64::EPSILON);
        let bounds =
            prices.iter().map(|own| own[0]).filter(|price| price.free_pressure.is_none()).map(|price| {
                // Shrinking is a further use of the rooms, if they are large enough. Otherwise convexity bounds its cost.
                let (lost, rest) = (1.0 - price.shrink, losses - at_slopes - used * gaps);
                let by_rooms = if used + lost * (totals.slope.0 + 1.0) <= 1.0 {
                    rest - lost * (slopes + 1.0) * gaps
                } else {
                    0.0
                };
                by_rooms.max(price.shrink * rest) - price.shrink * coupling - price.paid
            });
        Ok(bounds.fold(0.0, f64::max))
    }
}
